"""Sample variograms of catchments, and Cressie's weighted least-squares fit to them."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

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


@dataclass(frozen=True, eq=False)
class PairBins:
    """Bins of pairs, by both areas and the distance between centroids; in a cloud, each pair is a bin.

    A bin's model value is the mean over its own pairs, so catchments need not be taken for squares.
    """

    table: pd.DataFrame
    """`distance_km, smaller_km2, larger_km2, pairs, observed` for each bin."""
    contrasts: sparse.csr_array
    """From the covariances of all pairs to the bins' semivariances."""
    pairs: PairSums
    errors: Floats
    """The part of each bin's semivariance that is the gauges' known errors."""

    @classmethod
    def of(cls, catchments: Catchments, rows: Ints, panel: Panel, scale: Floats, cloud: bool) -> "PairBins":
        """From each year's residuals over its `scale`."""
        known = np.isfinite(panel.values).astype(float)
        z = np.nan_to_num(panel.residuals / scale)
        shared, squares = known @ known.T, (z**2) @ known.T
        noise = (panel.variances / scale**2 * known) @ known.T
        i, j = np.nonzero(np.tril(shared, -1))
        if not len(i):
            raise InputError(
                "no two gauges have a year in common, so there is no sample variogram: use method adaptive"
            )
        areas = np.sort(catchments.areas[rows[[i, j]]], axis=0) / 1e6
        distance = np.hypot(*(catchments.centroids[rows[i]] - catchments.centroids[rows[j]]).T) / 1000
        keys = np.floor(
            np.log10([np.maximum(distance, 0.1), *areas]).T
            * [_DISTANCE_BINS_A_DECADE, *2 * [_AREA_BINS_A_DECADE]]
        )
        bins = np.arange(len(i)) if cloud else np.unique(keys @ [1, 1e3, 1e6], return_inverse=True)[1]
        weights = shared[i, j] / shared.max()
        counts = np.bincount(bins, weights)
        means = sparse.csr_array((weights / counts[bins], (bins, np.arange(len(i)))))
        observed = (squares + squares.T - 2 * z @ z.T)[i, j] / (2 * shared[i, j])
        columns = {
            "distance_km": means @ distance,
            "smaller_km2": means @ areas[0],
            "larger_km2": means @ areas[1],
        }
        table = pd.DataFrame(columns | {"pairs": counts, "observed": means @ observed.clip(0)})

        pairs, a, b = PairSums.of(catchments), rows[i], rows[j]
        where = (
            np.tile(np.arange(len(i)), 3),
            np.concatenate([pair_index(a, a), pair_index(b, b), pair_index(a, b)]),
        )
        signs = sparse.csr_array(
            (np.repeat([0.5, 0.5, -1], len(i)), where), shape=(len(i), len(pairs.overlaps))
        )
        return cls(table, means @ signs, pairs, means @ ((noise + noise.T)[i, j] / (2 * shared[i, j])))

    @cached_property
    def _binned(self) -> PairSums:
        return self.pairs.combined(self.contrasts)

    def modelled(self, variogram: Regularised) -> Floats:
        errors = self.errors + variogram.values["error_variance"]
        if variogram.ghosh or len(self.table) > len(self.pairs.overlaps) / 3:
            return errors + self.contrasts @ variogram.of_pairs(self.pairs)
        return errors + variogram.of_pairs(self._binned)

    def fit(
        self, variogram: Callable[[Floats], Regularised], starts: Sequence[Floats], bounds: Floats
    ) -> Floats:
        """Weights n/γ² from the model, iterated: that is Cressie's criterion without its upward bias.

        The fixed point minimises Σ n (observed/γ + log γ).
        """
        counts, observed = self.table["pairs"].to_numpy(), self.table["observed"].to_numpy()

        def deviance(theta: Floats) -> float:
            modelled = np.maximum(self.modelled(variogram(theta)), 0) + 1e-6
            return float(counts @ (observed / modelled + np.log(modelled)) / counts.sum())

        results = [optimize.minimize(deviance, start, method="L-BFGS-B", bounds=bounds) for start in starts]
        return min(results, key=lambda result: result.fun).x
