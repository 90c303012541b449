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
"""By command: files that count as earlier results only if the companion named here is one too."""


@contextmanager
def results(command: str, out: Path, inputs: Iterable[object]) -> Iterator[Path]:
    """Yield a staging folder for the `command`'s files, which are moved into `out` if the block succeeds.

    The command's earlier results in `out` are then removed. Nothing of the user's is lost: a file that only
    has a result's name is kept under another name, and layers that were added to a GeoPackage are carried
    over.

    `inputs` are what the command reads; an `out` that would overwrite one is refused. Paths among them may
    have a layer or columns after a colon.
    """
    subfolders = [folder for pattern in _SUBFOLDERS.get(command, ()) for folder in sorted(out.glob(pattern))]
    result_paths = [folder / name for folder in (out, *subfolders) for name in FILES[command]]
    _check_inputs_survive(_existing_paths(inputs), out, result_paths)
    earlier = [result_path for result_path in result_paths if _is_earlier_result(result_path, command)]
    with_users_layers = [result_path for result_path in result_paths if _has_users_layers(result_path)]
    with staged(out, earlier) as folder:
        for result_path in with_users_layers:
            _copy_geopackage(result_path, folder / result_path.relative_to(out))
        yield folder
        # A carried-over GeoPackage that is alone in its folder got no new results, so the original stays.
        for copy in list(folder.rglob("*.gpkg")):
            is_in_unused_folder = len(list(copy.parent.iterdir())) == 1
            if is_in_unused_folder:
                copy.unlink()
        for result_path in result_paths:
            new = folder / result_path.relative_to(out)
            if result_path.is_file() and new.exists() and result_path not in (*earlier, *with_users_layers):
                _back_up_users_file(result_path, new.parent)
    for subfolder in reversed(subfolders):
        with suppress(OSError):  # only those that are now empty go
            subfolder.rmdir()


def _check_inputs_survive(inputs: Iterable[Path], out: Path, result_paths: list[Path]) -> None:
    """Refuse an `out` in which a result would replace an input, or would later be read as records."""
    for source in inputs:
        if any(result_path.exists() and result_path.samefile(source) for result_path in result_paths):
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
def staged_delineation(out: Path) -> Iterator[Path]:
    """Yield a temporary path to write the layers `catchments` and `units` to. It then replaces `out`.

    Any other layers of `out` are carried over. `out` is refused if it is no GeoPackage, or if it has layers
    of those names that `delineate` did not write, which is known by the column `moved_cells`.
    """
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
            _copy_geopackage(out, path)
        yield path


def layers(path: Path) -> dict[str, list[str]] | None:
    """Map each layer of a GeoPackage to its columns' names; None if the path is no GeoPackage.

    The table `layer_styles` is listed only if it has a style that this package did not write.
    """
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


def _copy_geopackage(source: Path, target: Path) -> None:
    """Copy a GeoPackage by SQLite's backup, which includes changes that are still in its write-ahead log."""
    target.parent.mkdir(parents=True, exist_ok=True)
    try:
        with closing(sqlite3.connect(source)) as old, closing(sqlite3.connect(target)) as new:
            old.backup(new)
    except sqlite3.Error as error:
        raise OSError(f"cannot copy {source} ({error}): is the disk full?") from None


def _back_up_users_file(path: Path, folder: Path) -> None:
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


def _is_earlier_result(path: Path, command: str) -> bool:
    """Whether this `command` wrote the file, so that a new run may remove it.

    The file's content decides, since a user's file may have the same name. Some files, such as report.html,
    count only if a companion file (their `witness`) beside them is an earlier result too.
    """
    if not path.is_file():
        return False
    witness = _WITNESSES.get(command, {}).get(path.name)
    if witness is not None and not _is_earlier_result(path.with_name(witness), command):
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
    """Return the command, `map` or `series`, that wrote this stored fit; None if the file is no fit."""
    try:
        with zipfile.ZipFile(path) as archive:
            names = archive.namelist()
    except (zipfile.BadZipFile, OSError):
        return None
    if names[:1] != ["manifest.json"]:
        return None
    return "series" if any(name.startswith("series/") for name in names) else "map"
