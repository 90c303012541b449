"""The duration curves of shapes, which go on below zero where a river is dry."""

import numpy as np
from scipy.special import ndtri

from spde_hydro.arrays import Floats
from spde_hydro.models.series.curves import sorted_descending
from spde_hydro.models.series.flows import EXCEEDED, duration_curves

_SCORES = ndtri(EXCEEDED / 100)
_MOVED = (50, 90)
"""The percentages exceeded at which days begin to move onto the curve, and from which they lie on it."""
_DRYING = 0.3
"""How far a dry river's curve falls below zero for each normal score: about as a flowing one's falls."""


def extended_curves(shapes: Floats, left_out: Floats) -> Floats:
    """Each gauge's duration curve for the whole period, gaps included: shape (gauges, `EXCEEDED`).

    `left_out` are the gauge's `shapes` as the other gauges predict them. For a record with gaps, the curve of
    the record is corrected by the difference between two curves of that prediction: the one over all days,
    and the one over the recorded days.
    """
    curves = _curves_through_zero(shapes)
    known = np.isfinite(shapes)
    with_gaps = np.flatnonzero(~known.all(axis=1))
    if len(with_gaps) > 0:
        predicted = left_out[with_gaps]
        curves[with_gaps] += duration_curves(predicted)
        curves[with_gaps] -= duration_curves(np.where(known[with_gaps], predicted, np.nan))
    return sorted_descending(curves)


def _curves_through_zero(shapes: Floats) -> Floats:
    """The shapes' duration curves, continued below zero for the share of the time that a river is dry.

    Beyond the exceedance probability at which the river dries, the curve falls by `_DRYING` for each unit of
    that probability's normal score. A river that is often dry thus reaches further below zero, and the
    average of two curves crosses zero between the points at which those two do.
    """
    flowing_share = (shapes > 0).sum(axis=1) / np.isfinite(shapes).sum(axis=1)
    scores_past_drying = np.maximum(_SCORES - ndtri(flowing_share)[:, None], 0)
    return duration_curves(shapes) - _DRYING * scores_past_drying


def with_low_flows_of(curves: Floats, shapes: Floats) -> Floats:
    """Correct the low flows of kriged `shapes` (targets, days) by quantile mapping to duration `curves`.

    The days keep their rank order, and no result is below zero. The wetter half of the days is not moved,
    unless the curve is dry there: kriging has little bias on wet days, and raising a flood whose day is
    uncertain would increase the error.
    """
    kriged_curves = duration_curves(shapes)
    correction_weight = np.where(curves > 0, np.interp(EXCEEDED, _MOVED, [0, 1]), 1)
    moved_quantiles = np.sort(kriged_curves + correction_weight * (curves - kriged_curves), axis=1)
    kriged_quantiles = kriged_curves[:, ::-1]
    shifts = moved_quantiles - kriged_quantiles
    corrected = np.empty(shapes.shape)
    for row, days in enumerate(shapes):
        corrected[row] = days + np.interp(days, kriged_quantiles[row], shifts[row])
    corrected[shapes == 0] = 0  # all the gauges were dry
    return np.maximum(corrected, 0)
