"""The kinds of source that readers take, and a way round the paths that pyogrio misreads."""

import os
import shutil
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import TYPE_CHECKING, TypeAlias

import pandas as pd

if TYPE_CHECKING:
    import xarray
    from pyproj import CRS

PathOrFrame: TypeAlias = str | os.PathLike[str] | pd.DataFrame | pd.Series
"""A file, or a table in memory. A GeoDataFrame and a GeoSeries are such tables too."""
RecordsSource: TypeAlias = "PathOrFrame | xarray.Dataset | xarray.DataArray"
"""One file, folder, table or xarray object with records of flow."""
RecordsSources: TypeAlias = "RecordsSource | list[RecordsSource] | tuple[RecordsSource, ...]"
"""One source of records, or several."""
GivenCrs: TypeAlias = "str | int | CRS | None"
"""The CRS that a user gives for a file, such as `EPSG:25833` or 25833; or None."""


@contextmanager
def plainly_named(path: Path, writing: bool = False) -> Iterator[Path]:
    """Yield a path by which pyogrio can open the file: its own, or that of a temporary copy.

    pyogrio misreads a path with `!` or `;` as a URL or as a member of an archive. Such a file is copied to a
    plain name, along with the files that share its stem (a shapefile's .dbf, for one). With `writing`, the
    copy replaces the original afterwards.
    """
    from pyogrio.util import vsi_path  # it loads GDAL, which the readers of tables do not need

    path = path.resolve()
    without_format = str(path.with_suffix(".x"))
    if vsi_path(without_format) == without_format:
        yield path
        return
    with tempfile.TemporaryDirectory() as folder:
        for sibling in path.parent.iterdir():
            if sibling.stem != path.stem:
                continue
            copy = Path(folder, f"copy{sibling.suffix}")
            if sibling.is_dir():
                shutil.copytree(sibling, copy)
            else:
                shutil.copyfile(sibling, copy)
        plain = Path(folder, f"copy{path.suffix}")
        yield plain
        if writing:
            shutil.copyfile(plain, path)
