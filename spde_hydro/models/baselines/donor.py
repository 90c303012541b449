"""The nearest gauge's record, scaled to what is known of the target's own."""

from dataclasses import dataclass
from typing import ClassVar, NamedTuple

import numpy as np
from scipy.spatial.distance import cdist

from spde_hydro.arrays import Floats
from spde_hydro.catchments.catchments import Catchments
from spde_hydro.catchments.gauges import Gauges
from spde_hydro.models.base import Model
from spde_hydro.models.estimate import Ask, Estimate, joined
from spde_hydro.models.linear.fit import LinearFit
from spde_hydro.models.linear.panel import check_size
from spde_hydro.models.linear.years import error_persistence, with_empty_years
from spde_hydro.models.summary import Parameter

_TARGETS_AT_ONCE = 2_000
_SAME_CATCHMENT = 1e-3
"""A target is a gauge if their areas, and their centroids, differ by less than this share of its size."""


@dataclass(frozen=True)
class DonorState:
    """What is estimated of the donors' errors."""

    spread: Floats
    """Three numbers: the error variance of a donor's value before scaling, that variance after scaling, and
    the persistence, which is the correlation between a gauge's errors in two years."""


@dataclass(frozen=True, kw_only=True)
class Donor(Model):
    """Each year's value at the nearest gauge that has one, by centroid.

    A gauge keeps its own values. Its gaps are filled from the nearest gauge that shares years with it,
    times the ratio of their means over those years. The sds come from doing the same to the other gauges.
    """

    name: ClassVar[str] = "donor"
    schema = DonorState

    def learn(self, gauges: Gauges, predictions_only: bool = False) -> DonorState:
        """Estimate the error variances by predicting each gauge from its nearest other gauge, its donor.

        This is done with the donor's values as they are, and then with them scaled to the gauge's record. The
        persistence is the correlation between a gauge's unscaled errors in two years.
        """
        check_size(len(gauges.recorded))
        values = gauges.values[gauges.recorded]
        centroids = gauges.catchments.centroids[gauges.recorded]
        distances = cdist(centroids, centroids)
        np.fill_diagonal(distances, np.inf)

        no_records = np.full(values.shape, np.nan)
        errors = _borrow(values, distances, no_records).values - values
        counts = np.isfinite(errors).sum(axis=1)
        errors = np.nan_to_num(errors)
        squares = (errors**2).sum(axis=1)
        # If no two gauges share a year, the error is taken as the difference of two independent values.
        unscaled_variance = squares.sum() / counts.sum() if counts.any() else 2 * np.nanvar(values)

        scaled_squares = _squared_errors_after_scaling(values, distances)
        scaled_variance = scaled_squares.mean() if len(scaled_squares) > 0 else unscaled_variance
        return DonorState(np.array([unscaled_variance, scaled_variance, error_persistence(errors, counts)]))

    def restore(self, gauges: Gauges, state: DonorState) -> "DonorFit":
        return DonorFit(self, gauges, state)


@dataclass(frozen=True, eq=False)
class DonorFit(LinearFit):
    """The fit of `Donor`. A target with the area and centroid of a gauge is that gauge."""

    def _estimate(self, targets: Catchments, covariates: Floats, ask: Ask) -> Estimate:
        """Give each target its own record if it is a gauge, and its donors' values in all other years."""
        gauge_centroids = self.gauges.catchments.centroids[self.gauges.recorded]
        estimates = []
        for start in range(0, len(targets), _TARGETS_AT_ONCE):
            chunk = slice(start, start + _TARGETS_AT_ONCE)
            distances = cdist(targets.centroids[chunk], gauge_centroids)
            records = self._target_records(targets.areas[chunk], distances)
            estimates.append(self._fill_gaps(records, distances, ask))
        return joined(estimates)

    def _target_records(self, areas: Floats, distances: Floats) -> Floats:
        """Shape (targets, years): the gauge's values for a target that is a gauge, and NaN for the others."""
        rows = self.gauges.recorded
        has_same_centroid = distances < _SAME_CATCHMENT * np.sqrt(areas[:, None])
        has_same_area = np.isclose(areas[:, None], self.gauges.catchments.areas[rows], rtol=_SAME_CATCHMENT)
        is_same = has_same_centroid & has_same_area
        records = self.gauges.values[rows[is_same.argmax(axis=1)]]
        return np.where(is_same.any(axis=1, keepdims=True), records, np.nan)

    def _fill_gaps(self, records: Floats, distances: Floats, ask: Ask) -> Estimate:
        """Fill the gaps in the targets' `records` with the values of their donors, the nearest gauges.

        A recorded value has no variance. The error of a filled value has a lasting part, which is the same in
        all years, and a yearly part, which is independent between years. The `persistence` is the lasting
        part's share of the variance of an unscaled value.
        """
        unscaled_variance, scaled_variance, persistence = self.state.spread
        borrowed = _borrow(self.gauges.values[self.gauges.recorded], distances, records)
        is_gap = np.isnan(records)
        is_scaled = borrowed.common_years > 0
        # The error of a ratio is the same in every year that it fills.
        ratio_variance = scaled_variance / np.maximum(borrowed.common_years, 1)
        lasting_variance = np.where(is_scaled, ratio_variance, persistence * unscaled_variance)
        yearly_variance = np.where(is_scaled, scaled_variance, (1 - persistence) * unscaled_variance)
        lasting_variance[~is_gap] = 0
        yearly_variance[~is_gap] = 0

        has_gauges = np.asarray(self.gauges.known.any(axis=0))
        # Over the years, the lasting errors add up as sds, and the yearly errors as variances.
        lasting_sd_of_sum = np.sqrt(lasting_variance[:, has_gauges]).sum(axis=1)
        sum_variance = lasting_sd_of_sum**2 + yearly_variance[:, has_gauges].sum(axis=1)
        period_variance = sum_variance / has_gauges.sum() ** 2
        mean = np.where(is_gap, borrowed.values, records)
        return with_empty_years(
            mean, lasting_variance + yearly_variance, period_variance, has_gauges, ask.levels
        )

    def _parameters(self) -> list[Parameter]:
        unscaled_variance, scaled_variance, _ = self.state.spread
        unit = self.gauges.unit
        return [
            Parameter("ungauged_sd", unscaled_variance**0.5, unit, "error of the nearest gauge's value"),
            Parameter("scaled_sd", scaled_variance**0.5, unit, "its error after scaling to a long record"),
        ]


class _Borrowed(NamedTuple):
    """What donors give targets. Both arrays have shape (targets, years)."""

    values: Floats
    """They are NaN in a year without a donor."""
    common_years: Floats
    """How many years the donor's scaling rests on; 0 if it is not scaled."""


def _borrow(gauge_values: Floats, distances: Floats, target_records: Floats) -> _Borrowed:
    """Give each target, in each year, the value of the nearest gauge that has one.

    Gauges that share years with the target's record are preferred, and are scaled by the ratio of the sums
    over those years. A gauge at an infinite distance is never a donor.
    """
    gauge_known = np.isfinite(gauge_values)
    target_known = np.isfinite(target_records).astype(float)
    gauge_sums = target_known @ np.nan_to_num(gauge_values).T
    target_sums = np.nan_to_num(target_records) @ gauge_known.T
    is_scalable = (gauge_sums > 0) & np.isfinite(distances)
    ratios = np.divide(target_sums, gauge_sums, out=np.ones(gauge_sums.shape), where=is_scalable)
    common_years = np.where(is_scalable, target_known @ gauge_known.T, 0)
    # The penalty puts every gauge that cannot be scaled behind all the gauges that can.
    unscalable_penalty = 2 * (distances[np.isfinite(distances)].max(initial=0) + 1)
    penalised_distances = np.where(is_scalable, distances, distances + unscalable_penalty)

    borrowed = _Borrowed(np.empty(target_records.shape), np.empty(target_records.shape))
    targets = np.arange(len(target_records))
    for year in range(target_records.shape[1]):
        distances_in_year = np.where(gauge_known[:, year], penalised_distances, np.inf)
        donors = distances_in_year.argmin(axis=1)
        has_donor = np.isfinite(distances_in_year[targets, donors])
        scaled = ratios[targets, donors] * gauge_values[donors, year]
        borrowed.values[:, year] = np.where(has_donor, scaled, np.nan)
        borrowed.common_years[:, year] = common_years[targets, donors]
    return borrowed


def _squared_errors_after_scaling(values: Floats, distances: Floats) -> Floats:
    """The squared errors when each gauge's values are predicted by its nearest other gauge's.

    That donor's values are first scaled by the ratio of the two records' sums over their common years. Only
    ratios from two years or more count. The result is flat, over all gauges and years.
    """
    borrowed = _borrow(values, distances, values)
    is_usable = np.isfinite(borrowed.values + values) & (borrowed.common_years > 1)
    common_years = borrowed.common_years[is_usable]
    # A ratio fitted to k years leaves them (k - 1) / k of the variance.
    return (borrowed.values - values)[is_usable] ** 2 * common_years / (common_years - 1)
