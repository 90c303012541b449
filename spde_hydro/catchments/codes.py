"""The numbers that stand for a missing value, in tables and in rasters."""

import numpy as np

from spde_hydro.arrays import Bools

_ALWAYS = (
    -999.0, -999.9, -999.99, -9999.0, -9999.9, -9999.99, -99999.0, -999999.0, -32768.0, -32767.0, -(2.0**31),
)  # fmt: skip
_IF_APART = (
    -99.0, -99.9, -99.99, 999.9, 999.99, 9999.0, 9999.9, 99999.0, 999999.0, 32767.0, 65535.0, 2.0**31 - 1,
)  # fmt: skip


def stand_ins(values: np.ndarray) -> Bools:
    """Where the values are codes for a missing one. Those that could be true must be far from the rest."""
    is_bytes = values.dtype == np.uint8
    if not is_bytes and not ((values <= -99) | (values > 999)).any():
        return np.zeros(values.shape, dtype=bool)
    with np.errstate(over="ignore"):
        rounded = values.astype(np.float32)
    is_code = np.isin(rounded, np.array(_ALWAYS, np.float32)) | (abs(rounded) >= 1e20)
    is_doubtful = np.isin(rounded, np.array([255] if is_bytes else _IF_APART, np.float32))
    if not is_doubtful.any():
        return is_code
    rest = rounded[~is_code & ~is_doubtful & ~np.isnan(rounded)]
    reach = 9998.0
    if len(rest):
        reach = (2 if is_bytes else 3) * abs(rest).max()
    is_apart = abs(rounded) > reach
    if len(rest) > 4 and (rest >= 0).all():
        is_apart |= rounded < 0
    return is_code | (is_doubtful & is_apart)
