"""The duration curves of shapes, which go on below zero where a river is dry."""

import numpy as np
from scipy.special import ndtri

from spde_hydro.arrays import Floats
from spde_hydro.models.series.flows import EXCEEDED, duration_curves

_SCORES = ndtri(EXCEEDED / 100)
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


def dried(roots: Floats, curves: Floats) -> Floats:
    """Shapes (targets, days) of zero or more, of which as many are zero as each target's curve says."""
    roots = np.maximum(roots, 0)
    for row in np.flatnonzero(curves[:, -1] < 0):
        flowing_percent = np.interp(0, -curves[row], EXCEEDED)
        threshold = np.quantile(roots[row], 1 - flowing_percent / 100)
        if threshold < roots[row].max():
            roots[row, roots[row] <= threshold] = 0
    return roots
