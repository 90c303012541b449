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

_KINDS: dict[str, Any] = {
    "column": ColumnCovariate,
    "area": AreaCovariate,
    "table": TableCovariate,
    "raster": RasterCovariate,
}
_DAMAGE = (
    *(zipfile.BadZipFile, zlib.error, EOFError, NotImplementedError, RuntimeError, OSError),
    *(LookupError, TypeError, ValueError, AttributeError),
    *(pa.ArrowException, shapely.errors.ShapelyError, CRSError),
)


def save_fit(fit: Fit | DailyFit, path: str | Path) -> None:
    """Store a fit with its gauges, for this and every later release.

    Args:
        fit: Of any method for maps, or of `DailyFlows`.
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
            archive.writestr(zipfile.ZipInfo(name), content, zipfile.ZIP_DEFLATED, 3)


def load_fit(path: str | Path) -> Any:
    """Open a fit that `save_fit`, `spde-hydro map` or `spde-hydro series` stored.

    Args:
        path: The file.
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


def _pack_fit(fit: Fit, members: Members) -> dict[str, Any]:
    """Add the fit's arrays and tables to the `members`, and return its manifest."""
    members |= pack_state(fit.state, "state/")
    if fit.growth_state is not None:
        members |= pack_state(fit.growth_state, "growth/")
    return {
        "format": FORMAT,
        "version": 1 if fit.growth_state is None else VERSION,
        "written_by": __version__,
        "method": fit.model.name,
        "settings": {f.name: getattr(fit.model, f.name) for f in dataclasses.fields(fit.model) if f.init},
        "gauges": _pack_gauges(fit.gauges, members),
    }


def _pack_series(fit: DailyFit, members: Members) -> dict[str, Any]:
    """The same for what daily flows have beyond the fit of their level."""
    hydrographs = fit.hydrographs
    members |= pack_state(fit.state, "series/state/")
    members["series/discharge_m3s.npy"] = hydrographs.discharge_m3s
    members["series/areas_km2.npy"] = hydrographs.areas_km2
    members["series/times.parquet"] = pd.DataFrame({"time": hydrographs.times})
    return {"version": VERSION, "series": {"method": fit.model.name, "time_unit": hydrographs.times.unit}}


def _unpack_series(entry: dict[str, Any], members: Members, annual: Fit) -> DailyFit:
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


def _unpack_model(manifest: dict[str, Any], path: str | Path) -> Model:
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
    if unknown := set(manifest["settings"]) - {field.name for field in dataclasses.fields(kind)}:
        raise newer(f"the unknown settings {listed(sorted(unknown))}")
    # The first release took any value for a switch, and a switch for a number.
    switches = {own.name for own in dataclasses.fields(kind) if own.type is bool}
    given = manifest["settings"].items()
    return kind(
        **{n: bool(v) if n in switches else int(v) if isinstance(v, bool) else _tuples(v) for n, v in given}
    )


def _tuples(value: Any) -> Any:
    return tuple(map(_tuples, value)) if isinstance(value, list) else value


def _pack_gauges(gauges: Gauges, members: Members) -> dict[str, Any]:
    catchments, source = gauges.catchments, gauges.catchments.source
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


def _unpack_gauges(entry: dict[str, Any], members: Members) -> Gauges:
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
    return Gauges(
        catchments,
        members["observed.npy"],
        members["years.npy"],
        entry["unit"],
        entry["m3s_per_km2"],
        members.get("variances.npy"),
        tuple(_unpack_covariate(e, k, members, catchments) for k, e in enumerate(entry["covariates"])),
        transfers,
        entry.get("given_unit"),
        members.get("given_factors.npy"),
        entry.get("statistic", "mean"),
        entry.get("return_period"),
        unpack_state(Extremes, members, "extremes/") if "extremes/values.npy" in members else None,
        tuple(entry.get("return_periods", ())),
    )


def _unpack_covariate(entry: dict[str, str], k: int, members: Members, catchments: Catchments) -> Covariate:
    if entry["kind"] == "table":
        return TableCovariate(entry["name"], members[f"covariates/{k}.parquet"])
    if entry["kind"] == "raster":
        raster = RasterCovariate(entry["name"], entry["path"])
        catchments.memo(raster, lambda: members[f"covariates/{k}.npy"])
        return raster
    return _KINDS[entry["kind"]](entry["name"])


def _storable(table: pd.DataFrame) -> pd.DataFrame:
    """With text in place of what Parquet cannot hold, such as a column of mixed types."""
    columns = {}
    for name, column in table.items():
        try:
            pa.array(column)
            plain = column.dtype.name != "geometry" and not any(isinstance(v, dict) for v in column)
        except (pa.ArrowException, TypeError, OverflowError):
            plain = False
        columns[str(name)] = column if plain else column.astype(object).map(str, na_action="ignore")
    return pd.DataFrame(columns)


def _encode(member: Any) -> bytes:
    buffer = BytesIO()
    if isinstance(member, pd.DataFrame):
        member.to_parquet(buffer, index=False, compression=None)
    else:
        array = np.asarray(member)
        np.save(buffer, array.astype(str) if array.dtype == object else array, allow_pickle=False)
    return buffer.getvalue()


def _decode(name: str, content: bytes) -> Any:
    if name.endswith(".parquet"):
        return pd.read_parquet(BytesIO(content))
    return np.load(BytesIO(content), allow_pickle=False)
