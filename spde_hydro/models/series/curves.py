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
    def total_scales(self) -> Floats:
        """The size of the errors of the shape and of the mean flow together."""
        return np.hypot(self.scales, self.level_sds)


@dataclass(frozen=True, eq=False)
class CurveErrors:
    """The leave-one-out errors of `count` gauges' duration curves, at each point of the curve.

    The curves hold roots, √(flow / mean flow). Each error is divided by its predicted scale.
    """

    bias: Floats
    spread: Floats
    """The root mean square of the errors in the shape alone."""
    count: int

    @classmethod
    def of(
        cls, predicted: RootCurves, observed: Floats, root_level_ratios: Floats | float = 1.0
    ) -> "CurveErrors":
        """Measure the bias and spread of the errors in the curves of gauges that were left out.

        `root_level_ratios` is √(observed mean flow / predicted mean flow). Multiplying by it makes the
        `observed` roots relative to the predicted mean flow. The bias includes this error of the mean flow,
        and is shrunk towards zero if the gauges are few. The spread is that of the shape alone. A gauge with
        any error that is not finite is ignored.
        """
        with np.errstate(divide="ignore", invalid="ignore"):
            errors = (observed * root_level_ratios - predicted.roots) / predicted.total_scales
            shape_errors = (observed - predicted.roots) / predicted.scales
        is_finite = np.isfinite(errors + shape_errors).all(axis=1)
        count = int(is_finite.sum())
        if not count:
            return cls(bias=np.zeros(len(EXCEEDED)), spread=np.full(len(EXCEEDED), _UNKNOWN_SPREAD), count=1)
        bias = np.median(errors[is_finite], axis=0) * count / (count + _HALF_TRUSTED)
        return cls(bias, np.sqrt((shape_errors[is_finite] ** 2).mean(axis=0)), count)

    def corrected(self, predicted: RootCurves) -> Floats:
        """The predicted roots without their bias, sorted so that each curve falls from left to right."""
        return sorted_descending(predicted.roots + self.bias * predicted.total_scales)

    def bounded(self, predicted: RootCurves, level: float) -> Bounded:
        """The curves of flow over mean flow, with an interval from Student's t."""
        roots = self.corrected(predicted)
        sds = np.hypot(self.spread * predicted.scales, predicted.level_sds)
        half_width = stdtrit(self.count, (1 + level) / 2) * sds
        return Bounded(
            mean=np.maximum(roots, 0) ** 2,
            lower=np.maximum(sorted_descending(roots - half_width), 0) ** 2,
            upper=np.maximum(sorted_descending(roots + half_width), 0) ** 2,
        )


def sorted_descending(curves: Floats) -> Floats:
    """Sort each row from its highest value to its lowest."""
    return -np.sort(-curves, axis=1)
