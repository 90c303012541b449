"""The shape of every method: an immutable `Model`, whose `fit` returns a `Fit`.

A method implements the abstract members. Other folders call only those without an underscore, and of these
only the ones that the docs name are promised to users.
"""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any, ClassVar, Generic, NamedTuple, Self, TypeVar

import numpy as np
import pandas as pd
from geopandas import GeoDataFrame

from spde_hydro.arrays import Bools, Floats
from spde_hydro.catchments.catchments import Catchments
from spde_hydro.catchments.covariates import (
    AreaCovariate,
    Covariate,
    by_year,
    upstream_values,
)
from spde_hydro.catchments.gaps import VARIANTS
from spde_hydro.catchments.gauges import Gauges, check_gauges, row_means
from spde_hydro.errors import InputError, check_kind, listed, warn
from spde_hydro.io.catchments import read_targets
from spde_hydro.lazy import cached_property
from spde_hydro.models.estimate import Amended, Ask, Estimate, Estimates, Predictive
from spde_hydro.models.growth.checks import doubts
from spde_hydro.models.growth.growth import Growth
from spde_hydro.models.growth.pooling import GrowthState, learn_growth
from spde_hydro.models.prediction import Prediction, annual_means, drained_areas
from spde_hydro.models.summary import Parameter, concerns, summary
from spde_hydro.parallel import single_threaded_blas
from spde_hydro.settings import check_types
from spde_hydro.text import Brief, Text, counted

F_co = TypeVar("F_co", bound="Fit", covariant=True)
_PROBED = 12


class Learned(NamedTuple):
    """All that is estimated: the method's own state, and for a return period that of the growth curves."""

    state: Any
    growth: GrowthState | None


@dataclass(frozen=True, kw_only=True)
class Model(Brief, ABC, Generic[F_co]):
    """A method and its settings. Fields hold None, numbers, text or tuples of them, so they can be stored."""

    name: ClassVar[str]
    uses_covariates: ClassVar[bool] = False
    schema: ClassVar[Any]
    """The dataclass of arrays that `learn` gives. With the model and gauges, it is the fit."""

    def __post_init__(self) -> None:
        check_types(self)

    def fit(self, gauges: Gauges) -> F_co:
        """Estimate the method's parameters from what `read_gauges` gives."""
        gauges = self.usable(gauges)
        with single_threaded_blas():
            fit = self.conditioned(gauges, self.learned(gauges))
            if fit.growth is not None:
                for doubt in doubts(fit.growth.checks):
                    warn(doubt)
        return fit

    def learned(self, gauges: Gauges, lean: bool = False) -> Learned:
        """`learn`, with the growth curves that every method shares."""
        return Learned(self.learn(gauges, lean), None if gauges.extremes is None else learn_growth(gauges))

    def conditioned(self, gauges: Gauges, learned: Learned) -> F_co:
        """`restore`, with the growth curves."""
        fit = self.restore(gauges, learned.state)
        if learned.growth is None:
            return fit
        return replace(fit, growth_state=learned.growth)

    def usable(self, gauges: Gauges) -> Gauges:
        check_gauges(gauges)
        if len(gauges.recorded) < 2:
            raise InputError(f"at least 2 gauges with values are needed, not {len(gauges.recorded)}")
        if gauges.covariates and not self.uses_covariates:
            is_asked = gauges.statistic == "mean"  # extremes get the area unasked
            names = [
                each.name for each in gauges.covariates if is_asked or not isinstance(each, AreaCovariate)
            ]
            if names:
                warn(f"method {self.name} takes no covariates, so {listed(names)} will not be used")
            gauges = replace(gauges, covariates=())
        return gauges

    def prepare(self, gauges: Gauges) -> None:
        """Do the work that depends on the polygons alone (`Catchments.memo`), before folds share it."""

    @abstractmethod
    def learn(self, gauges: Gauges, lean: bool = False) -> Any:
        """Estimate the parameters; if `lean`, only what predictions need. Some gauges may have no values."""

    @abstractmethod
    def restore(self, gauges: Gauges, state: Any) -> F_co:
        """Condition on the gauges at the given parameters: for a new fit, a stored one, or a fold."""


@dataclass(frozen=True, eq=False)
class Fit(Brief, ABC):
    """A method, fitted to gauges: what `fit` and `load_fit` give."""

    model: Model
    gauges: Gauges
    state: Any
    growth_state: GrowthState | None = field(default=None, kw_only=True)

    @property
    def learned(self) -> Learned:
        return Learned(self.state, self.growth_state)

    @cached_property
    def growth(self) -> Growth | None:
        """For a return period: what multiplies the level that the method maps."""
        return None if self.growth_state is None else Growth(self.gauges, self.growth_state)

    def for_return_period(self, period: float) -> Self:
        """The same fit for one return period, which need not be among those that were asked for.

        Args:
            period: In years.
        """
        return replace(self, gauges=self.gauges.for_return_period(period))

    def by_return_period(self) -> list[Self]:
        """A fit for each of several return periods, or else this one."""
        return [self.for_return_period(period) for period in self.gauges.return_periods] or [self]

    def __repr__(self) -> str:
        return f"<Fit: {self.model!r} to {self.gauges!r}>"

    def summary(self) -> Text:
        """In plain words: what was fitted, what the gauges say, and what to check."""
        return summary(self.model.name, self.gauges, self.parameters(), self.findings(), self.concerns())

    def findings(self) -> list[str]:
        """The sentences of `summary` on what the gauges say, beyond the parameters."""
        if self.growth is None:
            return []
        return [
            "The method maps the mean of the yearly values, and the parameters in their unit are for that."
        ]

    def concerns(self) -> list[str]:
        """The sentences of `summary` on what needs attention."""
        converged = getattr(self, "converged", True)
        sentences = concerns(self.gauges, self._gauge_table(), self.parameters(), converged)
        if self.growth is not None:
            sentences += [f"{doubt[0].upper()}{doubt[1:]}." for doubt in doubts(self.growth.checks)]
        return sentences

    def predict(self, targets: Any = None, *, level: float = 0.95) -> GeoDataFrame:
        """The mean over the period, with its uncertainty.

        Args:
            targets: A GeoDataFrame or a vector file, in any CRS, with a column `id`; a network of units if
                they have `next_down`. By default, the gauges' own catchments.
            level: The probability of the interval from `lower` to `upper`.

        Returns:
            A row for each target, in its CRS: `id`, then `mean`, `sd`, `lower` and `upper` in the gauges'
            unit, `discharge_m3s` and more. On a network they are for all that drains to each unit.
            With several return periods, the rows of each follow one another.
        """
        predictions = self.predictions(self.targets(targets), Ask([level], annual=False))
        return pd.concat([prediction.period_table() for _, prediction in predictions], ignore_index=True)

    def predict_annual(self, targets: Any = None, *, level: float = 0.95) -> pd.DataFrame:
        """Each year's value, with its uncertainty.

        Args:
            targets: A GeoDataFrame or a vector file, in any CRS, with a column `id`; a network of units if
                they have `next_down`. By default, the gauges' own catchments.
            level: The probability of the interval from `lower` to `upper`.

        Returns:
            A row for each target and year: `id, year, mean, sd, lower, upper, field_sd, effect`.
        """
        predictions = self.predictions(self.targets(targets), Ask([level]))
        return pd.concat([prediction.annual_table() for _, prediction in predictions], ignore_index=True)

    def parameters(self) -> pd.DataFrame:
        """`value, unit, meaning, lower, upper, note` by name; the 95% bounds may be missing."""
        rows = self._parameters()
        if self.growth is not None:
            rows = [*rows, *self.growth.parameters()]
        return pd.DataFrame(rows, columns=list(Parameter._fields)).set_index("name")

    def gauge_table(self) -> pd.DataFrame:
        """`id, n_years, observed, effect, suspect`: each gauge's mean, and its departure from the map."""
        return pd.concat(map(Fit._gauge_table, self.by_return_period()), ignore_index=True)

    def _gauge_table(self) -> pd.DataFrame:
        gauges = self.gauges
        effect, suspect = self._gauge_effects()
        counts = gauges.known.sum(axis=1)
        if gauges.extremes is not None:
            counts = gauges.extremes.counts
            effect = effect * gauges.extremes.curves.factors(
                gauges.return_period or 0, gauges.extremes.is_low
            )
        record = {"id": gauges.ids, "n_years": counts, "observed": row_means(gauges.observed)}
        return pd.DataFrame(record | {"effect": effect, "suspect": suspect} | gauges.labels)

    def with_growth(self, levels: Floats, targets: Catchments, rng: np.random.Generator) -> Floats:
        """Draws (count, targets, years) of the level, times draws of the growth curve if there is one."""
        if self.growth is None:
            return levels
        self.check_one_period()
        return levels * self.growth.draws(
            self.growth.at(targets, self.drained_covariates(targets)), len(levels), rng
        )

    def check_one_period(self) -> None:
        if self.gauges.return_periods:
            raise InputError(
                "this fit has several return periods: choose one, as in fit.for_return_period(100)"
            )

    def contributions(self) -> pd.DataFrame:
        """`covariate, low, high, change`, largest first: what going from the gauges' 10th percentile of each
        to their 90th does to the prediction, on average over a few of their catchments."""
        self.check_one_period()
        gauges, rows = self.gauges, self.gauges.sample(_PROBED)
        means, count = gauges.covariate_values[gauges.recorded].mean(axis=1), len(gauges.covariates)
        ends = np.quantile(means, [0.1, 0.9], axis=0)
        ends = np.where(ends[0] == ends[1], np.quantile(means, [0, 1], axis=0), ends)
        values, change = np.tile(gauges.covariate_values[rows], (2, count, 1, 1, 1)), np.zeros(count)
        for k in range(count):
            values[:, k, ..., k] += ends[:, k, None, None] - values[0, k, ..., k].mean(axis=1, keepdims=True)
        if count:
            probes, ask = (
                gauges.catchments.take(np.tile(rows, 2 * count)),
                Ask((), annual=False, balanced=True),
            )
            values = values.reshape(len(probes), -1, count)
            predicted = self._estimate(probes, values, ask).period.mean
            if self.growth is not None:
                predicted = predicted * self.growth.rarity.factors(self.growth.at(probes, values).mean)
            change = np.diff(predicted.reshape(2, count, -1).mean(axis=2), axis=0)[0]
        logged = [k for k, own in enumerate(gauges.covariates) if isinstance(own, AreaCovariate)]
        ends[:, logged] = np.exp(ends[:, logged])
        table = pd.DataFrame(
            {"covariate": [own.name for own in gauges.covariates], "low": ends[0], "high": ends[1]}
        )
        return table.assign(change=change).sort_values("change", key=abs, ascending=False, ignore_index=True)

    def estimate(self, targets: Catchments, covariates: Floats, ask: Ask) -> Estimate:
        """`estimates`, for all the targets at once."""
        return self.estimates(targets, covariates, ask).take(slice(None))

    def estimates(self, targets: Catchments, covariates: Floats, ask: Ask) -> Estimates:
        """Every prediction comes from here. `covariates` are as `Gauges.covariates_of` gives them."""
        self.check_one_period()
        return self._completed(self._mapped(targets, covariates, ask), targets, covariates, ask)

    def prediction(self, targets: Catchments, ask: Ask, covariates: Sequence[Covariate] = ()) -> Prediction:
        """`estimates`, with warnings. The covariates come from other sources if those are given."""
        self.check_one_period()
        return self.predictions(targets, ask, covariates)[0][1]

    def predictions(
        self, targets: Catchments, ask: Ask, covariates: Sequence[Covariate] = ()
    ) -> list[tuple[Self, Prediction]]:
        """The same for each of the fits `by_return_period`, which share the work on the level."""
        values = self.gauges.covariates_of(targets, covariates)
        mapped = self._mapped(targets, values, ask)
        if targets is not self.gauges.catchments:
            self.gauges.warn_of_gaps(values, targets)
        self.gauges.warn_of_new_categories(values, targets)
        outside_range = self._beyond(targets, values)
        predictions = []
        for fit in self.by_return_period():
            estimates = Fit._completed(fit, mapped, targets, values, ask)
            predictions.append(
                (fit, Prediction.of(fit.gauges, targets, estimates, ask.levels[0], outside_range))
            )

        records = self.gauges.values
        lowest = np.min([prediction.lowest for _, prediction in predictions], axis=0)
        is_negative = lowest < -1e-6 * np.nanmax(records)
        if np.nanmin(records) >= 0 and is_negative.any():
            warn(
                f"method {self.model.name} is linear here, and predicts negative values for "
                f"{listed(targets.ids[is_negative])}: the default method does not"
            )
        return predictions

    def targets(self, frame: Any) -> Catchments:
        """In the gauges' working CRS; by default their own catchments."""
        return read_targets(frame, self.gauges.catchments)

    @abstractmethod
    def _estimate(self, targets: Catchments, covariates: Floats, ask: Ask) -> Estimate:
        """For separate polygons."""

    @abstractmethod
    def _parameters(self) -> list[Parameter]: ...

    @property
    def _adds_up(self) -> bool:
        """Whether a basin's value is the mean of its parts'."""
        return self.gauges.statistic == "mean"

    def _natural(self, targets: Catchments, covariates: Floats, ask: Ask) -> Estimates:
        if targets.network is None:
            return self._estimate(targets, covariates, ask)
        if self._adds_up:
            return self._estimate_network(targets, covariates, ask)
        local = self._estimate(replace(targets, network=None), covariates, ask).period
        return self._estimate_basins(targets, covariates, ask)._replace(local=local)

    def _mapped(self, targets: Catchments, covariates: Floats, ask: Ask) -> Estimates:
        """What the method itself maps: the values without transfers, or the level of a return period."""
        with single_threaded_blas():
            estimates = self._natural(targets, self.gauges.filled(covariates), ask)
            if np.isnan(covariates).any():
                return self._with_gaps(estimates, targets, covariates, ask)
            return estimates

    def _completed(self, mapped: Estimates, targets: Catchments, covariates: Floats, ask: Ask) -> Estimates:
        """Times the growth curve, or plus the known transfers."""
        if self.growth is not None:
            with single_threaded_blas():
                return self._grown(self.growth, mapped, targets, covariates, ask)
        if self.gauges.transfers is None or ask.natural:
            return mapped
        imported = self.gauges.imported(targets, drained_areas(targets))
        return Amended(mapped, lambda natural, rows: _with_transfers(natural, imported[rows]))

    def _grown(
        self, growth: Growth, levels: Estimates, targets: Catchments, covariates: Floats, ask: Ask
    ) -> Estimate:
        """The return levels, from the estimates of the level."""
        level = levels.take(slice(None))
        estimate = growth.applied(level, growth.at(targets, self._filled_upstream(targets, covariates)), ask)
        if level.local is None:
            return estimate
        of_units = growth.at(replace(targets, network=None), self.gauges.filled(covariates))
        return estimate._replace(local=growth.summary(level.local, of_units, ask))

    def _with_gaps(
        self, estimates: Estimates, targets: Catchments, covariates: Floats, ask: Ask
    ) -> Estimates:
        """Widened by how much the means move when the gaps are filled in other ways."""
        moving = np.flatnonzero(np.isnan(covariates).any(axis=(1, 2)) | (targets.network is not None))
        some = targets if targets.network is not None else targets.take(moving)
        years = len(self.gauges.years)
        means = annual_means(estimates, len(targets), years)[moving]
        variances = np.zeros((len(targets), years))
        for variant in range(VARIANTS):
            filled = self.gauges.filled(covariates[moving], variant)
            other = self._natural(some, filled, replace(ask, levels=(), annual=False))
            variances[moving] += (annual_means(other, len(some), years) - means) ** 2 / VARIANTS

        def widened(estimate: Estimate, rows: slice) -> Estimate:
            annual = estimate.annual.widened(variances[rows], ask.levels)
            period = estimate.period.widened(np.sqrt(variances[rows]).mean(axis=1) ** 2, ask.levels)
            return estimate._replace(annual=annual, period=period)

        return Amended(estimates, widened)

    def _beyond(self, targets: Catchments, values: Floats) -> Bools | None:
        """Where a covariate's mean over the years is outside the recorded gauges' range."""
        gauges = self.gauges
        if not gauges.covariates:
            return None
        means = self._filled_upstream(targets, values).mean(axis=1)
        seen = gauges.covariate_values[gauges.recorded].mean(axis=1)
        margin = 1e-3 * np.ptp(seen, axis=0) + 1e-9 * abs(seen).max(axis=0)
        means = np.where(np.isnan(gauges.constants), means, values.mean(axis=1))
        outside = (means < seen.min(axis=0) - margin) | (means > seen.max(axis=0) + margin)
        if (rows := outside.any(axis=1)).any():
            names = (own.name for own, some in zip(gauges.covariates, outside.T, strict=True) if some.any())
            warn(
                f"{counted(rows.sum(), 'target')} outside the gauges' range of {listed(names)} will be "
                f"extrapolated, and marked in the column outside_range: {listed(targets.ids[rows])}"
            )
        return np.asarray(rows)

    def _estimate_basins(self, units: Catchments, covariates: Floats, ask: Ask) -> Estimate:
        """For all that drains to each unit of a network, as one polygon."""
        return self._estimate(
            units.drained(), upstream_values(self.gauges.covariates, units, covariates), ask
        )

    def _estimate_units(self, units: Catchments, covariates: Floats, ask: Ask) -> Estimate:
        """For each unit of a network alone."""
        return self._estimate(replace(units, network=None), covariates, ask)

    def _estimate_network(self, units: Catchments, covariates: Floats, ask: Ask) -> Estimate:
        """The units' means summed downstream, with the spread of a prediction for each whole basin."""
        assert units.network is not None
        local = self._estimate_units(units, covariates, ask)
        direct = self._estimate_basins(units, covariates, ask)
        return direct.centred_on(units.network.upstream_mean(local.annual.mean, units.areas), local.period)

    def _gauge_effects(self) -> tuple[Floats, Bools]:
        """Each gauge's lasting departure from the map, and whether it is suspect."""
        return np.zeros(len(self.gauges)), np.zeros(len(self.gauges), dtype=bool)

    def drained_covariates(self, targets: Catchments, sources: Sequence[Covariate] = ()) -> Floats:
        """Of the area that each target's values are for: on a network, all that drains to it."""
        return self._filled_upstream(targets, self.gauges.covariates_of(targets, sources))

    def _filled_upstream(self, targets: Catchments, covariates: Floats) -> Floats:
        values = self.gauges.filled(covariates)
        if targets.network is None:
            return values
        return by_year(partial(upstream_values, self.gauges.covariates, targets), values)


def check_fit(fit: object) -> None:
    check_kind(fit, Fit, "what a model's fit(gauges) gives")


def _with_transfers(natural: Estimate, imported: Floats) -> Estimate:
    # No more can be taken than flows.
    imported = np.maximum(imported, -natural.annual.mean.clip(0))

    def add(summary: Predictive, depth: Floats) -> Predictive:
        moved = summary.shifted(depth)
        return moved._replace(lower=np.maximum(moved.lower, np.minimum(summary.lower, 0)))

    return natural._replace(
        annual=add(natural.annual, imported), period=add(natural.period, imported.mean(axis=1))
    )
