"""The intervals of single days, from the errors that gauges show when they are left out."""

from dataclasses import dataclass

import numpy as np
from scipy.special import ndtr, ndtri, stdtrit

from spde_hydro.arrays import Bools, Floats
from spde_hydro.models.series.flows import Bounded

_CUTS = np.array([0.02, 0.06, 0.12, 0.2, 0.35, 0.5, 0.65, 0.8, 0.88, 0.94, 0.98])
"""The quantiles of the predicted shape at which the errors are cut into classes."""
_LEAST_IN_CLASS = 200
_SCORES = np.linspace(-4, 4, 81)
"""The normal scores of the errors' quantiles. Stored fits have a value for each."""
_MOST_ERRORS = 2_000_000


@dataclass(frozen=True, eq=False)
class DayErrors:
    """The distribution of the leave-one-out errors of single days.

    The errors are those of the roots, √(flow / mapped mean flow), and each is divided by its predicted scale.
    They are grouped into classes by the predicted root, so that dry and wet days have their own
    distributions.
    """

    roots: Floats
    """The mean of each class, ascending."""
    quantiles: Floats
    """Shape (classes, scores)."""
    sizes: Floats
    """The root mean square in each class."""
    gauge_count: int

    @classmethod
    def of(cls, predicted: Floats, scales: Floats, observed: Floats) -> "DayErrors":
        """Measure the errors of roots (gauges, days). Without any, they are taken as standard normal."""
        is_usable = np.isfinite(observed) & (scales > 0)
        if not is_usable.any():
            return cls(roots=np.ones(1), quantiles=_SCORES[None], sizes=np.ones(1), gauge_count=1)
        stride = is_usable.sum() // _MOST_ERRORS + 1
        roots = predicted[is_usable][::stride]
        errors = (observed[is_usable][::stride] - roots) / scales[is_usable][::stride]
        classes = _classes(roots)
        return cls(
            roots=np.array([roots[members].mean() for members in classes]),
            quantiles=np.array([np.quantile(errors[members], ndtr(_SCORES)) for members in classes]),
            sizes=np.array([np.sqrt(np.mean(errors[members] ** 2)) for members in classes]),
            gauge_count=int(is_usable.any(axis=1).sum()),
        )

    def bounded(self, roots: Floats, scales: Floats, level: float) -> Bounded:
        """Turn predicted `roots` into flow over mean flow, with an interval of the probability `level`.

        The interval comes from the errors' quantiles, and always contains the prediction. One gauge's errors
        are correlated in time, so a few gauges say little about the tails. The quantiles are therefore
        widened by the ratio of Student's t to the normal, with one degree of freedom for each gauge.
        """
        tail = (1 + level) / 2
        score = ndtri(tail)
        widening = stdtrit(self.gauge_count, tail) / score
        low_errors = widening * self._quantiles_at(-score).clip(None, 0)
        high_errors = widening * self._quantiles_at(score).clip(0)
        lower = roots + scales * np.interp(roots, self.roots, low_errors)
        upper = roots + scales * np.interp(roots, self.roots, high_errors)
        return Bounded(roots**2, np.maximum(lower, 0) ** 2, upper**2)

    def sd(self, roots: Floats, scales: Floats) -> Floats:
        """The sd of flow over mean flow. The square of a normal root r of variance v has √(4r²v + 2v²)."""
        variance = (scales * np.interp(roots, self.roots, self.sizes)) ** 2
        return np.sqrt(variance * (4 * roots**2 + 2 * variance))

    def _quantiles_at(self, score: float) -> Floats:
        """Each class's error at the quantile that has this normal score."""
        return np.array([np.interp(score, _SCORES, quantiles) for quantiles in self.quantiles])


def _classes(roots: Floats) -> list[Bools]:
    """Group the values into classes by their quantiles, and return a mask for each, from low to high.

    The usual cuts make small classes in the tails. If there are too few values for those, the classes are of
    equal size instead.
    """
    cuts = _CUTS
    if len(roots) * _CUTS[0] < _LEAST_IN_CLASS:
        class_count = min(len(roots) // _LEAST_IN_CLASS, len(_CUTS))
        cuts = np.linspace(0, 1, max(class_count, 1) + 1)[1:-1]
    labels = np.searchsorted(np.quantile(roots, cuts), roots)
    return [labels == label for label in np.unique(labels)]
