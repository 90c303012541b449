"""A command's files in their folder: never over an input, and in place of its earlier ones."""

import os
import shutil
import sqlite3
import zipfile
from collections.abc import Iterable, Iterator
from contextlib import closing, contextmanager, suppress
from pathlib import Path

from spde_hydro.atomic import staged, staged_file
from spde_hydro.errors import InputError, warn
from spde_hydro.io.polygons import file_and_layer
from spde_hydro.io.series_netcdf import is_series_netcdf

STYLE_OWNER = "spde-hydro"
_PREDICTED = ("runoff.gpkg", "annual.csv", "runoff.tif")
_FLOWS = ("series.csv", "series.nc", "duration.csv")
FILES = {
    "map": (*_PREDICTED, "gauges.csv", "tiles.csv", "fit.spde", "report.html", "karst.csv"),
    "predict": _PREDICTED,
    "validate": ("predictions.csv", "scores.csv", "tile_scores.csv", "report.html"),
    "site": ("sites.gpkg", "sites.csv"),
    "series": (
        *_FLOWS,
        "scores.csv",
        "gaps.csv",
        "variograms.csv",
        "variograms.png",
        "fit.spde",
        "report.html",
    ),
    "predict series": _FLOWS,
}
_BY_PERIOD = ("return-period-[0-9]*",)
_BY_MONTH_AND_PERIOD = ("month-[01][0-9]", *_BY_PERIOD, "month-[01][0-9]/return-period-[0-9]*")
_SUBFOLDERS = {"map": _BY_MONTH_AND_PERIOD, "validate": _BY_MONTH_AND_PERIOD, "predict": _BY_PERIOD}
_STARTS = {
    "annual.csv": b"id,year,mean,sd,lower,upper",
    "gauges.csv": b"id,n_years,observed,effect,suspect",
    "tiles.csv": b"tile,n_gauges,lon,lat",
    "tile_scores.csv": b"method,tile,n_gauges",
    "karst.csv": b"from,to,discharge_m3s",
    "predictions.csv": b"method,id,year,observed",
    "sites.csv": b"id,rank,reduction",
    "series.csv": b"time,id,mean,sd",
    "duration.csv": b"id,exceeded,mean,lower,upper",
    "gaps.csv": b"method,id,rmse_m3s",
    "variograms.csv": b"size_class,area_km2",
}
_WITNESSES = {
    "map": {"report.html": "fit.spde", "runoff.gpkg": "annual.csv", "karst.csv": "fit.spde"},
    "validate": {"report.html": "predictions.csv", "scores.csv": "predictions.csv"},
    "series": {"variograms.png": "variograms.csv", "report.html": "duration.csv"},
}
"""Files that are ours only beside another of ours."""


@contextmanager
def results(command: str, out: Path, inputs: Iterable[object]) -> Iterator[Path]:
    """Yield a folder for the `command`'s files. If the work succeeds, they replace its earlier ones in `out`.

    `inputs` are what the command reads. Paths among them may have a layer or columns after a colon.
    """
    subfolders = [folder for pattern in _SUBFOLDERS.get(command, ()) for folder in sorted(out.glob(pattern))]
    places = [folder / name for folder in (out, *subfolders) for name in FILES[command]]
    _check_inputs_survive(_existing_paths(inputs), out, places)
    earlier = [place for place in places if _is_ours(place, command)]
    extended = [place for place in places if _has_users_layers(place)]
    with staged(out, earlier) as folder:
        for place in extended:
            _copy(place, folder / place.relative_to(out))
        yield folder
        for copy in list(folder.rglob("*.gpkg")):
            is_in_unused_folder = len(list(copy.parent.iterdir())) == 1
            if is_in_unused_folder:
                copy.unlink()
        for place in places:
            new = folder / place.relative_to(out)
            if place.is_file() and new.exists() and place not in (*earlier, *extended):
                _keep(place, new.parent)
    for subfolder in reversed(subfolders):
        with suppress(OSError):  # only those that are now empty go
            subfolder.rmdir()


def _check_inputs_survive(inputs: Iterable[Path], out: Path, places: list[Path]) -> None:
    """Refuse an `out` in which a result would replace an input, or would later be read as records."""
    for source in inputs:
        if any(place.exists() and place.samefile(source) for place in places):
            raise InputError(
                f"the input {source} has the name of a result, and would be lost: choose another --out"
            )
        if source.is_dir() and out.resolve().is_relative_to(source.resolve()) and source.suffix != ".gdb":
            raise InputError(
                f"{out} lies among the records in {source}, and would be read as such: choose another --out"
            )


def _has_users_layers(path: Path) -> bool:
    """Whether this is a GeoPackage with layers besides the one that a command writes."""
    if path.suffix != ".gpkg":
        return False
    return any(name != path.stem for name in layers(path) or ())


@contextmanager
def delineated(out: Path) -> Iterator[Path]:
    """Yield a copy of the GeoPackage `out`, or a new path, for the layers `catchments` and `units`."""
    existing = layers(out)
    if existing is None and out.is_file() and out.stat().st_size:
        raise InputError(f"{out} is no GeoPackage, and would be lost: choose another --out")
    columns_by_layer = {name.casefold(): columns for name, columns in (existing or {}).items()}
    replaced = sorted({"catchments", "units"} & set(columns_by_layer))
    was_delineated = "moved_cells" in columns_by_layer.get("catchments", ())
    if replaced and not was_delineated:
        raise InputError(
            f"{out} has a layer {replaced[0]} of your own, which would be lost: choose another --out"
        )
    with staged_file(out) as path:
        if len(columns_by_layer) > len(replaced):
            _copy(out, path)
        yield path


def layers(path: Path) -> dict[str, list[str]] | None:
    """The columns of each layer, if this is a GeoPackage. Styles count only if some are the user's."""
    if not path.is_file():
        return None
    try:
        with closing(sqlite3.connect(path)) as database:
            names = [name for (name,) in database.execute("select table_name from gpkg_contents")]
            styles = "select 1 from layer_styles where owner is not ?"
            if "layer_styles" in names and not database.execute(styles, [STYLE_OWNER]).fetchone():
                names.remove("layer_styles")
            query = "select name from pragma_table_info(?)"
            return {name: [column for (column,) in database.execute(query, [name])] for name in names}
    except sqlite3.OperationalError as error:
        if "locked" in str(error):
            raise InputError(f"{path} is in use: close it, or choose another --out") from None
    except sqlite3.DatabaseError:
        pass
    return None


def _copy(source: Path, target: Path) -> None:
    """Copy a GeoPackage, with what another program still holds in its journal."""
    target.parent.mkdir(parents=True, exist_ok=True)
    try:
        with closing(sqlite3.connect(source)) as old, closing(sqlite3.connect(target)) as new:
            old.backup(new)
    except sqlite3.Error as error:
        raise OSError(f"cannot copy {source} ({error}): is the disk full?") from None


def _keep(path: Path, folder: Path) -> None:
    """Copy a user's file that a result will replace into the results' folder, under a free name."""
    name = f"{path.stem}.kept{path.suffix}"
    number = 0
    while path.with_name(name).exists():
        number += 1
        name = f"{path.stem}.kept{number}{path.suffix}"
    shutil.copyfile(path, folder / name)
    warn(f"{path} is not an earlier result of this command, and is kept as {name}")


def _existing_paths(inputs: Iterable[object]) -> list[Path]:
    """The files and folders among a command's inputs, without any layer or columns after a colon."""
    paths = []
    for source in inputs:
        if isinstance(source, list | tuple):
            paths += _existing_paths(source)
        elif isinstance(source, str | os.PathLike):
            path, _ = file_and_layer(str(source))
            if path.exists():
                paths.append(path)
    return paths


def _is_ours(path: Path, command: str) -> bool:
    """Whether the command wrote this file, judged by its content, so that a user's file is never cleared."""
    if not path.is_file():
        return False
    witness = _WITNESSES.get(command, {}).get(path.name)
    if witness is not None and not _is_ours(path.with_name(witness), command):
        return False
    if path.suffix == ".gpkg":
        return list(layers(path) or ()) == [path.stem]
    if path.suffix == ".nc":
        return is_series_netcdf(path)
    if path.suffix == ".spde":
        return _writer_of_fit(path) == command
    if path.suffix == ".tif":
        import rasterio

        with suppress(rasterio.errors.RasterioError), rasterio.open(path) as raster:
            return raster.descriptions == ("mean", "sd") and bool(raster.units[0])
        return False
    start = _STARTS.get(path.name)
    if (command, path.name) == ("series", "scores.csv"):
        start = b"method,id,nse"
    if start is None:
        return witness is not None
    with path.open("rb") as file:
        return file.read(len(start)) == start


def _writer_of_fit(path: Path) -> str | None:
    """The command that stores this kind of fit, or None if the file is no fit."""
    try:
        with zipfile.ZipFile(path) as archive:
            names = archive.namelist()
    except (zipfile.BadZipFile, OSError):
        return None
    if names[:1] != ["manifest.json"]:
        return None
    return "series" if any(name.startswith("series/") for name in names) else "map"
