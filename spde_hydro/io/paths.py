"""Paths that pyogrio would take for an address or an archive's member, as it does with `!` and `;`."""

import shutil
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from pyogrio.util import vsi_path


@contextmanager
def plainly_named(path: Path, writing: bool = False) -> Iterator[Path]:
    """The path itself, or else that of a copy with its sidecars. A copy that is written is moved back."""
    path = path.resolve()
    if vsi_path(str(path.with_suffix(".x"))) == str(path.with_suffix(".x")):
        yield path
        return
    with tempfile.TemporaryDirectory() as folder:
        for own in path.parent.iterdir():
            if own.stem == path.stem:
                (shutil.copytree if own.is_dir() else shutil.copyfile)(own, Path(folder, f"copy{own.suffix}"))
        yield (plain := Path(folder, f"copy{path.suffix}"))
        if writing:
            shutil.copyfile(plain, path)
