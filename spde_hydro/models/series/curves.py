"""Duration curves, corrected and bounded by the errors that gauges show when they are left out."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy.special import stdtrit

from spde_hydro.arrays import Floats
from spde_hydro.models.series.flows import EXCEEDED, Bounded

_HALF_TRUSTED = 15
"""The median error of so many gauges is taken to be half bias and half chance."""
_UNKNOWN_SPREAD = 1.0


class RootCurves(NamedTuple):
    """Predicted curves of √(flow / mean flow), of shape (targets, `EXCEEDED`). Below zero a river is dry."""

    roots: Floats
    scales: Floats
    """The size of the errors of their shape, up to a factor that is the same for all targets."""
    level_sds: Floats
    """What an error of the mean flow adds to that."""

    @property
    def whole_scales(self) -> Floats:
        """The size of the errors of the shape and of the mean flow together."""
        return np.hypot(self.scales, self.level_sds)


@dataclass(frozen=True, eq=False)
class CurveErrors:
    """The bias and spread of `count` gauges' errors over their scales, at each point of the curve."""

    bias: Floats
    spread: Floats
    """The root mean square of the errors in the shape alone."""
    count: int

    @classmethod
    def of(cls, predicted: RootCurves, observed: Floats, level_errors: Floats | float = 1.0) -> "CurveErrors":
        """Measure the errors of gauges that were left out. Those with no finite error do not count.

        The `observed` roots times the `level_errors` are relative to the predicted mean flow.
        """
        with np.errstate(divide="ignore", invalid="ignore"):
            errors = (observed * level_errors - predicted.roots) / predicted.whole_scales
            shape_errors = (observed - predicted.roots) / predicted.scales
        is_finite = np.isfinite(errors + shape_errors).all(axis=1)
        count = int(is_finite.sum())
        if not count:
            return cls(np.zeros(len(EXCEEDED)), np.full(len(EXCEEDED), _UNKNOWN_SPREAD), 1)
        bias = np.median(errors[is_finite], axis=0) * count / (count + _HALF_TRUSTED)
        return cls(bias, np.sqrt((shape_errors[is_finite] ** 2).mean(axis=0)), count)

    def corrected(self, predicted: RootCurves) -> Floats:
        """The predicted roots without their bias, sorted so that each curve falls from left to right."""
        return falling(predicted.roots + self.bias * predicted.whole_scales)

    def bounded(self, predicted: RootCurves, level: float) -> Bounded:
        """The curves of flow over mean flow, with an interval from Student's t."""
        roots = self.corrected(predicted)
        sds = np.hypot(self.spread * predicted.scales, predicted.level_sds)
        half_width = stdtrit(self.count, (1 + level) / 2) * sds
        return Bounded(
            mean=np.maximum(roots, 0) ** 2,
            lower=np.maximum(falling(roots - half_width), 0) ** 2,
            upper=np.maximum(falling(roots + half_width), 0) ** 2,
        )


def falling(curves: Floats) -> Floats:
    """Sort each row from its highest value to its lowest."""
    return -np.sort(-curves, axis=1)
