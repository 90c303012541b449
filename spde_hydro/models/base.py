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
from spde_hydro.catchments.gaps import is_unknown
from spde_hydro.catchments.gauges import Gauges, check_gauges, row_means
from spde_hydro.errors import InputError, check_kind, collecting, listed, warn
from spde_hydro.io.catchments import TargetSource, read_targets
from spde_hydro.lazy import cached_property
from spde_hydro.models.contributions import contribution_table
from spde_hydro.models.covariate_doubts import gap_variances, outside_range, widened
from spde_hydro.models.estimate import Amended, Ask, Estimate, Estimates
from spde_hydro.models.growth.checks import warning_clauses
from spde_hydro.models.growth.growth import Growth
from spde_hydro.models.growth.pooling import GrowthState, learn_growth
from spde_hydro.models.prediction import Prediction, annual_means, drained_areas
from spde_hydro.models.summary import Parameter, concerns, summary
from spde_hydro.parallel import single_threaded_blas
from spde_hydro.settings import check_types
from spde_hydro.text import Brief, Text

F_co = TypeVar("F_co", bound="Fit", covariant=True)


class Learned(NamedTuple):
    """All that is estimated: the method's own state, and for a return period that of the growth curves."""

    state: Any
    growth: GrowthState | None


class Departures(NamedTuple):
    """Each gauge's lasting departure from the map, in the values' unit, and whether it is suspect."""

    effect: Floats
    is_suspect: Bools


@dataclass(frozen=True, kw_only=True)
class Model(Brief, ABC, Generic[F_co]):
    """A method and its settings. Fields hold None, numbers, text or tuples of them, so they can be stored."""

    name: ClassVar[str]
    uses_covariates: ClassVar[bool] = False
    schema: ClassVar[type]
    """The dataclass of arrays that `learn` gives. With the model and gauges, it is the fit."""

    def __post_init__(self) -> None:
        check_types(self)

    def fit(self, gauges: Gauges) -> F_co:
        """Estimate the method's parameters from what `read_gauges` gives."""
        gauges = self.usable(gauges)
        with single_threaded_blas():
            fit = self.conditioned(gauges, self.learned(gauges))
            if fit.growth is not None:
                for doubt in warning_clauses(fit.growth.checks):
                    warn(doubt)
        return fit

    def learned(self, gauges: Gauges, predictions_only: bool = False) -> Learned:
        """Estimate the method's parameters, and for a return period the growth curves too."""
        state = self.learn(gauges, predictions_only)
        if gauges.extremes is None:
            return Learned(state, None)
        return Learned(state, learn_growth(gauges))

    def conditioned(self, gauges: Gauges, learned: Learned) -> F_co:
        """Build the fit to these gauges from parameters already estimated, with any growth curves."""
        fit = self.restore(gauges, learned.state)
        if learned.growth is None:
            return fit
        return replace(fit, growth_state=learned.growth)

    def usable(self, gauges: Gauges) -> Gauges:
        """The gauges without any covariates that the method cannot take. Too few gauges are refused."""
        check_gauges(gauges)
        if len(gauges.recorded) < 2:
            raise InputError(f"at least 2 gauges with values are needed, not {len(gauges.recorded)}")
        if self.uses_covariates or not gauges.covariates:
            return gauges
        asked_for = list(gauges.covariates)
        if gauges.statistic != "mean":  # for extremes, the area is a covariate that the user did not ask for
            asked_for = [covariate for covariate in asked_for if not isinstance(covariate, AreaCovariate)]
        if asked_for:
            names = listed(covariate.name for covariate in asked_for)
            warn(f"method {self.name} takes no covariates, so {names} will not be used")
        return replace(gauges, covariates=())

    def prepare(self, gauges: Gauges) -> None:
        """Do the work that depends on the polygons alone (`Catchments.memo`), before folds share it."""

    @abstractmethod
    def learn(self, gauges: Gauges, predictions_only: bool = False) -> Any:
        """Estimate the parameters, from gauges of which some may have no values.

        With `predictions_only`, as in a fold, a method may skip the parameters' intervals and the like.
        """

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
        """For a return period, the growth curves: the ratios of return levels to the mean that is mapped."""
        return None if self.growth_state is None else Growth(self.gauges, self.growth_state)

    def for_return_period(self, period: float) -> Self:
        """The same fit for one return period, which need not be among those that were asked for.

        Args:
            period: The return period, in years.
        """
        return replace(self, gauges=self.gauges.for_return_period(period))

    def by_return_period(self) -> list[Self]:
        """A fit for each of several return periods, or else this one."""
        if not self.gauges.return_periods:
            return [self]
        return [self.for_return_period(period) for period in self.gauges.return_periods]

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
            sentences += [f"{doubt[0].upper()}{doubt[1:]}." for doubt in warning_clauses(self.growth.checks)]
        return sentences

    def predict(self, targets: TargetSource = None, *, level: float = 0.95) -> GeoDataFrame:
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
        predictions = self.predictions(self.targets(targets), Ask(levels=[level], annual=False))
        return pd.concat([prediction.period_table() for _, prediction in predictions], ignore_index=True)

    def predict_annual(self, targets: TargetSource = None, *, level: float = 0.95) -> pd.DataFrame:
        """Each year's value, with its uncertainty.

        Args:
            targets: A GeoDataFrame or a vector file, in any CRS, with a column `id`; a network of units if
                they have `next_down`. By default, the gauges' own catchments.
            level: The probability of the interval from `lower` to `upper`.

        Returns:
            A row for each target and year: `id, year, mean, sd, lower, upper, field_sd, effect`.
        """
        predictions = self.predictions(self.targets(targets), Ask(levels=[level]))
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
        """The table of `gauge_table`, for the first return period if there are several.

        For a return period, the effect on the mapped mean is scaled by the gauge's ratio of return level to
        mean.
        """
        gauges = self.gauges
        effect, is_suspect = self._gauge_effects()
        year_counts = gauges.known.sum(axis=1)
        extremes = gauges.extremes
        if extremes is not None:
            assert gauges.return_period is not None
            year_counts = extremes.counts
            effect = effect * extremes.curves.factors(gauges.return_period, extremes.is_low)
        columns = {
            "id": gauges.ids,
            "n_years": year_counts,
            "observed": row_means(gauges.observed),
            "effect": effect,
            "suspect": is_suspect,
        }
        return pd.DataFrame(columns | gauges.labels)

    def with_growth(self, levels: Floats, targets: Catchments, rng: np.random.Generator) -> Floats:
        """Turn draws (count, targets, years) of the mapped mean into draws of the return level.

        Each is multiplied by a draw of the growth curve, the ratio of the two. A fit without a return period
        leaves the draws as they are.
        """
        if self.growth is None:
            return levels
        self.check_one_period()
        curves = self.growth.at(targets, self.drained_covariates(targets))
        return levels * self.growth.draws(curves, len(levels), rng)

    def check_one_period(self) -> None:
        if self.gauges.return_periods:
            raise InputError(
                "this fit has several return periods: choose one, as in fit.for_return_period(100)"
            )

    def contributions(self) -> pd.DataFrame:
        """What going from the gauges' 10th percentile of each covariate to their 90th does to the prediction.

        The columns are `covariate, low, high, change`, with the largest change first. It is the average over
        a few of the gauges' catchments.
        """
        self.check_one_period()

        def predict(probes: Catchments, covariates: Floats) -> Floats:
            means = self._estimate(
                probes, covariates, Ask(levels=(), annual=False, balanced=True)
            ).period.mean
            if self.growth is None:
                return means
            return means * self.growth.rarity.factors(self.growth.at(probes, covariates).mean)

        return contribution_table(self.gauges, predict)

    def estimate(self, targets: Catchments, covariates: Floats, ask: Ask) -> Estimate:
        """Predict for all the targets at once. `covariates` are as `Gauges.covariates_of` gives them."""
        self.check_one_period()
        mapped = self._predict_mapped(targets, covariates, ask)
        return self._apply_growth_or_transfers(mapped, targets, covariates, ask).take(slice(None))

    def prediction(self, targets: Catchments, ask: Ask, covariates: Sequence[Covariate] = ()) -> Prediction:
        """The one prediction of `predictions`, for a fit that does not have several return periods."""
        self.check_one_period()
        ((_, prediction),) = self.predictions(targets, ask, covariates)
        return prediction

    def predictions(
        self, targets: Catchments, ask: Ask, covariates: Sequence[Covariate] = ()
    ) -> list[tuple[Self, Prediction]]:
        """Predict for the targets, and warn of doubtful covariates and of negative values.

        The result has a fit and its prediction for each return period, or a single such pair. `covariates`,
        if given, are sources to read in place of the gauges' own.
        """
        gauges = self.gauges
        values = gauges.covariates_of(targets, covariates)
        mapped = self._predict_mapped(targets, values, ask)
        if targets is not gauges.catchments:
            gauges.warn_of_gaps(values, targets)
        gauges.warn_of_new_categories(values, targets)
        is_extrapolated = None
        if gauges.covariates:
            is_extrapolated = outside_range(gauges, targets, values, self._filled_upstream(targets, values))

        predictions = []
        for fit in self.by_return_period():
            estimates = Fit._apply_growth_or_transfers(fit, mapped, targets, values, ask)
            prediction = Prediction.of(fit.gauges, targets, estimates, ask.levels[0], is_extrapolated)
            predictions.append((fit, prediction))
        self._warn_of_negatives(targets, np.min([prediction.lowest for _, prediction in predictions], axis=0))
        return predictions

    def _warn_of_negatives(self, targets: Catchments, lowest: Floats) -> None:
        """Name the targets whose `lowest` mean is below zero, unless some records are too."""
        records = self.gauges.values
        is_negative = lowest < -1e-6 * np.nanmax(records)
        if np.nanmin(records) >= 0 and is_negative.any():
            warn(
                f"method {self.model.name} is linear here, and predicts negative values for "
                f"{listed(targets.ids[is_negative])}: the default method does not"
            )

    def targets(self, source: TargetSource) -> Catchments:
        """Read what a user gave as targets, into the gauges' working CRS. None is their own catchments."""
        return read_targets(source, self.gauges.catchments)

    @abstractmethod
    def _estimate(self, targets: Catchments, covariates: Floats, ask: Ask) -> Estimate:
        """Predict for separate polygons, whose covariates have no gaps."""

    @abstractmethod
    def _parameters(self) -> list[Parameter]:
        """The method's own rows of `parameters`."""

    @property
    def _adds_up(self) -> bool:
        """Whether a basin's value is the mean of its parts'."""
        return self.gauges.statistic == "mean"

    def _natural(self, targets: Catchments, covariates: Floats, ask: Ask) -> Estimates:
        """Predict the values without water transfers, from covariates that have no gaps."""
        if targets.network is None:
            return self._estimate(targets, covariates, ask)
        if self._adds_up:
            return self._estimate_network(targets, covariates, ask)
        local = self._estimate(replace(targets, network=None), covariates, ask).period
        return self._estimate_basins(targets, covariates, ask)._replace(local=local)

    def _predict_mapped(self, targets: Catchments, covariates: Floats, ask: Ask) -> Estimates:
        """Predict what the method itself maps: the values without transfers, or the mean of yearly extremes.

        Gaps in the covariates are filled, and the spread is widened by the doubt about what was filled in.
        """
        with single_threaded_blas():
            estimates = self._natural(targets, self.gauges.filled(covariates), ask)
            if not is_unknown(covariates).any():
                return estimates
            variances = gap_variances(
                self.gauges, targets, covariates, partial(self._annual_means, ask), self._adds_up
            )
            return widened(estimates, variances, ask.levels, is_network=targets.network is not None)

    def _annual_means(self, ask: Ask, targets: Catchments, covariates: Floats) -> Floats:
        """The means (targets, years) of separate polygons, without repeating earlier warnings."""
        with collecting():
            estimates = self._natural(targets, covariates, replace(ask, levels=(), annual=False))
            return annual_means(estimates, len(targets), len(self.gauges.years))

    def _apply_growth_or_transfers(
        self, mapped: Estimates, targets: Catchments, covariates: Floats, ask: Ask
    ) -> Estimates:
        """Turn the method's `mapped` estimates into those that users get.

        For a return period they are multiplied by the growth curve. Otherwise any known water transfers are
        added, unless `ask.natural` leaves them out.
        """
        if self.growth is not None:
            with single_threaded_blas():
                return self._return_levels(self.growth, mapped, targets, covariates, ask)
        if self.gauges.transfers is None or ask.natural:
            return mapped
        imported = self.gauges.imported(targets, drained_areas(targets))
        return Amended(mapped, lambda natural, rows: natural.with_transfers(imported[rows]))

    def _return_levels(
        self, growth: Growth, levels: Estimates, targets: Catchments, covariates: Floats, ask: Ask
    ) -> Estimate:
        """Multiply the estimated means of the yearly extremes, `levels`, by each target's growth curve.

        On a network this is done for the basins, and also for each unit alone.
        """
        level = levels.take(slice(None))
        estimate = growth.return_level_estimate(
            level, growth.at(targets, self._filled_upstream(targets, covariates)), ask
        )
        if level.local is None:
            return estimate
        of_units = growth.at(replace(targets, network=None), self.gauges.filled(covariates))
        return estimate._replace(local=growth.return_level(level.local, of_units, ask))

    def _estimate_basins(self, units: Catchments, covariates: Floats, ask: Ask) -> Estimate:
        """Predict for all that drains to each unit of a network, as one polygon."""
        return self._estimate(
            units.drained(), upstream_values(self.gauges.covariates, units, covariates), ask
        )

    def _estimate_units(self, units: Catchments, covariates: Floats, ask: Ask) -> Estimate:
        """Predict for each unit of a network alone."""
        return self._estimate(replace(units, network=None), covariates, ask)

    def _estimate_network(self, units: Catchments, covariates: Floats, ask: Ask) -> Estimate:
        """The units' means averaged over each basin, with the spread of a prediction for that basin."""
        assert units.network is not None
        local = self._estimate_units(units, covariates, ask)
        direct = self._estimate_basins(units, covariates, ask)
        return direct.centred_on(units.network.upstream_mean(local.annual.mean, units.areas), local.period)

    def _gauge_effects(self) -> Departures:
        """The gauges' departures from the map, which are zero unless the method estimates them."""
        return Departures(np.zeros(len(self.gauges)), np.zeros(len(self.gauges), dtype=bool))

    def drained_covariates(self, targets: Catchments, sources: Sequence[Covariate] = ()) -> Floats:
        """The covariates of each target, which on a network are those of all that drains to it."""
        return self._filled_upstream(targets, self.gauges.covariates_of(targets, sources))

    def _filled_upstream(self, targets: Catchments, covariates: Floats) -> Floats:
        """The covariates with their gaps filled, and on a network averaged over all that drains to a unit."""
        values = self.gauges.filled(covariates)
        if targets.network is None:
            return values
        return by_year(partial(upstream_values, self.gauges.covariates, targets), values)


def check_fit(fit: object) -> None:
    check_kind(fit, Fit, "what a model's fit(gauges) gives")
