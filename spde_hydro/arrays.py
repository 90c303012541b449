"""The kinds of array in signatures, and the way in for a user's numbers."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

Floats = NDArray[np.floating[Any]]
Ints = NDArray[np.integer[Any]]
Bools = NDArray[np.bool_]
Objects = NDArray[np.object_]
"""Shapely geometries, or ids as text."""


def floats(given: Any) -> Floats:
    """A copy, with NaN where a masked array is masked."""
    return np.array(np.ma.filled(np.ma.asarray(given, dtype=float), np.nan))
