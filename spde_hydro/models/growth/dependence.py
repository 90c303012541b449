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
        """Fit the correlation function to yearly `values` (gauges, years), which may have gaps.

        The pairs of gauges are binned by distance. Each of `_LENGTHS` is fitted to the bins by least squares,
        and the best fit is kept. If no pair has enough common years, the gauges are taken as independent.
        """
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
        """The correlation (gauges, gauges) between the sampling errors of records with these `values`.

        It is ρ^power n_ij / √(n_i n_j). ρ is the correlation between the two gauges' years, n_ij is the
        number of their common years, and n_i and n_j are the lengths of their records.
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
        """Fit the correlation `everywhere + nearby * exp(-d / length)` at this fixed length.

        The two coefficients come from non-negative least squares, and are scaled down if needed to sum below
        1.
        """
        # Pairs are not independent, so a class's weight grows more slowly than its number of common years.
        weights = self.years**0.25
        design = np.column_stack([np.ones(len(self.distances)), np.exp(-self.distances / length)])
        coefficients, _ = nnls(design * weights[:, None], self.correlations * weights)
        coefficients *= _HIGHEST_CORRELATION / max(coefficients.sum(), _HIGHEST_CORRELATION)
        misfit = float(np.linalg.norm((design @ coefficients - self.correlations) * weights))
        everywhere, nearby = coefficients.tolist()
        return _CorrelogramFit(misfit, Dependence(everywhere, nearby, length))


def _correlations(values: Floats) -> tuple[Floats, Floats]:
    """Two matrices (gauges, gauges): each pair's correlation, and its number of common years.

    The correlation is between the normal scores of the two gauges' yearly `values`, in their common years.
    """
    from scipy.stats import rankdata  # slow to load, and every map imports this module

    known = np.isfinite(values).astype(float)
    ranks = rankdata(values, axis=1, nan_policy="omit")
    scores = np.nan_to_num(ndtri(ranks / (known.sum(axis=1, keepdims=True) + 1)))
    squares = scores**2 @ known.T
    with np.errstate(divide="ignore", invalid="ignore"):
        return scores @ scores.T / np.sqrt(squares * squares.T), known @ known.T
