"""A place for Numba's compiled kernels where there is no home folder, as in containers."""

import os
import sys

_WRITABLE_BY_OTHERS = 0o022


def ensure_cache() -> None:
    """Make sure that Numba has a folder to cache compiled functions in.

    Numba refuses to define a cached function, ours or pyflwdir's, unless it can write somewhere. If neither
    NUMBA_CACHE_DIR nor the user's cache folder is writable, Numba is pointed to a temporary folder.
    """
    if _make_writable(os.environ.get("NUMBA_CACHE_DIR", "")) or _make_writable(f"{_user_caches()}/numba"):
        return
    folder = _private_temporary_folder()
    os.environ["NUMBA_CACHE_DIR"] = folder
    if "numba" in sys.modules:
        sys.modules["numba"].config.CACHE_DIR = folder


def _user_caches() -> str:
    """The folder of this user's caches. It starts with ~ if the user has no home."""
    folder = None
    if sys.platform == "win32":
        folder = os.environ.get("LOCALAPPDATA")
    elif sys.platform == "darwin":
        folder = "~/Library/Caches"
    if not folder:
        folder = os.environ.get("XDG_CACHE_HOME")
    if not folder:
        folder = "~/.cache"
    return os.path.expanduser(folder)  # noqa: PTH111


def _private_temporary_folder() -> str:
    """A temporary folder that only this user can write to, since the cache holds executable code.

    A folder with a fixed name is preferred, so that later runs find the cache. If that folder is not private,
    a new one with a random name is made.
    """
    import tempfile

    user = os.getuid() if hasattr(os, "getuid") else 0
    folder = f"{tempfile.gettempdir()}/spde-hydro-kernels-{user}"
    if _make_writable(folder):
        status = os.lstat(folder)
        if status.st_uid == user and not status.st_mode & _WRITABLE_BY_OTHERS:
            return folder
    return tempfile.mkdtemp(prefix="spde-hydro-kernels-")


def _make_writable(folder: str) -> bool:
    """Make the folder if it is missing, and say whether it can be written to."""
    if not folder or folder.startswith("~"):  # a home that could not be found
        return False
    try:
        os.makedirs(folder, 0o700, exist_ok=True)  # noqa: PTH103
    except OSError:
        return False
    return os.access(folder, os.W_OK)
