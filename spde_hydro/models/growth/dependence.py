"""How far gauges have their floods or droughts in the same years, and so share their sampling errors."""

from typing import NamedTuple

import numpy as np
from scipy.optimize import nnls
from scipy.special import ndtri

from spde_hydro.arrays import Floats
from spde_hydro.catchments.frequency import SHORTEST
from spde_hydro.models.estimate import rows_of
from spde_hydro.models.growth.sites import GrowthSites

_MOST_GAUGES = 1000
_CLASSES = 40
_LENGTHS = np.geomspace(2e3, 2e6, 41)
_HIGHEST_CORRELATION = 0.98


class Dependence(NamedTuple):
    """Two gauges' yearly normal scores have the correlation `everywhere + nearby * exp(-d / length)`."""

    everywhere: float
    nearby: float
    length: float

    @classmethod
    def of(cls, values: Floats, sites: GrowthSites) -> "Dependence":
        """Fit it to yearly `values` (gauges, years) with gaps, by least squares on classes of distance."""
        sample = slice(None, None, len(values) // _MOST_GAUGES + 1)
        correlations, common_years = _correlations(values[sample])
        is_used = np.triu(np.isfinite(correlations) & (common_years >= SHORTEST), 1)
        if not is_used.any():
            return cls(0.0, 0.0, float(_LENGTHS[0]))
        sites = rows_of(sites, sample)
        classes = _Correlogram.of(
            sites.distances(sites)[is_used], correlations[is_used], common_years[is_used]
        )
        fits = [classes.fit_at(float(length)) for length in _LENGTHS]
        return min(fits).dependence

    @property
    def of_close_gauges(self) -> float:
        """The correlation between the years of two gauges at no distance."""
        return self.everywhere + self.nearby

    def between(self, distances: Floats) -> Floats:
        """The correlation between the years of two different gauges at these distances."""
        return self.everywhere + self.nearby * np.exp(-distances / self.length)

    def of_errors(self, distances: Floats, values: Floats, power: float) -> Floats:
        """The correlation of the gauges' sampling errors, given their yearly `values`.

        It is a power of that of the years, in the years that they share.
        """
        known = np.isfinite(values).astype(float)
        common_years = known @ known.T
        root_years = np.sqrt(common_years.diagonal())
        correlations = self.between(distances) ** power * common_years / np.outer(root_years, root_years)
        np.fill_diagonal(correlations, 1)
        return correlations


class _CorrelogramFit(NamedTuple):
    """A dependence and its misfit, which comes first so that the least fit is the best."""

    misfit: float
    dependence: Dependence


class _Correlogram(NamedTuple):
    """For each class of distance: its pairs' mean distance and correlation, and all their common years."""

    distances: Floats
    correlations: Floats
    years: Floats

    @classmethod
    def of(cls, distances: Floats, correlations: Floats, common_years: Floats) -> "_Correlogram":
        """Average pairs of gauges in classes of distance, each pair weighted by its common years."""
        edges = np.geomspace(_LENGTHS[0], _LENGTHS[-1], _CLASSES)
        _, class_of_pair = np.unique(np.searchsorted(edges, distances), return_inverse=True)
        years = np.bincount(class_of_pair, common_years).astype(float)
        return cls(
            distances=np.bincount(class_of_pair, common_years * distances) / years,
            correlations=np.bincount(class_of_pair, common_years * correlations) / years,
            years=years,
        )

    def fit_at(self, length: float) -> _CorrelogramFit:
        """Fit the two parts of a dependence with this length. Neither is negative, and they sum below 1."""
        # Pairs are far from independent, so the many distant ones get less than their due.
        weights = self.years**0.25
        design = np.column_stack([np.ones(len(self.distances)), np.exp(-self.distances / length)])
        parts, _ = nnls(design * weights[:, None], self.correlations * weights)
        parts *= _HIGHEST_CORRELATION / max(parts.sum(), _HIGHEST_CORRELATION)
        misfit = float(np.linalg.norm((design @ parts - self.correlations) * weights))
        everywhere, nearby = parts.tolist()
        return _CorrelogramFit(misfit, Dependence(everywhere, nearby, length))


def _correlations(values: Floats) -> tuple[Floats, Floats]:
    """The correlation of each two gauges' normal scores in their common years, and the number of those."""
    from scipy.stats import rankdata  # slow to load, and every map imports this module

    known = np.isfinite(values).astype(float)
    ranks = rankdata(values, axis=1, nan_policy="omit")
    scores = np.nan_to_num(ndtri(ranks / (known.sum(axis=1, keepdims=True) + 1)))
    squares = scores**2 @ known.T
    with np.errstate(divide="ignore", invalid="ignore"):
        return scores @ scores.T / np.sqrt(squares * squares.T), known @ known.T
