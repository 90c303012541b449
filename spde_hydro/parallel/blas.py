"""The number of threads that BLAS may use."""

import threading
from collections.abc import Callable
from contextlib import AbstractContextManager
from functools import cache

from threadpoolctl import ThreadpoolController


@cache
def thread_pools() -> ThreadpoolController:
    import scipy.linalg  # noqa: F401 - the controller sees only libraries that are loaded

    return ThreadpoolController()


class _BlasLimit:
    """A context manager that keeps BLAS to one thread, and that several threads may enter at once.

    BLAS has one setting for the whole process. So the first thread to enter sets the limit, and the last to
    leave restores the old setting.
    """

    def __init__(self) -> None:
        self._lock = threading.Lock()
        self._holders = 0
        self._restore: Callable[[], None] = lambda: None

    def __enter__(self) -> None:
        with self._lock:
            if self._holders == 0:
                self._restore = thread_pools().limit(limits=1, user_api="blas").restore_original_limits
            self._holders += 1

    def __exit__(self, *_: object) -> None:
        with self._lock:
            self._holders -= 1
            if self._holders == 0:
                self._restore()


_BLAS_LIMIT = _BlasLimit()


def single_threaded_blas() -> AbstractContextManager[None]:
    """Keep BLAS to one thread: NumPy's and SciPy's pools otherwise fight over small matrices."""
    return _BLAS_LIMIT
