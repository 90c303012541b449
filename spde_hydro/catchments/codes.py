"""The numbers that stand for a missing value, in tables and in rasters."""

import numpy as np

from spde_hydro.arrays import Bools

_SURE_CODES = (
    -999.0, -999.9, -999.99, -9999.0, -9999.9, -9999.99, -99999.0, -999999.0, -32768.0, -32767.0, -(2.0**31),
)  # fmt: skip
_DOUBTFUL_CODES = (
    -99.0, -99.9, -99.99, 999.9, 999.99, 9999.0, 9999.9, 99999.0, 999999.0, 32767.0, 65535.0, 2.0**31 - 1,
)  # fmt: skip
"""These could be true values, so they are codes only if they lie apart from the rest."""
_HUGE = 1e20
"""A value of at least this size is a code."""


def is_missing_code(values: np.ndarray) -> Bools:
    """Where the values are placeholders for a missing value, such as -9999.

    Some numbers, and any huge one, are always placeholders. Doubtful ones such as 9999 or -99, or 255 in
    bytes, could be real. They count only if they are several times as large as all the other values, or are
    negative among five or more values that are not.
    """
    is_bytes = values.dtype == np.uint8
    # A shortcut: except in bytes, no code lies between -99 and 999.
    if not is_bytes and not ((values <= -99) | (values > 999)).any():
        return np.zeros(values.shape, dtype=bool)
    # A code may have been stored in single precision.
    with np.errstate(over="ignore"):
        rounded = values.astype(np.float32)
    is_code = np.isin(rounded, np.array(_SURE_CODES, np.float32)) | (abs(rounded) >= _HUGE)
    is_doubtful = np.isin(rounded, np.array([255] if is_bytes else _DOUBTFUL_CODES, np.float32))
    if not is_doubtful.any():
        return is_code

    true_values = rounded[~is_code & ~is_doubtful & ~np.isnan(rounded)]
    if not len(true_values):
        largest_plausible = 9998.0  # with nothing to compare with, only 9999 and above are codes
    elif is_bytes:
        largest_plausible = 2 * abs(true_values).max()
    else:
        largest_plausible = 3 * abs(true_values).max()
    is_apart = abs(rounded) > largest_plausible
    if len(true_values) > 4 and (true_values >= 0).all():
        is_apart |= rounded < 0
    return is_code | (is_doubtful & is_apart)
