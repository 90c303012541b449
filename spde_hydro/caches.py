"""A place for Numba's compiled kernels where there is no home folder, as in containers."""

import os
import sys


def ensure_cache() -> None:
    """Numba refuses to define a cached kernel, ours or pyflwdir's, unless it can write somewhere."""
    home = {"win32": os.environ.get("LOCALAPPDATA"), "darwin": "~/Library/Caches"}.get(sys.platform)
    usual = os.path.expanduser(home or os.environ.get("XDG_CACHE_HOME") or "~/.cache")  # noqa: PTH111
    if _is_writable(os.environ.get("NUMBA_CACHE_DIR", "")) or _is_writable(f"{usual}/numba"):
        return
    import tempfile

    user = os.getuid() if hasattr(os, "getuid") else 0
    folder = f"{tempfile.gettempdir()}/spde-hydro-kernels-{user}"
    # The cache holds code, so it must be ours alone.
    if not _is_writable(folder) or (found := os.lstat(folder)).st_uid != user or found.st_mode & 0o022:
        folder = tempfile.mkdtemp(prefix="spde-hydro-kernels-")
    os.environ["NUMBA_CACHE_DIR"] = folder
    if numba := sys.modules.get("numba"):
        numba.config.CACHE_DIR = folder


def _is_writable(folder: str) -> bool:
    try:
        os.makedirs(folder if os.path.isabs(folder) or folder[:1] != "~" else "", 0o700, exist_ok=True)  # noqa: PTH103, PTH117
    except OSError:
        return False
    return os.access(folder, os.W_OK)
