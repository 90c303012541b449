"""The duration curves of shapes, which go on below zero where a river is dry."""

import numpy as np
from scipy.special import ndtri

from spde_hydro.arrays import Floats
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
    curves = _through_zero(shapes)
    known = np.isfinite(shapes)
    ragged = np.flatnonzero(~known.all(axis=1))
    if len(ragged):
        predicted = left_out[ragged]
        curves[ragged] += duration_curves(predicted)
        curves[ragged] -= duration_curves(np.where(known[ragged], predicted, np.nan))
    return -np.sort(-curves, axis=1)


def _through_zero(shapes: Floats) -> Floats:
    """A river that is often dry is further below zero, so a mean of curves is dry for a time in between."""
    flowing_share = (shapes > 0).sum(axis=1) / np.isfinite(shapes).sum(axis=1)
    depth = np.maximum(_SCORES - ndtri(flowing_share)[:, None], 0)
    return duration_curves(shapes) - _DRYING * depth


def with_low_flows_of(curves: Floats, shapes: Floats) -> Floats:
    """Kriged shapes (targets, days), with their dry days moved onto the targets' curves, and none below zero.

    The days keep their order. The wetter half stays as it is: it has little bias, and a sharper flood on an
    uncertain day is a larger error.
    """
    kriged = duration_curves(shapes)
    weights = np.where(curves > 0, np.interp(EXCEEDED, _MOVED, [0, 1]), 1)
    moved = np.sort(kriged + weights * (curves - kriged), axis=1)
    ascending = kriged[:, ::-1]
    corrected = np.empty(shapes.shape)
    for row, days in enumerate(shapes):
        corrected[row] = days + np.interp(days, ascending[row], moved[row] - ascending[row])
    corrected[shapes == 0] = 0  # all the gauges were dry
    return np.maximum(corrected, 0)
