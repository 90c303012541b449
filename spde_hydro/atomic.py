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
_DAY = 86_400


@contextmanager
def staged(folder: Path, outdated: Iterable[Path] = ()) -> Iterator[Path]:
    """Yield a temporary folder, whose files move into `folder` only if the enclosed work succeeds.

    The `outdated` files in `folder` then go too.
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
        with suppress(OSError):  # they stay unless they are empty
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
    """What killed runs left. An earlier result that one had just set aside is put back."""
    import psutil

    for left in folder.glob(".unfinished-*"):
        with suppress(OSError):
            name = _UNFINISHED.fullmatch(left.name)
            if not name or left.is_symlink() or not {own.name for own in left.iterdir()} <= {"new", "old"}:
                continue
            if name[1] == _HOST and psutil.pid_exists(int(name[2])):
                continue
            if name[1] not in (None, _HOST) and time.time() - left.stat().st_mtime < _DAY:
                continue  # another machine may still be at work
            for old in left.glob("old/**/*"):
                if old.is_file() and not (target := folder / old.relative_to(left / "old")).exists():
                    old.replace(target)
            shutil.rmtree(left)


def _publish(new: Path, folder: Path, attic: Path, outdated: Iterable[Path]) -> None:
    """Move every file, or put the earlier ones back if one move fails."""
    files = {path: folder / path.relative_to(new) for path in sorted(new.rglob("*")) if path.is_file()}
    for file, target in files.items():
        _check_replaceable(target)
        with file.open("rb+") as opened:  # a network disk may only now find that it is full
            os.fsync(opened.fileno())
    gone = {
        own.with_name(own.name + ending)
        for own in (*outdated, *files.values())
        for ending in ("", *_SIDECARS)
    }
    moves = [(old, attic / old.relative_to(folder)) for old in sorted(gone) if old.is_file()] + list(
        files.items()
    )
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
