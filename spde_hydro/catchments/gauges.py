"""Gauged catchments and their records: what every method is fitted to."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from spde_hydro.arrays import Bools, Floats, Ints, Objects
from spde_hydro.catchments.catchments import Catchments
from spde_hydro.catchments.covariates import (
    AreaCovariate,
    Covariate,
    TableCovariate,
    attribute_of,
    by_year,
    covariate_values,
    is_category,
)
from spde_hydro.catchments.frequency import Extremes
from spde_hydro.catchments.gaps import Filler
from spde_hydro.catchments.ids import IdIndex
from spde_hydro.catchments.matching import namesakes
from spde_hydro.catchments.statistics import checked_periods, title
from spde_hydro.catchments.transfers import Transfers
from spde_hydro.errors import InputError, check_kind, listed, warn
from spde_hydro.lazy import cached_property
from spde_hydro.limits import check_limit
from spde_hydro.text import Brief, counted

YEAR_SECONDS = 365.25 * 86_400
COMPLETENESS = 0.95
"""The share of its days that a year needs, unless the user says otherwise."""
_MANY = 800


@dataclass(frozen=True, eq=False)
class Gauged(Brief):
    """Catchments with records. A gauge may have no value at all, as when it is held out."""

    catchments: Catchments

    def __len__(self) -> int:
        return len(self.catchments)

    @property
    def ids(self) -> Objects:
        """Of the gauges, as text."""
        return self.catchments.ids

    @property
    def _table(self) -> Floats:
        raise NotImplementedError

    @cached_property
    def known(self) -> Bools:
        """Shape (gauges, times): where there is a value."""
        return np.isfinite(self._table)

    @cached_property
    def recorded(self) -> Ints:
        """The rows that have at least one value."""
        return np.flatnonzero(self.known.any(axis=1))


@dataclass(frozen=True, eq=False)
class Gauges(Gauged):
    """Gauged catchments with a value for each year: what `read_gauges` gives."""

    observed: Floats
    """Shape (gauges, years); NaN where missing."""
    years: Ints
    """Ascending. `[0]` where each catchment has a single value."""
    unit: str = "mm/yr"
    m3s_per_km2: float | None = 1000 / YEAR_SECONDS
    """The specific discharge that a value of 1 stands for, or None if the values are not runoff."""
    variances: Floats | None = None
    """Known error variances, shaped like `observed`."""
    covariates: tuple[Covariate, ...] = ()
    transfers: Transfers | None = None
    given_unit: str | None = None
    given_factors: Floats | None = None
    """The unit that the records came in, and what they were multiplied by to give `observed`."""
    statistic: str = "mean"
    return_period: float | None = None
    """If there is one, each gauge has a single value: the statistic that is passed once in so many years."""
    extremes: Extremes | None = None
    """The years behind that value. Methods then map their mean, which a growth curve multiplies.

    A fit that was stored before there were growth curves has none, and maps the value itself.
    """
    return_periods: tuple[float, ...] = ()
    """If several were asked for. `return_period` is then the first."""

    def __post_init__(self) -> None:
        check_limit("gauges", len(self.catchments), "split the region")
        if self.observed.shape != (len(self.catchments), len(self.years)):
            raise InputError("the values must have a row for each catchment and a column for each year")
        if self.transfers is not None and self.m3s_per_km2 is None:
            raise InputError("transfers need values that are runoff: give their --unit")
        if self.transfers is not None and self.statistic != "mean":
            raise InputError(f"transfers are mean flows, so they cannot be taken out of the {self.statistic}")

    @property
    def _table(self) -> Floats:
        return self.observed

    @property
    def has_years(self) -> bool:
        return list(self.years) != [0]

    @property
    def period(self) -> str:
        """The years as text; empty if there are none."""
        first, last = self.years[[0, -1]]
        return "" if not self.has_years else str(first) if first == last else f"{first}–{last}"

    @property
    def subject(self) -> str:
        """What the values are, in words."""
        return title(self.statistic, self.return_periods or self.return_period)

    def __repr__(self) -> str:
        parts = [
            counted(len(self), "catchment"),
            f"{counted(self.known.sum(), 'value')} in {self.unit}",
            self.period,
        ]
        parts.append(counted(len(self.covariates), "covariate") * bool(self.covariates))
        return f"<Gauges: {', '.join(filter(None, parts))}>"

    @cached_property
    def values(self) -> Floats:
        """What methods are fitted to: the records without the known transfers, or the extremes' means."""
        if self.extremes is not None:
            return self.extremes.means[:, None]
        if self.transfers is None:
            return self.observed
        natural = self.observed - self.imported(self.catchments, self.catchments.areas)
        return np.where(self.observed >= 0, np.maximum(natural, 0), natural)

    @property
    def known_variances(self) -> Floats:
        """Zero where there is none."""
        return np.zeros(self.observed.shape) if self.variances is None else np.nan_to_num(self.variances)

    @cached_property
    def covariate_values(self) -> Floats:
        """With their gaps filled."""
        return self.filled(self.given_covariates)

    @property
    def given_covariates(self) -> Floats:
        return self.catchments.memo(
            (self.covariates, tuple(self.years)), lambda: self.covariates_of(self.catchments)
        )

    def filled(self, covariates: Floats, variant: int | None = None) -> Floats:
        """Without gaps. One that is the same at all the gauges gets that value everywhere."""
        if np.isnan(covariates).any():
            covariates = Filler.of(self.given_covariates).fill(covariates, variant)
        if np.isnan(self.constants).all():
            return covariates
        return by_year(lambda values: np.where(np.isnan(self.constants), values, self.constants), covariates)

    @cached_property
    def constants(self) -> Floats:
        """For each covariate: the one value that it has at all the recorded gauges, or else NaN."""
        values = self.given_covariates[self.recorded]
        least = np.fmin.reduce(values, axis=(0, 1), initial=np.inf)
        most = np.fmax.reduce(values, axis=(0, 1), initial=-np.inf)
        is_area = np.array(
            [isinstance(covariate, AreaCovariate) for covariate in self.covariates], dtype=bool
        )
        return np.where((least == most) & ~is_area, least, np.nan)

    def warn_of_constants(self) -> None:
        pairs = zip(self.covariates, self.constants, strict=True)
        names = [each.name for each, constant in pairs if np.isfinite(constant) and not is_category(each)]
        if names:
            warn(f"covariates {listed(names)} are the same at every gauge, so they cannot move the map")

    def warn_of_new_categories(self, covariates: Floats, catchments: Catchments) -> None:
        seen: dict[str, list[int]] = {}
        for k, covariate in enumerate(self.covariates):
            if is_category(covariate) and self.constants[k] != 0:
                seen.setdefault(attribute_of(covariate), []).append(k)
        for attribute, columns in seen.items():
            is_new = covariates[:, 0, columns].sum(axis=1) == 0
            if is_new.any() and (self.given_covariates[self.recorded][:, 0, columns].sum(axis=1) != 0).all():
                warn(
                    f"{listed(catchments.ids[is_new])} have a new category of {attribute}, which no gauge has"
                )

    def warn_of_gaps(self, covariates: Floats, catchments: Catchments) -> None:
        gaps: Any = np.isnan(covariates).any(axis=1)
        if gaps.any():
            names = (own.name for own, some in zip(self.covariates, gaps.T, strict=True) if some.any())
            warn(
                f"covariates {listed(names)} have gaps at {listed(catchments.ids[gaps.any(axis=1)])}: "
                "they are filled in from the other covariates, which widens the intervals there"
            )

    @property
    def labels(self) -> dict[str, Any]:
        """The columns by which a table says what it holds, unless that is mean runoff."""
        period = {} if self.return_period is None else {"return_period": self.return_period}
        return {} if self.statistic == "mean" else {"statistic": self.statistic, **period, "unit": self.unit}

    def covariates_of(self, catchments: Catchments, sources: Sequence[Covariate] = ()) -> Floats:
        """Shape (catchments, years, covariates), with NaN in gaps. `sources` stand for the gauges' own."""
        sources = sources or self.covariates
        if catchments is not self.catchments:
            self._check_namesakes(catchments, [source for source in sources if source in self.covariates])
        return covariate_values(sources, catchments, self.years)

    def _check_namesakes(self, targets: Catchments, sources: Sequence[Covariate]) -> None:
        """A table's row for a gauge does not describe other land that has the same id."""
        tables = [source for source in sources if isinstance(source, TableCovariate)]
        if not tables:
            return
        target, gauge = targets.memo(
            ("namesakes", self.catchments), lambda: namesakes(targets, self.catchments)
        )
        if not len(target):
            return
        for covariate in tables:
            index = IdIndex(covariate.table["id"].unique().astype(object))
            rows = index.rows_if_clear(targets.ids[target])
            if (is_shared := (rows >= 0) & (rows == index.rows_if_clear(self.ids[gauge]))).any():
                raise InputError(
                    f"targets {listed(targets.ids[target[is_shared]])} have the same ids as gauges that lie "
                    f"elsewhere, so the table's {attribute_of(covariate)} is not theirs: "
                    "give them other ids, or a table of their own with `predict --covariate`"
                )

    def sample(self, count: int) -> Ints:
        """Up to so many recorded gauges. Of very many, they are neighbours, so that one tile serves them."""
        rows, centroids = self.recorded, self.catchments.centroids[self.recorded]
        if len(rows) > _MANY:
            rows = rows[np.argsort(np.hypot(*(centroids - centroids[0]).T))[:count]]
        return rows[np.unique(np.linspace(0, len(rows) - 1, count).round().astype(int))]

    def imported(self, catchments: Catchments, areas: Floats) -> Floats:
        """The net known transfer into each catchment and year, spread over `areas`, in the values' unit."""
        if self.transfers is None or self.m3s_per_km2 is None:
            return np.zeros((len(catchments), len(self.years)))
        return self.transfers.net_import(catchments) / (self.m3s_per_km2 * areas[:, None] / 1e6)

    def with_transfers(self, more: Transfers) -> "Gauges":
        if (own := self.transfers) is not None:
            more = Transfers(
                np.append(own.places, more.places), np.vstack([own.discharge_m3s, more.discharge_m3s])
            )
        return replace(self, transfers=more)

    def hide(self, hidden: Bools) -> "Gauges":
        """The same catchments, without the values where `hidden` (gauges, years) is true."""
        if self.extremes is not None:
            return self.with_extremes(self.extremes.hide(hidden))
        variances = None if self.variances is None else np.where(hidden, np.nan, self.variances)
        return replace(self, observed=np.where(hidden, np.nan, self.observed), variances=variances)

    def take(self, rows: Ints) -> "Gauges":
        """These gauges alone."""
        arrays = {name: getattr(self, name) for name in ("observed", "variances", "given_factors")}
        taken = {name: own[rows] for name, own in arrays.items() if own is not None}
        extremes = None if self.extremes is None else self.extremes.take(rows)
        return replace(self, catchments=self.catchments.take(rows), extremes=extremes, **taken)

    def with_extremes(self, extremes: Extremes) -> "Gauges":
        """With each gauge's own estimate for the return period, and the sampling variance of its mean."""
        assert self.return_period is not None
        observed = extremes.return_levels(self.return_period)[:, None]
        variances = extremes.mean_variances[:, None]
        return replace(self, observed=observed, variances=variances, years=np.array([0]), extremes=extremes)

    def for_return_period(self, period: float) -> "Gauges":
        """The same records, for this return period alone."""
        if self.extremes is None:
            raise InputError(
                "there are no growth curves: read the gauges with a return_period, and fit again"
            )
        (checked,) = checked_periods([period], self.statistic)
        observed = self.extremes.return_levels(checked)[:, None]
        return replace(self, observed=observed, return_period=checked, return_periods=())

    def part(self, rows: Ints, catchments: Catchments) -> "Gauges":
        """These gauges on other catchments, such as their own reprojected, with all that a fit reads of them.

        The transfers are taken out of the values, and the covariates stay as they are among all the gauges.
        """
        catchments.memo((self.covariates, tuple(self.years)), lambda: self.covariate_values[rows])
        variances = None if self.variances is None else self.variances[rows]
        return replace(
            self,
            catchments=catchments,
            observed=self.values[rows],
            variances=variances,
            transfers=None,
            extremes=None,
            given_factors=None,
        )


def check_gauges(gauges: object) -> None:
    check_kind(gauges, Gauges, "what read_gauges(catchments, records) gives")


def typical_variance(variances: Floats) -> float:
    """The known error variance that a new record is taken to have: the median of those that are given."""
    return float(np.median(variances[variances > 0])) if variances.any() else 0.0


def row_means(values: Floats) -> Floats:
    """The mean of each row's finite values; NaN where it has none."""
    count = np.isfinite(values).sum(axis=1)
    return np.nansum(values, axis=1) / np.where(count > 0, count, np.nan)
