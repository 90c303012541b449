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
    """Make glibc's allocator keep some freed memory for reuse, on a Dask worker.

    Dask sets MALLOC_TRIM_THRESHOLD_ for its workers, so that they return freed memory to the system at once.
    glibc then maps each array of over 128 kB anew, and the page faults take as long as the task's own work. A
    process without that variable, or without glibc, is left alone.
    """
    if "MALLOC_TRIM_THRESHOLD_" not in os.environ or platform.libc_ver()[0] != "glibc":
        return
    mallopt = ctypes.CDLL(None).mallopt
    mallopt(_MMAP_THRESHOLD, 32 * _MEGABYTE)
    mallopt(_TRIM_THRESHOLD, 128 * _MEGABYTE)
    mallopt(_TOP_PAD, 64 * _MEGABYTE)
