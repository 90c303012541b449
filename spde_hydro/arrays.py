"""The kinds of array in signatures, and the way in for a user's numbers."""

import numpy as np
from numpy.typing import NDArray

Floats = NDArray[np.floating]
Ints = NDArray[np.integer]
Bools = NDArray[np.bool_]
Objects = NDArray[np.object_]
"""Shapely geometries, or ids as text."""


def floats(given: object) -> Floats:
    """Copy numbers of any form to an array of floats, with NaN where a masked array is masked."""
    return np.array(np.ma.filled(np.ma.asarray(given, dtype=float), np.nan))
