"""The C library's allocator on a Dask worker."""

import ctypes
import os
import platform
from functools import cache

# The parameters of glibc's `mallopt`.
_TRIM_THRESHOLD = -1
_TOP_PAD = -2
_MMAP_THRESHOLD = -3

_MEGABYTE = 2**20


@cache
def reuse_freed_memory() -> None:
    """Let this process keep a little freed memory, if it was told to hand all back at once.

    Dask tells its workers that. glibc then gets each array of over 128 kB anew from the system, and faulting
    those pages in takes as long as a tile's own work.
    """
    if "MALLOC_TRIM_THRESHOLD_" not in os.environ or platform.libc_ver()[0] != "glibc":
        return
    mallopt = ctypes.CDLL(None).mallopt
    mallopt(_MMAP_THRESHOLD, 32 * _MEGABYTE)
    mallopt(_TRIM_THRESHOLD, 128 * _MEGABYTE)
    mallopt(_TOP_PAD, 64 * _MEGABYTE)
