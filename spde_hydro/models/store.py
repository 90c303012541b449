"""Stored fits: a zip of JSON, NumPy arrays and Parquet tables, with no code in it. See docs/outputs.md."""

import dataclasses
import json
import zipfile
import zlib
from io import BytesIO
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa
import shapely
from geopandas import GeoDataFrame
from pyproj import CRS
from pyproj.exceptions import CRSError

from spde_hydro import __version__
from spde_hydro.atomic import staged_file
from spde_hydro.catchments.catchments import Catchments
from spde_hydro.catchments.covariates import (
    AreaCovariate,
    Covariate,
    KnownMeans,
    RasterCovariate,
    TableCovariate,
)
from spde_hydro.catchments.frequency import Extremes
from spde_hydro.catchments.gauges import Gauges
from spde_hydro.catchments.hydrographs import Hydrographs
from spde_hydro.catchments.network import Network
from spde_hydro.catchments.transfers import Transfers
from spde_hydro.errors import InputError, check_kind, listed
from spde_hydro.io.covariates.columns import ColumnCovariate
from spde_hydro.models.base import Fit, Learned, Model
from spde_hydro.models.daily.fit import DailyFit, DailyState
from spde_hydro.models.daily.model import DailyFlows
from spde_hydro.models.growth.pooling import GrowthState
from spde_hydro.models.packing import Members, pack_state, unpack_state
from spde_hydro.models.registry import METHODS, model_class
from spde_hydro.models.spde.fit import SpdeFit

FORMAT = "spde-hydro fit"
VERSION = 2
"""It added growth curves and daily flows. A fit without either is still written as version 1."""

Manifest = dict[str, Any]
"""The content of manifest.json, or one of its entries."""

_KINDS: dict[str, type[Covariate]] = {
    "column": ColumnCovariate,
    "area": AreaCovariate,
    "table": TableCovariate,
    "raster": RasterCovariate,
}
_DAMAGE = (
    zipfile.BadZipFile,
    zlib.error,
    EOFError,
    RuntimeError,
    OSError,
    LookupError,
    TypeError,
    ValueError,
    AttributeError,
    pa.ArrowException,
    shapely.errors.ShapelyError,
    CRSError,
)
"""What reading a damaged file may raise."""


def save_fit(fit: Fit | DailyFit, path: str | Path) -> None:
    """Store a fit with its gauges, for this and every later release.

    Args:
        fit: A fit of any method for maps, or of `DailyFlows`.
        path: The file, by custom `fit.spde`. The same fit gives the same bytes.
    """
    members: Members = {}
    if isinstance(fit, DailyFit):
        manifest = _pack_fit(fit.annual, members) | _pack_series(fit, members)
    else:
        check_kind(fit, Fit, "what a model's fit(gauges) gives, or DailyFlows().fit(hydrographs)")
        manifest = _pack_fit(fit, members)
    manifest["members"] = sorted(members)
    text = json.dumps(manifest, indent=1, default=lambda number: number.tolist())
    contents = {"manifest.json": text.encode()} | {name: _encode(members[name]) for name in sorted(members)}
    with staged_file(Path(path)) as scratch, zipfile.ZipFile(scratch, "w") as archive:
        for name, content in contents.items():
            archive.writestr(zipfile.ZipInfo(name), content, zipfile.ZIP_DEFLATED, compresslevel=3)


def load_fit(path: str | Path) -> Any:
    """Open a fit that `save_fit`, `spde-hydro map` or `spde-hydro series` stored.

    Args:
        path: The file that `save_fit` wrote.
    """
    if not Path(path).is_file():
        raise InputError(f"{path} is not a file: give the fit.spde that `spde-hydro map` wrote")
    try:
        with zipfile.ZipFile(path) as archive:
            manifest = json.loads(archive.read("manifest.json"))
            model = _unpack_model(manifest, path)
            members = {name: _decode(name, archive.read(name)) for name in manifest["members"]}
        gauges = _unpack_gauges(manifest["gauges"], members)
        growth = None if gauges.extremes is None else unpack_state(GrowthState, members, "growth/")
        fit = model.conditioned(gauges, Learned(unpack_state(model.schema, members, "state/"), growth))
        if "series" in manifest:
            return _unpack_series(manifest["series"], members, fit)
        return fit
    except InputError:
        raise
    except _DAMAGE as error:
        advice = "copy it again, or fit again"
        raise InputError(f"{path} is damaged, or is not a stored fit ({error}): {advice}") from None


def _pack_fit(fit: Fit, members: Members) -> Manifest:
    """Add the fit's arrays and tables to the `members`, and return its manifest."""
    members |= pack_state(fit.state, "state/")
    if fit.growth_state is not None:
        members |= pack_state(fit.growth_state, "growth/")
    settings = [setting for setting in dataclasses.fields(fit.model) if setting.init]
    return {
        "format": FORMAT,
        "version": 1 if fit.growth_state is None else VERSION,
        "written_by": __version__,
        "method": fit.model.name,
        "settings": {setting.name: getattr(fit.model, setting.name) for setting in settings},
        "gauges": _pack_gauges(fit.gauges, members),
    }


def _pack_series(fit: DailyFit, members: Members) -> Manifest:
    """Add a daily fit's state and hydrographs to the `members`, and return their entries of the manifest.

    The fit of the yearly means, `fit.annual`, is packed separately.
    """
    hydrographs = fit.hydrographs
    members |= pack_state(fit.state, "series/state/")
    members["series/discharge_m3s.npy"] = hydrographs.discharge_m3s
    members["series/areas_km2.npy"] = hydrographs.areas_km2
    members["series/times.parquet"] = pd.DataFrame({"time": hydrographs.times})
    return {"version": VERSION, "series": {"method": fit.model.name, "time_unit": hydrographs.times.unit}}


def _unpack_series(entry: Manifest, members: Members, annual: Fit) -> DailyFit:
    """Rebuild a fit of daily flows from the zip's `members`, around its fit of the yearly means, `annual`."""
    if entry["method"] != DailyFlows.name or not isinstance(annual, SpdeFit):
        raise ValueError(f"its hydrographs have the unknown method {entry['method']!r}")
    hydrographs = Hydrographs(
        annual.gauges.catchments,
        pd.DatetimeIndex(members["series/times.parquet"]["time"]).as_unit(entry["time_unit"]).rename(None),
        members["series/discharge_m3s.npy"],
        members["series/areas_km2.npy"],
        annual.gauges.covariates,
    )
    return DailyFit(DailyFlows(), hydrographs, annual, unpack_state(DailyState, members, "series/state/"))


def _unpack_model(manifest: Manifest, path: str | Path) -> Model:
    """The method with its stored settings. A fit from a later release is refused."""
    if manifest["format"] != FORMAT:
        raise ValueError(f"its format is {manifest['format']!r}")

    def newer(what: str) -> InputError:
        return InputError(
            f"{path} was written by a newer spde-hydro ({manifest.get('written_by')}; this is {__version__}) "
            f"and has {what}: upgrade spde-hydro, or fit again"
        )

    if manifest["version"] > VERSION:
        raise newer(f"format version {manifest['version']}, not {VERSION}")
    if manifest["method"] not in METHODS:
        raise newer(f"the unknown method {manifest['method']!r}")
    kind = model_class(manifest["method"])
    setting_types = {setting.name: setting.type for setting in dataclasses.fields(kind)}
    unknown = set(manifest["settings"]) - set(setting_types)
    if unknown:
        raise newer(f"the unknown settings {listed(sorted(unknown))}")
    settings = {
        name: _unpack_setting(value, setting_types[name]) for name, value in manifest["settings"].items()
    }
    return kind(**settings)


def _unpack_setting(stored: object, annotation: object) -> object:
    """Turn a setting from JSON into the type of its `annotation`.

    The first release accepted any value for a bool, and a bool for a number, so its files may hold either.
    """
    if annotation is bool:
        return bool(stored)
    if isinstance(stored, bool):
        return int(stored)
    return _as_tuples(stored)


def _as_tuples(value: object) -> object:
    """The same value, with tuples in place of lists at any depth."""
    if isinstance(value, list):
        return tuple(map(_as_tuples, value))
    return value


def _pack_gauges(gauges: Gauges, members: Members) -> Manifest:
    """Add the gauges' arrays and tables to the `members`, and return their entry of the manifest."""
    catchments = gauges.catchments
    source = catchments.source
    members["catchments.parquet"] = pd.DataFrame(
        {
            "id": catchments.ids,
            "polygon": shapely.to_wkb(catchments.polygons),
            "source_polygon": shapely.to_wkb(source.geometry.to_numpy()),
        }
    )
    if len(source.columns) > 1:
        members["columns.parquet"] = _storable(pd.DataFrame(source.drop(columns=source.geometry.name)))
    members |= {"observed.npy": gauges.observed, "years.npy": gauges.years}
    if catchments.network is not None:
        members["down.npy"] = catchments.network.down
    if gauges.variances is not None:
        members["variances.npy"] = gauges.variances
    if gauges.extremes is not None:
        members |= pack_state(gauges.extremes, "extremes/")
    if gauges.given_factors is not None:
        members["given_factors.npy"] = gauges.given_factors
    if gauges.transfers is not None:
        members["transfers.parquet"] = pd.DataFrame({"place": shapely.to_wkb(gauges.transfers.places)})
        members["transfers.npy"] = gauges.transfers.discharge_m3s
    covariates = []
    for k, covariate in enumerate(gauges.covariates):
        kind = next(name for name, kind in _KINDS.items() if isinstance(covariate, kind))
        covariates.append({"kind": kind, "name": covariate.name})
        if isinstance(covariate, TableCovariate):
            members[f"covariates/{k}.parquet"] = covariate.table
        elif isinstance(covariate, RasterCovariate):
            covariates[-1]["path"] = covariate.path
            members[f"covariates/{k}.npy"] = covariate.values(catchments, gauges.years)[:, 0]
    return {
        "unit": gauges.unit,
        "statistic": gauges.statistic,
        "return_period": gauges.return_period,
        "return_periods": gauges.return_periods,
        "given_unit": gauges.given_unit,
        "m3s_per_km2": gauges.m3s_per_km2,
        "crs": catchments.crs.to_wkt(),
        "source_crs": source.crs.to_wkt(),
        "covariates": covariates,
    }


def _unpack_gauges(entry: Manifest, members: Members) -> Gauges:
    """Rebuild the gauges from their `entry` of the manifest and the zip's arrays and tables, `members`."""
    shapes = members["catchments.parquet"]
    source = GeoDataFrame(
        members.get("columns.parquet"),
        geometry=shapely.from_wkb(shapes["source_polygon"].to_numpy()),
        crs=CRS.from_wkt(entry["source_crs"]),
    )
    catchments = Catchments(
        shapes["id"].to_numpy(object),
        shapely.from_wkb(shapes["polygon"].to_numpy()),
        CRS.from_wkt(entry["crs"]),
        source,
        Network(members["down.npy"]) if "down.npy" in members else None,
    )
    transfers = None
    if "transfers.npy" in members:
        places = shapely.from_wkb(members["transfers.parquet"]["place"].to_numpy())
        transfers = Transfers(places, members["transfers.npy"])
    extremes = None
    if "extremes/values.npy" in members:
        extremes = unpack_state(Extremes, members, "extremes/")
    covariates = [
        _unpack_covariate(described, k, members, catchments)
        for k, described in enumerate(entry["covariates"])
    ]
    return Gauges(
        catchments=catchments,
        observed=members["observed.npy"],
        years=members["years.npy"],
        unit=entry["unit"],
        m3s_per_km2=entry["m3s_per_km2"],
        variances=members.get("variances.npy"),
        covariates=tuple(covariates),
        transfers=transfers,
        given_unit=entry.get("given_unit"),
        given_factors=members.get("given_factors.npy"),
        statistic=entry.get("statistic", "mean"),
        return_period=entry.get("return_period"),
        extremes=extremes,
        return_periods=tuple(entry.get("return_periods", ())),
    )


def _unpack_covariate(entry: Manifest, k: int, members: Members, catchments: Catchments) -> Covariate:
    """The gauges' covariate k. A raster's means over the gauges are stored, so its file may be gone."""
    match entry["kind"]:
        case "table":
            return TableCovariate(entry["name"], members[f"covariates/{k}.parquet"])
        case "raster":
            stored = KnownMeans(catchments, members[f"covariates/{k}.npy"])
            return RasterCovariate(entry["name"], entry["path"], stored)
        case "column":
            return ColumnCovariate(entry["name"])
        case "area":
            return AreaCovariate(entry["name"])
    raise ValueError(f"it has a covariate of the unknown kind {entry['kind']!r}")


def _storable(table: pd.DataFrame) -> pd.DataFrame:
    """The table with text in place of what Parquet cannot hold, such as a column of mixed types."""
    columns = {}
    for name, column in table.items():
        if _fits_parquet(column):
            columns[str(name)] = column
        else:
            columns[str(name)] = column.astype(object).map(str, na_action="ignore")
    return pd.DataFrame(columns)


def _fits_parquet(column: pd.Series) -> bool:
    """Whether the column can be stored as it is: Arrow converts it, and it holds no geometries or dicts."""
    try:
        pa.array(column)
    except (pa.ArrowException, TypeError, OverflowError):
        return False
    return column.dtype.name != "geometry" and not any(isinstance(cell, dict) for cell in column)


def _encode(member: object) -> bytes:
    """A table as Parquet, or anything else as a NumPy array."""
    buffer = BytesIO()
    if isinstance(member, pd.DataFrame):
        member.to_parquet(buffer, index=False, compression=None)
    else:
        array = np.asarray(member)
        np.save(buffer, array.astype(str) if array.dtype == object else array, allow_pickle=False)
    return buffer.getvalue()


def _decode(name: str, content: bytes) -> pd.DataFrame | np.ndarray:
    if name.endswith(".parquet"):
        return pd.read_parquet(BytesIO(content))
    return np.load(BytesIO(content), allow_pickle=False)
