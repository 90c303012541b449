"""Gauged catchments and their records: what every method is fitted to."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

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
from spde_hydro.catchments.gaps import Filler, is_unknown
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
    part_covariates: Floats | None = None
    """For a `part` of other gauges: the covariates' values as they are among all of those."""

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
        """Whether the records are yearly. Records of one value for each gauge have `years == [0]`."""
        return list(self.years) != [0]

    @property
    def period(self) -> str:
        """The years as text; empty if there are none."""
        if not self.has_years:
            return ""
        first, last = self.years[[0, -1]]
        return str(first) if first == last else f"{first}–{last}"

    @property
    def subject(self) -> str:
        """What the values are, in words."""
        return title(self.statistic, self.return_periods or self.return_period)

    def __repr__(self) -> str:
        parts = [counted(len(self), "catchment"), f"{counted(self.known.sum(), 'value')} in {self.unit}"]
        if self.has_years:
            parts.append(self.period)
        if self.covariates:
            parts.append(counted(len(self.covariates), "covariate"))
        return f"<Gauges: {', '.join(parts)}>"

    @cached_property
    def values(self) -> Floats:
        """The values that methods are fitted to, of shape (gauges, years).

        For a return period, they are each gauge's mean flood or low flow. Otherwise they are the records less
        any known transfers of water into the catchment. Subtracting a transfer never makes a record negative.
        """
        if self.extremes is not None:
            return self.extremes.means[:, None]
        if self.transfers is None:
            return self.observed
        natural = self.observed - self.imported(self.catchments, self.catchments.areas)
        return np.where(self.observed >= 0, np.maximum(natural, 0), natural)

    @property
    def known_variances(self) -> Floats:
        """The values' known error variances, with zero where there is none."""
        return np.zeros(self.observed.shape) if self.variances is None else np.nan_to_num(self.variances)

    @cached_property
    def covariate_values(self) -> Floats:
        """The gauges' covariates (gauges, years, covariates), with their gaps filled."""
        return self.filled(self.given_covariates)

    @property
    def given_covariates(self) -> Floats:
        """The gauges' covariates as they were read, with NaN in gaps."""
        if self.part_covariates is not None:
            return self.part_covariates
        key = self.covariates, tuple(self.years)
        return self.catchments.memo(key, lambda: self.covariates_of(self.catchments))

    def filled(self, covariates: Floats, variant: int | None = None) -> Floats:
        """Impute the gaps in any catchments' covariates, of shape (catchments, years, covariates).

        The imputation is learnt from the gauges. Without a `variant` it gives the expected values, and with
        one it gives one of a few plausible alternatives. A covariate that is the same at all the gauges has
        no effect that could be estimated, so every catchment gets the gauges' value of it.
        """
        if np.isnan(covariates).any():
            covariates = Filler.of(self.given_covariates).fill(covariates, variant)
        if np.isnan(self.constants).all():
            return covariates
        return by_year(lambda values: np.where(np.isnan(self.constants), values, self.constants), covariates)

    @cached_property
    def constants(self) -> Floats:
        """For each covariate, its value if that is the same at all the recorded gauges, or else NaN.

        The area covariate is never counted as constant.
        """
        values = self.given_covariates[self.recorded]
        least = np.fmin.reduce(values, axis=(0, 1), initial=np.inf)
        most = np.fmax.reduce(values, axis=(0, 1), initial=-np.inf)
        is_area = np.array(
            [isinstance(covariate, AreaCovariate) for covariate in self.covariates], dtype=bool
        )
        return np.where((least == most) & ~is_area, least, np.nan)

    def warn_of_constants(self) -> None:
        """Name the covariates that are the same at every gauge."""
        constant = [self.covariates[k] for k in np.flatnonzero(np.isfinite(self.constants))]
        names = [covariate.name for covariate in constant if not is_category(covariate)]
        if names:
            warn(f"covariates {listed(names)} are the same at every gauge, so they cannot move the map")

    def warn_of_new_categories(self, covariates: Floats, catchments: Catchments) -> None:
        """Warn of catchments whose category, such as a type of rock, occurs at no gauge.

        A categorical attribute has one covariate for each category. A catchment is in a new category if all
        the covariates of the gauges' categories are zero for it. There is no warning if that is also so for
        some gauge.
        """
        columns_by_attribute: dict[str, list[int]] = {}
        for k, covariate in enumerate(self.covariates):
            if is_category(covariate) and self.constants[k] != 0:
                columns_by_attribute.setdefault(attribute_of(covariate), []).append(k)
        for attribute, columns in columns_by_attribute.items():
            is_new = covariates[:, 0, columns].sum(axis=1) == 0
            of_gauges = self.given_covariates[self.recorded, 0][:, columns]
            if is_new.any() and (of_gauges.sum(axis=1) != 0).all():
                warn(
                    f"{listed(catchments.ids[is_new])} have a new category of {attribute}, which no gauge has"
                )

    def warn_of_gaps(self, covariates: Floats, catchments: Catchments) -> None:
        """Name the covariates that have gaps, and the catchments where they do."""
        has_gap = np.asarray(np.isnan(covariates).any(axis=1))
        if not has_gap.any():
            return
        names = [self.covariates[k].name for k in np.flatnonzero(has_gap.any(axis=0))]
        source = "the other years"
        if is_unknown(covariates).any():
            source = "the other covariates, which widens the intervals there"
        ids = catchments.ids[has_gap.any(axis=1)]
        warn(f"covariates {listed(names)} have gaps at {listed(ids)}: they are filled in from {source}")

    @property
    def labels(self) -> dict[str, str | float]:
        """The columns, with their values, that tell which statistic an output table holds.

        Mean runoff is the default, and needs none.
        """
        if self.statistic == "mean":
            return {}
        if self.return_period is None:
            return {"statistic": self.statistic, "unit": self.unit}
        return {"statistic": self.statistic, "return_period": self.return_period, "unit": self.unit}

    def covariates_of(self, catchments: Catchments, sources: Sequence[Covariate] = ()) -> Floats:
        """Read the covariates for any catchments, as (catchments, years, covariates) with NaN in gaps.

        `sources`, if given, are read in place of the gauges' own covariates. A year in which all the
        catchments lack a covariate is normally refused. But a yearly table often has gaps just where the
        records do. So the gauges may all lack a year in which none has a record, and other catchments may all
        lack a year that some gauge lacks.
        """
        sources = sources or self.covariates
        if catchments is self.catchments:
            may_lack = ~np.asarray(self.known.any(axis=0))[:, None]
        else:
            self._refuse_id_clashes(catchments, [source for source in sources if source in self.covariates])
            may_lack = np.asarray(np.isnan(self.given_covariates).any(axis=0))
        return covariate_values(sources, catchments, self.years, may_lack)

    def _refuse_id_clashes(self, targets: Catchments, sources: Sequence[Covariate]) -> None:
        """Refuse targets that have the id of a gauge elsewhere, and would so get that gauge's covariates.

        Only covariates from tables are at risk, since they are looked up by id. `namesakes` gives the rows of
        such targets and of their gauges.
        """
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
            is_shared = (rows >= 0) & (rows == index.rows_if_clear(self.ids[gauge]))
            if is_shared.any():
                raise InputError(
                    f"targets {listed(targets.ids[target[is_shared]])} have the same ids as gauges that lie "
                    f"elsewhere, so the table's {attribute_of(covariate)} is not theirs: "
                    "give them other ids, or a table of their own with `predict --covariate`"
                )

    def sample(self, count: int) -> Ints:
        """The rows of up to `count` gauges that have records, evenly spread through the list.

        If there are very many gauges, those nearest to the first are taken instead. Large regions are mapped
        in tiles, and neighbours need only one tile to be computed.
        """
        rows = self.recorded
        if len(rows) > _MANY:
            centroids = self.catchments.centroids[rows]
            distances = np.hypot(*(centroids - centroids[0]).T)
            rows = rows[np.argsort(distances)[:count]]
        return rows[np.unique(np.linspace(0, len(rows) - 1, count).round().astype(int))]

    def imported(self, catchments: Catchments, areas: Floats) -> Floats:
        """The water that known transfers bring into each catchment (rows) in each year, less what they take.

        The discharge is divided by the `areas`, in m², and converted to the unit of the gauges' values.
        """
        if self.transfers is None or self.m3s_per_km2 is None:
            return np.zeros((len(catchments), len(self.years)))
        return self.transfers.net_import(catchments) / (self.m3s_per_km2 * areas[:, None] / 1e6)

    def with_transfers(self, more: Transfers) -> "Gauges":
        """The same gauges, with these transfers beside any that they have."""
        if self.transfers is not None:
            places = np.append(self.transfers.places, more.places)
            more = Transfers(places, np.vstack([self.transfers.discharge_m3s, more.discharge_m3s]))
        return replace(self, transfers=more)

    def hide(self, hidden: Bools) -> "Gauges":
        """The same catchments, without the values where `hidden` (gauges, years) is true."""
        if self.extremes is not None:
            return self.with_extremes(self.extremes.hide(hidden))
        variances = None if self.variances is None else np.where(hidden, np.nan, self.variances)
        return replace(self, observed=np.where(hidden, np.nan, self.observed), variances=variances)

    def take(self, rows: Ints) -> "Gauges":
        """These gauges alone."""

        def taken(values: Floats | None) -> Floats | None:
            return None if values is None else values[rows]

        return replace(
            self,
            catchments=self.catchments.take(rows),
            observed=self.observed[rows],
            variances=taken(self.variances),
            given_factors=taken(self.given_factors),
            part_covariates=taken(self.part_covariates),
            extremes=None if self.extremes is None else self.extremes.take(rows),
        )

    def with_extremes(self, extremes: Extremes) -> "Gauges":
        """A copy that holds these yearly floods or low flows, and has one value for each gauge.

        That value is the gauge's return level from its own record. Its error variance is the sampling
        variance of the gauge's mean flood or low flow, since the mean is what methods are fitted to.
        """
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
        """The gauges `rows`, with their polygons replaced by `catchments`, such as reprojected ones.

        The subset can be fitted by itself. Its records are the `values` that methods fit, from which
        transfers are already subtracted. Its covariates are copied, with the gaps as they were filled from
        all the gauges.
        """
        variances = None if self.variances is None else self.variances[rows]
        return replace(
            self,
            catchments=catchments,
            observed=self.values[rows],
            variances=variances,
            transfers=None,
            extremes=None,
            given_factors=None,
            part_covariates=self.covariate_values[rows],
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
