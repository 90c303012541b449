"""The one opener: any source of a table, by what it is and not by its file's extension."""

import os
from pathlib import Path
from typing import TYPE_CHECKING, NamedTuple, cast

import pandas as pd

from spde_hydro.errors import InputError
from spde_hydro.io.opening.cells import TextCells, read_text, read_workbook
from spde_hydro.io.opening.frames import of_parquet, table_of_frame
from spde_hydro.io.opening.headers import below_header
from spde_hydro.io.opening.spelling import Spelling
from spde_hydro.io.opening.tables import Table
from spde_hydro.io.paths import PathOrFrame, RecordsSource

if TYPE_CHECKING:
    import xarray


class Dataset(NamedTuple):
    """Arrays with named dimensions: a NetCDF file's, or those of an xarray object."""

    name: str
    spelling: Spelling
    arrays: "xarray.Dataset"


Opened = Table | TextCells | Dataset


def open_source(source: RecordsSource, spelling: Spelling) -> Opened:
    """Open a frame, an xarray object or a file. A file's first bytes tell its format."""
    if isinstance(source, pd.DataFrame | pd.Series):
        return table_of_frame(source, spelling)
    if type(source).__module__.startswith("xarray."):  # xarray is slow to import
        return _of_xarray(cast("xarray.Dataset | xarray.DataArray", source), spelling)
    if not isinstance(source, str | os.PathLike):
        raise InputError(f"expected a table's path or a DataFrame, not {type(source).__name__}")

    path = Path(source)
    if not path.is_file():
        raise InputError(f"{path} is not a file")
    with path.open("rb") as file:
        signature = file.read(4)
    match signature:
        case b"PAR1":
            return of_parquet(path, spelling)
        case b"PK\x03\x04":
            return read_workbook(path, spelling)
        case b"\x89HDF":
            return _open_netcdf(path, spelling, "h5netcdf")
        case b"CDF\x01" | b"CDF\x02":
            return _open_netcdf(path, spelling, "scipy")
        case b"CDF\x05":
            raise InputError(f"{path} is in NetCDF's variant CDF-5: convert it, as with nccopy -k nc4")
        case b"\xd0\xcf\x11\xe0":
            raise InputError(f"{path} is in Excel's old format: save it as .xlsx or CSV")
    return read_text(path, spelling)


def _of_xarray(arrays: "xarray.Dataset | xarray.DataArray", spelling: Spelling) -> Dataset:
    import xarray

    if isinstance(arrays, xarray.DataArray):
        arrays = arrays.to_dataset(name=arrays.name or "value")
    return Dataset("the dataset", spelling, arrays)


def _open_netcdf(path: Path, spelling: Spelling, engine: str) -> Dataset:
    import xarray

    try:
        arrays = xarray.open_dataset(
            path, engine=engine, decode_times=False, decode_timedelta=False, cache=False
        )
    except (OSError, ValueError, TypeError, LookupError, RuntimeError) as error:
        raise InputError(f"{path} is damaged, or is no NetCDF file ({error}): copy it again") from None
    return Dataset(str(path), spelling, arrays)


def read_table(source: PathOrFrame, spelling: Spelling) -> Table:
    """Read all the rows of a table that is no record of flow, such as one of attributes."""
    opened = open_source(source, spelling)
    if isinstance(opened, Dataset):
        raise InputError(f"{opened.name} has NetCDF's arrays, which are read only as records: give a table")
    if isinstance(opened, TextCells):
        opened = below_header(opened)
    return opened.whole()
