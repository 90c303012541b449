"""How far gauges have their floods or droughts in the same years, and so share their sampling errors."""

from typing import NamedTuple

import numpy as np
from scipy.optimize import nnls
from scipy.special import ndtri

from spde_hydro.arrays import Floats
from spde_hydro.catchments.frequency import SHORTEST
from spde_hydro.models.growth.sites import GrowthSites

_MOST_GAUGES = 1000
_CLASSES = 40
_LENGTHS = np.geomspace(2e3, 2e6, 41)
_HIGHEST = 0.98


class Dependence(NamedTuple):
    """Two gauges' yearly normal scores have the correlation `everywhere + nearby * exp(-d / length)`."""

    everywhere: float
    nearby: float
    length: float

    @classmethod
    def of(cls, values: Floats, sites: GrowthSites) -> "Dependence":
        """By least squares on classes of distance, from yearly `values` (gauges, years) with gaps."""
        rows = np.arange(0, len(values), len(values) // _MOST_GAUGES + 1)
        correlations, common_years = _correlations(values[rows])
        is_used = np.triu(np.isfinite(correlations) & (common_years >= SHORTEST), 1)
        if not is_used.any():
            return cls(0.0, 0.0, float(_LENGTHS[0]))
        distances = sites.take(rows).distances(sites.take(rows))[is_used]
        labels = np.searchsorted(np.geomspace(_LENGTHS[0], _LENGTHS[-1], _CLASSES), distances)
        labels = np.unique(labels, return_inverse=True)[1]
        years = np.bincount(labels, common_years[is_used])
        distance = np.bincount(labels, common_years[is_used] * distances) / years
        correlation = np.bincount(labels, (common_years * correlations)[is_used]) / years

        # Pairs are far from independent, so the many distant ones get less than their due.
        weights = years**0.25
        fits = []
        for length in _LENGTHS:
            design = np.column_stack([np.ones(len(distance)), np.exp(-distance / length)])
            parts = nnls(design * weights[:, None], correlation * weights)[0]
            parts *= _HIGHEST / max(parts.sum(), _HIGHEST)
            misfit = np.linalg.norm((design @ parts - correlation) * weights)
            fits.append((misfit, cls(float(parts[0]), float(parts[1]), float(length))))
        return min(fits)[1]

    def between(self, distances: Floats) -> Floats:
        """For different gauges."""
        return self.everywhere + self.nearby * np.exp(-distances / self.length)

    def of_errors(self, distances: Floats, values: Floats, power: float) -> Floats:
        """The correlation of the gauges' sampling errors, given their yearly `values`.

        It is a power of that of the years, in the years that they share.
        """
        known = np.isfinite(values).astype(float)
        common_years = known @ known.T
        lengths = np.sqrt(common_years.diagonal())
        correlations = self.between(distances) ** power * common_years / np.outer(lengths, lengths)
        np.fill_diagonal(correlations, 1)
        return correlations


def _correlations(values: Floats) -> tuple[Floats, Floats]:
    """Of each pair's normal scores in their common years, and the number of those years."""
    from scipy.stats import rankdata  # slow to load, and every map imports this module

    known = np.isfinite(values).astype(float)
    ranks = rankdata(values, axis=1, nan_policy="omit")
    scores = np.nan_to_num(ndtri(ranks / (known.sum(axis=1, keepdims=True) + 1)))
    squares = scores**2 @ known.T
    with np.errstate(divide="ignore", invalid="ignore"):
        return scores @ scores.T / np.sqrt(squares * squares.T), known @ known.T
