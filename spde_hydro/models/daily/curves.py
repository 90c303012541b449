"""The duration curves of shapes, which go on below zero where a river is dry."""

import numpy as np
from scipy.special import ndtri

from spde_hydro.arrays import Floats
from spde_hydro.models.series.curves import falling
from spde_hydro.models.series.flows import EXCEEDED, duration_curves

_SCORES = ndtri(EXCEEDED / 100)
_MOVED = (50, 90)
"""The percentages exceeded at which days begin to move onto the curve, and from which they lie on it."""
_DRYING = 0.3
"""How far a dry river's curve falls below zero for each normal score: about as a flowing one's falls."""


def extended_curves(shapes: Floats, left_out: Floats) -> Floats:
    """Each gauge's curve over the whole period, of shape (gauges, `EXCEEDED`).

    It is the curve of its record, plus what the missing days do to the curve of its `left_out` prediction.
    """
    curves = _curves_through_zero(shapes)
    known = np.isfinite(shapes)
    ragged = np.flatnonzero(~known.all(axis=1))
    if len(ragged) > 0:
        predicted = left_out[ragged]
        curves[ragged] += duration_curves(predicted)
        curves[ragged] -= duration_curves(np.where(known[ragged], predicted, np.nan))
    return falling(curves)


def _curves_through_zero(shapes: Floats) -> Floats:
    """The shapes' duration curves, continued below zero for the share of the time that a river is dry.

    Past the share of the time that it flows, a curve falls by `_DRYING` for each normal score. So a river
    that is often dry is further below zero, and a mean of two curves is dry for a time between theirs.
    """
    flowing_share = (shapes > 0).sum(axis=1) / np.isfinite(shapes).sum(axis=1)
    scores_past_drying = np.maximum(_SCORES - ndtri(flowing_share)[:, None], 0)
    return duration_curves(shapes) - _DRYING * scores_past_drying


def with_low_flows_of(curves: Floats, shapes: Floats) -> Floats:
    """Move the drier days of kriged `shapes` (targets, days) onto the targets' `curves`, and none below zero.

    The days keep their order. The wetter half stays as it is: it has little bias, and a sharper flood on an
    uncertain day is a larger error.
    """
    kriged_curves = duration_curves(shapes)
    share_of_way = np.where(curves > 0, np.interp(EXCEEDED, _MOVED, [0, 1]), 1)
    moved_quantiles = np.sort(kriged_curves + share_of_way * (curves - kriged_curves), axis=1)
    kriged_quantiles = kriged_curves[:, ::-1]
    shifts = moved_quantiles - kriged_quantiles
    corrected = np.empty(shapes.shape)
    for row, days in enumerate(shapes):
        corrected[row] = days + np.interp(days, kriged_quantiles[row], shifts[row])
    corrected[shapes == 0] = 0  # all the gauges were dry
    return np.maximum(corrected, 0)
