"""Results that appear whole or not at all."""

import shutil
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from spde_hydro.errors import InputError

# What GDAL and SQLite keep beside a file; it would describe the old one.
_SIDECARS = (".aux.xml", ".ovr", "-wal", "-shm")


@contextmanager
def staged(folder: Path) -> Iterator[Path]:
    """Yield a temporary folder, whose files move into `folder` only if the enclosed work succeeds."""
    folder = Path(folder)
    created = [path for path in (folder, *folder.parents) if not path.exists()]
    try:
        folder.mkdir(parents=True, exist_ok=True)
        # Inside the destination, so that every move stays on one file system.
        scratch = Path(tempfile.mkdtemp(prefix=".unfinished-", dir=folder))
    except OSError as error:
        reason = "it is a file" if folder.is_file() else error.strerror
        raise InputError(f"cannot write in the folder {folder} ({reason}): choose another --out") from None
    try:
        (scratch / "new").mkdir()
        yield scratch / "new"
        _publish(scratch / "new", folder, scratch)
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


def _publish(new: Path, folder: Path, attic: Path) -> None:
    """Move every file, or put the earlier ones back if one move fails."""
    moves: list[tuple[Path, Path]] = []
    for file in sorted(path for path in new.rglob("*") if path.is_file()):
        target = folder / file.relative_to(new)
        _check_replaceable(target)
        target.parent.mkdir(parents=True, exist_ok=True)
        for old in (target, *(target.with_name(target.name + ending) for ending in _SIDECARS)):
            if old.is_file() and not (old != target and (new / old.relative_to(folder)).exists()):
                moves.append((old, attic / str(len(moves))))
        moves.append((file, target))
    done = 0
    try:
        for source, target in moves:
            source.replace(target)
            done += 1
    except BaseException:
        for source, target in reversed(moves[:done]):
            target.replace(source)
        raise
