"""Sample variograms of catchments, and Cressie's weighted least-squares fit to them."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy import optimize, sparse

from spde_hydro.arrays import Floats, Ints
from spde_hydro.catchments.catchments import Catchments
from spde_hydro.errors import InputError
from spde_hydro.lazy import cached_property
from spde_hydro.models.linear.panel import Panel
from spde_hydro.models.topkriging.regularise import PairSums, Regularised, pair_index

_DISTANCE_BINS_A_DECADE = 5
_AREA_BINS_A_DECADE = 2
_LEAST_DISTANCE_KM = 0.1


class _GaugePairs(NamedTuple):
    """The pairs of gauges that have a year in common. Each array has a value for each pair."""

    first: Ints
    second: Ints
    """Both are rows of the panel."""
    common_years: Floats
    semivariances: Floats
    known_errors: Floats
    """The part of the semivariance that is the gauges' known errors."""

    @classmethod
    def of(cls, panel: Panel, scale: Floats) -> "_GaugePairs":
        """Compute each pair's semivariance: half the mean of (z_i - z_j)² over the pair's common years.

        z is a gauge's residual from the year's trend, divided by that year's `scale`.
        """
        known = np.isfinite(panel.values).astype(float)
        common_years = known @ known.T
        i, j = np.nonzero(np.tril(common_years, -1))
        if len(i) == 0:
            raise InputError(
                "no two gauges have a year in common, so there is no sample variogram: use method adaptive"
            )
        z = np.nan_to_num(panel.residuals / scale)
        squares = (z**2) @ known.T
        errors = (panel.variances / scale**2 * known) @ known.T
        counts = common_years[i, j]
        semivariances = (squares + squares.T - 2 * z @ z.T)[i, j] / (2 * counts)
        return cls(i, j, counts, semivariances.clip(0), (errors + errors.T)[i, j] / (2 * counts))


@dataclass(frozen=True, eq=False)
class PairBins:
    """Bins of pairs, by both areas and the distance between centroids; in a cloud, each pair is a bin.

    A bin's model value is the mean over its own pairs, so catchments need not be taken for squares.
    """

    table: pd.DataFrame
    """`distance_km, smaller_km2, larger_km2, pairs, observed` for each bin."""
    contrasts: sparse.csr_array
    """The matrix that turns the covariances of all `pairs` into the bins' semivariances."""
    pairs: PairSums
    errors: Floats
    """The part of each bin's semivariance that is the gauges' known errors."""

    @classmethod
    def of(cls, catchments: Catchments, rows: Ints, panel: Panel, scale: Floats, cloud: bool) -> "PairBins":
        """Bin the pairs of the panel's gauges, which are these `rows` of the catchments.

        Each year's residuals are divided by its `scale`. A pair weighs as much as it has years in common.
        """
        pairs = _GaugePairs.of(panel, scale)
        first, second = rows[pairs.first], rows[pairs.second]
        smaller_km2, larger_km2 = np.sort(catchments.areas[[first, second]], axis=0) / 1e6
        distance_km = np.hypot(*(catchments.centroids[first] - catchments.centroids[second]).T) / 1000
        bins = np.arange(len(first)) if cloud else _bin_numbers(distance_km, smaller_km2, larger_km2)

        weights = pairs.common_years / np.isfinite(panel.values).sum(axis=1).max()
        counts = np.bincount(bins, weights)
        averaging = sparse.csr_array((weights / counts[bins], (bins, np.arange(len(first)))))
        columns = {
            "distance_km": averaging @ distance_km,
            "smaller_km2": averaging @ smaller_km2,
            "larger_km2": averaging @ larger_km2,
            "pairs": counts,
            "observed": averaging @ pairs.semivariances,
        }
        all_pairs = PairSums.of(catchments)
        contrasts = averaging @ _semivariance_contrasts(first, second, len(all_pairs.overlaps))
        return cls(pd.DataFrame(columns), contrasts, all_pairs, averaging @ pairs.known_errors)

    @cached_property
    def _binned(self) -> PairSums:
        """The pairs' distance histograms and overlaps, combined so that they give each bin's semivariance."""
        return self.pairs.combined(self.contrasts)

    def modelled(self, variogram: Regularised) -> Floats:
        """The semivariance that this variogram gives each bin, with the gauges' errors."""
        errors = self.errors + variogram.values["error_variance"]
        # Averaging the pairs' distance histograms into bins first is quicker if the bins are few. It is not
        # valid with Ghosh distances, for which the covariance is not linear in the histograms.
        has_many_bins = len(self.table) > len(self.pairs.overlaps) / 3
        if variogram.ghosh or has_many_bins:
            return errors + self.contrasts @ variogram.of_pairs(self.pairs)
        return errors + variogram.of_pairs(self._binned)

    def fit(
        self, variogram: Callable[[Floats], Regularised], starts: Sequence[Floats], bounds: Floats
    ) -> Floats:
        """The θ within `bounds` whose `variogram(θ)` fits the bins best, from a search at each start.

        It minimises Σ n (observed/γ + log γ), for bins of n pairs with the model value γ. That is the fixed
        point of least squares with the weights n/γ²: Cressie's criterion without its upward bias.
        """
        counts = self.table["pairs"].to_numpy()
        observed = self.table["observed"].to_numpy()

        def deviance(theta: Floats) -> float:
            modelled = np.maximum(self.modelled(variogram(theta)), 0) + 1e-6
            return float(counts @ (observed / modelled + np.log(modelled)) / counts.sum())

        optima = [optimize.minimize(deviance, start, method="L-BFGS-B", bounds=bounds) for start in starts]
        return min(optima, key=lambda optimum: optimum.fun).x


def _bin_numbers(distance_km: Floats, smaller_km2: Floats, larger_km2: Floats) -> Ints:
    """The bin of each pair, by its distance and its two areas. The occupied bins are numbered from 0.

    The bins have equal widths in the logarithm of each of the three quantities.
    """
    by_distance = np.floor(np.log10(np.maximum(distance_km, _LEAST_DISTANCE_KM)) * _DISTANCE_BINS_A_DECADE)
    by_smaller = np.floor(np.log10(smaller_km2) * _AREA_BINS_A_DECADE)
    by_larger = np.floor(np.log10(larger_km2) * _AREA_BINS_A_DECADE)
    # The three bin indices are far below 1000, so they can be packed into one number.
    keys = by_distance + 1e3 * by_smaller + 1e6 * by_larger
    return np.unique(keys, return_inverse=True)[1]


def _semivariance_contrasts(first: Ints, second: Ints, all_pair_count: int) -> sparse.csr_array:
    """The sparse matrix that turns the covariances K of all pairs into these pairs' semivariances.

    For the catchments A in `first` and B in `second`, the semivariance is (K(A,A) + K(B,B)) / 2 - K(A,B).
    """
    count = len(first)
    rows = np.tile(np.arange(count), 3)
    columns = np.concatenate(
        [pair_index(first, first), pair_index(second, second), pair_index(first, second)]
    )
    coefficients = np.repeat([0.5, 0.5, -1], count)
    return sparse.csr_array((coefficients, (rows, columns)), shape=(count, all_pair_count))
