"""Tables, layers and rasters, written so that spreadsheets and GIS read them as they were meant."""

import re
import sqlite3
from collections.abc import Callable, Iterable, Iterator, Mapping
from contextlib import closing, contextmanager
from pathlib import Path
from typing import Any, BinaryIO

import numpy as np
import pandas as pd
import pyarrow as pa
from geopandas import GeoDataFrame
from pyarrow import csv as arrow_csv
from pyogrio.errors import DataLayerError, DataSourceError

from spde_hydro.arrays import Floats
from spde_hydro.io.decimals import shortest_texts
from spde_hydro.io.paths import plainly_named
from spde_hydro.parallel import run_here

_LONG = 20_000
"""From so many rows on, Arrow's far quicker writer is used."""
_ROWS_AT_ONCE = 500_000
"""The text of no more rows is held in memory."""
_ROWS_IN_BLOCK = 16_000
"""One thread's task."""
_FORMULA = re.compile(r"(?![+-]\d+(\.\d+)?$)'*[=+\-@\t\r]")


def as_text(value: Any) -> Any:
    """With an apostrophe before text that a spreadsheet would run as a formula."""
    return f"'{value}" if isinstance(value, str) and _FORMULA.match(value) else value


def csv_text(table: pd.DataFrame) -> str:
    return _safe(table).to_csv(index=False, lineterminator="\n")


def _safe(table: pd.DataFrame) -> pd.DataFrame:
    safe = pd.DataFrame(table).copy(deep=False)
    for name, column in table.items():
        if not pd.api.types.is_numeric_dtype(column) and any(as_text(v) is not v for v in column.unique()):
            safe[name] = column.map(as_text)
        elif pd.api.types.is_datetime64_any_dtype(column):
            codes, times = pd.factorize(column)
            safe[name] = times.strftime("%Y-%m-%dT%H:%M:%S" + "Z" * (times.tz is not None))[codes]
    return safe.rename(columns=as_text)


def write_csv(table: pd.DataFrame | Iterable[pd.DataFrame], path: Path) -> None:
    """UTF-8, with floats at full precision and without the index. A long table may come in parts."""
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
    safe = _safe(table)
    if len(safe) <= _LONG or not _is_plain(safe):
        safe.to_csv(file, index=False, header=False, lineterminator="\n", encoding="utf-8")
        return
    for first in range(0, len(safe), _ROWS_AT_ONCE):
        rows = pa.Table.from_pandas(safe[first : first + _ROWS_AT_ONCE], preserve_index=False, nthreads=1)
        file.writelines(run_here(_block_text, rows.to_batches(_ROWS_IN_BLOCK)))


def _block_text(block: pa.RecordBatch) -> pa.Buffer:
    """The lines of some rows that need no quotes."""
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


def _is_plain(table: pd.DataFrame) -> bool:
    """Whether Arrow would write the same: no text needs quotes, and there is no True or False."""
    texts = (v for _, column in table.items() if column.dtype.kind not in "fiu" for v in column.unique())
    return all(isinstance(text, str) and not re.search('[",\r\n]', text) for text in (*table.columns, *texts))


def write_layer(
    frame: GeoDataFrame, path: Path, layer: str | None = None, unit: str | None = None, about: str = "Values"
) -> None:
    """Write a layer (default: named as the file) of a GeoPackage, keeping its other layers."""
    layer = layer or Path(path).stem
    try:
        with plainly_named(Path(path), writing=True) as plain:
            _to_file(frame, plain, layer, unit, about)
        with closing(sqlite3.connect(path)) as database:  # GDAL does not raise if it fails while closing
            is_whole = (
                database.execute("pragma quick_check").fetchone() == ("ok",)
                and database.execute(f'select count(*) from "{layer}"').fetchone() == (len(frame),)
                and database.execute(
                    "select 1 from sqlite_master where name like ?", [f"rtree_{layer}_%"]
                ).fetchone()
            )
    except (DataLayerError, DataSourceError, sqlite3.Error) as error:
        raise _unwritten(path, error) from None
    if not is_whole:
        raise _unwritten(path, "it does not read back")


def _unwritten(path: Path, reason: object) -> OSError:
    return OSError(
        f"could not write {Path(path).name} ({str(reason)[-120:]}): is the disk full? Nothing was replaced"
    )


def _to_file(frame: GeoDataFrame, path: Path, layer: str, unit: str | None, about: str) -> None:
    taken = {str(name).casefold() for name in frame.columns if name != frame.geometry.name}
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
            "FID": "feature_number" if "fid" in taken else "fid",
            "GEOMETRY_NAME": "feature_shape" if "geom" in taken else "geom",
        },
    )


def write_raster(
    path: Path,
    bands: Mapping[str, Floats],
    west: float,
    north: float,
    cell: float,
    crs: Any,
    unit: str,
    about: str = "",
) -> None:
    """A GeoTIFF of square cells. Each band has its north row first, and NaN where there is no value."""
    import rasterio
    from pyproj import CRS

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
