"""What surrounds every workflow, and what it gives back."""

from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field
from pathlib import Path

import pandas as pd

from spde_hydro.catchments.gauges import Gauges
from spde_hydro.errors import noting_warnings
from spde_hydro.limits import refusing_what_does_not_fit
from spde_hydro.parallel import single_threaded_blas
from spde_hydro.text import Brief, counted


@dataclass(frozen=True, eq=False)
class Written(Brief):
    """What `run_map`, `run_predict`, `run_validate` or `run_series` wrote."""

    files: list[Path]
    """The paths of all the files, folder by folder."""
    scores: dict[Path, pd.DataFrame] = field(default_factory=dict)
    """The tables of a validation's scores, by the paths of their files."""
    remark: str = ""
    """Which method was chosen and why, if the choice was left to the data."""

    def first(self, *names: str) -> Path:
        """The path of the first file that has one of these names."""
        return next(path for path in self.files if path.name in names)

    def __repr__(self) -> str:
        return f"<Written: {counted(len(self.files), 'file')}>"


@contextmanager
def running() -> Iterator[list[str]]:
    """Run a workflow with single-threaded BLAS, and with a plain error if memory runs out.

    Yields a list to which the text of each warning is appended as it occurs.
    """
    with refusing_what_does_not_fit(), single_threaded_blas(), noting_warnings() as notes:
        yield notes


def period_folder(gauges: Gauges, period: float | None) -> str:
    """Name the subfolder for one return period's results; "" unless the gauges have several periods."""
    return f"return-period-{period:.10g}" if gauges.return_periods else ""


def files_in(staging: Path, subfolders: Iterable[Path], out: Path) -> list[Path]:
    """The paths that the files in these subfolders will have, once `staging` has been moved to `out`."""
    files = []
    for subfolder in subfolders:
        names = sorted(path.name for path in (staging / subfolder).iterdir() if path.is_file())
        files += [out / subfolder / name for name in names]
    return files
