"""Results that appear whole or not at all."""

import os
import re
import shutil
import socket
import tempfile
import time
import zlib
from collections.abc import Iterable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from spde_hydro.errors import InputError

# What GDAL and SQLite keep beside a file; it would describe the old one.
_SIDECARS = (".aux.xml", ".ovr", "-wal", "-shm")
_HOST = f"{zlib.crc32(socket.gethostname().encode()):08x}"
_UNFINISHED = re.compile(r"\.unfinished-(?:([0-9a-f]{8})-(\d+)-)?\w+")
"""The name of a temporary folder, with its host and process id if it has them."""
_DAY_SECONDS = 86_400


@contextmanager
def staged(folder: Path, outdated: Iterable[Path] = ()) -> Iterator[Path]:
    """Yield a temporary folder, whose files move into `folder` only if the enclosed work succeeds.

    On success, the files of `folder` that are listed in `outdated` are removed too. On failure, `folder`
    keeps its earlier files, and any folders that were created for this call are removed again.
    """
    folder = Path(folder)
    created = [path for path in (folder, *folder.parents) if not path.exists()]
    try:
        folder.mkdir(parents=True, exist_ok=True)
        _clear_unfinished(folder)
        # Inside the destination, so that every move stays on one file system.
        scratch = Path(tempfile.mkdtemp(prefix=f".unfinished-{_HOST}-{os.getpid()}-", dir=folder))
    except OSError as error:
        reason = "it is a file" if folder.is_file() else error.strerror
        raise InputError(f"cannot write in the folder {folder} ({reason}): choose another --out") from None
    try:
        (scratch / "new").mkdir()
        yield scratch / "new"
        _publish(scratch / "new", folder, scratch / "old", outdated)
    finally:
        shutil.rmtree(scratch, ignore_errors=True)
        with suppress(OSError):  # `rmdir` refuses a folder that holds results
            for path in created:
                path.rmdir()


@contextmanager
def staged_file(path: Path) -> Iterator[Path]:
    """Yield a temporary path, whose file replaces `path` only if the enclosed work succeeds."""
    path = Path(path)
    _check_replaceable(path)
    with staged(path.parent) as scratch:
        yield scratch / path.name


def _check_replaceable(path: Path) -> None:
    if path.is_dir():
        raise InputError(f"cannot write the file {path}, which is a folder: move it, or choose another --out")


def _clear_unfinished(folder: Path) -> None:
    """Remove the temporary folders that killed runs left in `folder`.

    A run moves the files that it replaces to its subfolder `old`. If it was killed before it put the new file
    in place, the old file is moved back.
    """
    for scratch in folder.glob(".unfinished-*"):
        with suppress(OSError):
            if not _is_abandoned(scratch):
                continue
            for set_aside in scratch.glob("old/**/*"):
                target = folder / set_aside.relative_to(scratch / "old")
                if set_aside.is_file() and not target.exists():
                    set_aside.replace(target)
            shutil.rmtree(scratch)


def _is_abandoned(scratch: Path) -> bool:
    """Whether `scratch` is a temporary folder that `staged` made, for a run that has ended.

    Such a folder has a name of a known form, and holds only the subfolders `new` and `old`. The name gives
    the host and the process id of the run. A folder whose name lacks them counts as abandoned.
    """
    import psutil

    name = _UNFINISHED.fullmatch(scratch.name)
    if name is None or scratch.is_symlink():
        return False
    if any(entry.name not in ("new", "old") for entry in scratch.iterdir()):
        return False
    host, process_id = name.groups()
    if host is None:
        return True
    if host == _HOST:
        return not psutil.pid_exists(int(process_id))
    # Another machine may still be at work.
    return time.time() - scratch.stat().st_mtime >= _DAY_SECONDS


def _publish(new: Path, folder: Path, backup: Path, outdated: Iterable[Path]) -> None:
    """Move the files of the folder `new` into `folder`: all of them, or none.

    The files that they replace, the `outdated` files, and the sidecar files that GDAL and SQLite keep beside
    either, are first moved to the folder `backup`.
    """
    targets = {path: folder / path.relative_to(new) for path in sorted(new.rglob("*")) if path.is_file()}
    for file, target in targets.items():
        _check_replaceable(target)
        with file.open("rb+") as opened:  # a network disk may only now find that it is full
            os.fsync(opened.fileno())
    superseded = set()
    for path in (*outdated, *targets.values()):
        superseded.add(path)
        superseded.update(path.with_name(path.name + ending) for ending in _SIDECARS)
    to_backup = [(path, backup / path.relative_to(folder)) for path in sorted(superseded) if path.is_file()]
    _move_all_or_none([*to_backup, *targets.items()])


def _move_all_or_none(moves: list[tuple[Path, Path]]) -> None:
    """Move each source to its target. If one move fails, those before it are undone."""
    for _, target in moves:
        target.parent.mkdir(parents=True, exist_ok=True)
    done = 0
    try:
        for source, target in moves:
            source.replace(target)
            done += 1
    except BaseException:
        for source, target in reversed(moves[:done]):
            target.replace(source)
        raise
