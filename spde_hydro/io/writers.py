"""Tables, layers and rasters, written so that spreadsheets and GIS read them as they were meant."""

import re
import sqlite3
from collections.abc import Callable, Iterable, Iterator, Mapping
from contextlib import closing, contextmanager
from pathlib import Path
from typing import BinaryIO

import numpy as np
import pandas as pd
import pyarrow as pa
from geopandas import GeoDataFrame
from pyarrow import csv as arrow_csv
from pyogrio.errors import DataLayerError, DataSourceError
from pyproj import CRS

from spde_hydro.arrays import Floats
from spde_hydro.io.decimals import shortest_texts
from spde_hydro.io.paths import plainly_named
from spde_hydro.parallel import run_here

_ROWS_FOR_ARROW = 20_000
"""Above so many rows, Arrow's far quicker writer is used."""
_ROWS_AT_ONCE = 500_000
"""The most rows whose text is held in memory."""
_ROWS_IN_BLOCK = 16_000
"""One thread's task."""
_FORMULA = re.compile(r"(?![+-]\d+(\.\d+)?$)'*[=+\-@\t\r]")


def _looks_like_formula(value: object) -> bool:
    return isinstance(value, str) and _FORMULA.match(value) is not None


def _escaped(value: object) -> object:
    """The value, with an apostrophe in front if a spreadsheet would run it as a formula."""
    return f"'{value}" if _looks_like_formula(value) else value


def csv_text(table: pd.DataFrame) -> str:
    """The table as CSV without its index, safe to open in a spreadsheet."""
    return _for_spreadsheets(table).to_csv(index=False, lineterminator="\n")


def _for_spreadsheets(table: pd.DataFrame) -> pd.DataFrame:
    """The table with text that looks like a formula escaped, and with its times in ISO 8601."""
    safe = pd.DataFrame(table).copy(deep=False)
    for name, column in table.items():
        if not pd.api.types.is_numeric_dtype(column) and any(map(_looks_like_formula, column.unique())):
            safe[name] = column.map(_escaped)
        elif pd.api.types.is_datetime64_any_dtype(column):
            codes, times = pd.factorize(column)
            time_format = "%Y-%m-%dT%H:%M:%S"
            if times.tz is not None:
                time_format += "Z"
            safe[name] = times.strftime(time_format)[codes]
    return safe.rename(columns=_escaped)


def write_csv(table: pd.DataFrame | Iterable[pd.DataFrame], path: Path) -> None:
    """Write UTF-8, with floats at full precision and without the index. A long table may come in parts."""
    parts = [table] if isinstance(table, pd.DataFrame) else table
    with csv_in_parts(path) as append:
        for part in parts:
            append(part)


@contextmanager
def csv_in_parts(path: Path) -> Iterator[Callable[[pd.DataFrame], None]]:
    """Yield a function that appends rows to a new CSV file. The first rows give the header."""
    with path.open("wb") as file:

        def append(part: pd.DataFrame) -> None:
            if file.tell() == 0:
                file.write(csv_text(part[:0]).encode())
            _write_rows(part, file)

        yield append


def _write_rows(table: pd.DataFrame, file: BinaryIO) -> None:
    """Append the table's rows to the file, without a header."""
    safe = _for_spreadsheets(table)
    if len(safe) <= _ROWS_FOR_ARROW or not _can_arrow_write(safe):
        safe.to_csv(file, index=False, header=False, lineterminator="\n", encoding="utf-8")
        return
    for first in range(0, len(safe), _ROWS_AT_ONCE):
        rows = pa.Table.from_pandas(safe[first : first + _ROWS_AT_ONCE], preserve_index=False, nthreads=1)
        file.writelines(run_here(_block_text, rows.to_batches(_ROWS_IN_BLOCK)))


def _block_text(block: pa.RecordBatch) -> pa.Buffer:
    """The CSV lines of some rows that need no quotes."""
    columns = []
    for column in block.columns:
        if column.type == pa.float64():
            columns.append(shortest_texts(column.to_numpy(zero_copy_only=False)))
        else:
            columns.append(column)
    text = pa.BufferOutputStream()
    options = arrow_csv.WriteOptions(include_header=False, quoting_style="none")
    arrow_csv.write_csv(pa.record_batch(columns, names=block.schema.names), text, options)
    return text.getvalue()


def _can_arrow_write(table: pd.DataFrame) -> bool:
    """Whether Arrow can write the table in place of pandas: all cells are numbers or plain text."""
    others = list(table.columns)
    for _, column in table.items():
        if column.dtype.kind not in "fiu":
            others.extend(column.unique())
    return all(isinstance(value, str) and not re.search('[",\r\n]', value) for value in others)


def write_layer(
    frame: GeoDataFrame, path: Path, layer: str | None = None, unit: str | None = None, about: str = "Values"
) -> None:
    """Write the frame as a layer of a GeoPackage, keeping its other layers, and check that it reads back.

    The layer is named after the file by default. With a `unit`, its description is "`about` in `unit`".
    """
    layer = layer or Path(path).stem
    try:
        with plainly_named(Path(path), writing=True) as plain:
            _write_with_gdal(frame, plain, layer, unit, about)
        is_whole = _reads_back(path, layer, len(frame))  # GDAL does not raise if it fails while closing
    except (DataLayerError, DataSourceError, sqlite3.Error) as error:
        raise _write_error(path, error) from None
    if not is_whole:
        raise _write_error(path, "it does not read back")


def _reads_back(path: Path, layer: str, row_count: int) -> bool:
    """Whether the GeoPackage is sound, and its layer has all its rows and a spatial index."""
    with closing(sqlite3.connect(path)) as database:
        if database.execute("pragma quick_check").fetchone() != ("ok",):
            return False
        if database.execute(f'select count(*) from "{layer}"').fetchone() != (row_count,):
            return False
        indexes = database.execute("select 1 from sqlite_master where name like ?", [f"rtree_{layer}_%"])
        return indexes.fetchone() is not None


def _write_error(path: Path, reason: object) -> OSError:
    return OSError(
        f"could not write {Path(path).name} ({str(reason)[-120:]}): is the disk full? Nothing was replaced"
    )


def _write_with_gdal(frame: GeoDataFrame, path: Path, layer: str, unit: str | None, about: str) -> None:
    """Write the frame as a layer of a GeoPackage.

    A GeoPackage calls its primary key `fid` and its geometry `geom`. If the frame has columns of those names,
    the key and the geometry are named otherwise, so that they do not clash.
    """
    column_names = {str(name).casefold() for name in frame.columns if name != frame.geometry.name}
    frame.to_file(
        path,
        layer=layer,
        driver="GPKG",
        engine="pyogrio",
        index=False,
        promote_to_multi=frame.geom_type.nunique() > 1,
        layer_metadata={"UNIT": unit, "DESCRIPTION": f"{about} in {unit}"} if unit else None,
        # Version 1.4, the default, makes GDAL before 3.7 warn.
        dataset_options=None if Path(path).exists() else {"VERSION": "1.2"},
        layer_options={
            "FID": "feature_number" if "fid" in column_names else "fid",
            "GEOMETRY_NAME": "feature_shape" if "geom" in column_names else "geom",
        },
    )


def write_raster(
    path: Path,
    bands: Mapping[str, Floats],
    west: float,
    north: float,
    cell: float,
    crs: CRS | str | int,
    unit: str,
    about: str = "",
) -> None:
    """Write a GeoTIFF of square cells. Each band has its north row first, and NaN for no value."""
    import rasterio

    values = np.stack(list(bands.values())).astype(np.float32)
    # GDAL does not raise if it fails while closing a file, so it writes to memory.
    with rasterio.MemoryFile() as memory:
        with memory.open(
            driver="GTiff",
            count=len(values),
            height=values.shape[1],
            width=values.shape[2],
            dtype="float32",
            nodata=np.nan,
            crs=CRS(crs).to_wkt(),
            transform=rasterio.Affine(cell, 0, west, 0, -cell, north),
            compress="deflate",
            predictor=3,
        ) as raster:
            raster.write(values)
            raster.descriptions = tuple(bands)
            raster.update_tags(DESCRIPTION=about)
            raster.units = (unit,) * len(values)
        Path(path).write_bytes(memory.read())
