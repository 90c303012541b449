"""Discharge series, brought onto one regular clock."""

from typing import Any

import numpy as np
import pandas as pd

from spde_hydro.catchments.hydrographs import Hydrographs
from spde_hydro.errors import InputError, listed, warn
from spde_hydro.io.gauges import check_id_columns, join, read_catchments, stated_areas
from spde_hydro.io.jumps import warn_of_jumps
from spde_hydro.io.notes import needing_id
from spde_hydro.io.records import read_records, without_repeats
from spde_hydro.io.steps import time_zone
from spde_hydro.io.tables import Spelling
from spde_hydro.limits import check_limit

_DAY = pd.Timedelta(days=1)


def read_hydrographs(
    catchments: Any,
    discharge: Any,
    *,
    id: str | None = None,
    value: str | None = None,
    unit: str | None = None,
    timezone: str | None = None,
    step: str | None = None,
    crs: Any = None,
    date_order: str | None = None,
    decimal: str | None = None,
    encoding: str | None = None,
) -> Hydrographs:
    """Join polygons with their daily or finer records, on one clock.

    Args:
        catchments: Polygons of all that drains to each gauge: a vector file (`file.gpkg:layer` for a layer)
            or a GeoDataFrame.
        discharge: Their records, in any layout that `read_gauges` takes.
        id: The column of ids, if it has no usual name. It need fit only one of the files.
        value: The column of values, if there are several.
        unit: Of values that do not state theirs, such as `mm` or `m3/s`.
        timezone: Of times that state none, as in `Europe/Paris`.
        step: Averages the values onto this step, as in `1h` or `1D`. Without it, all times must lie on one.
        crs: Of polygons that state none, as in `EPSG:25833`.
        date_order: `dmy`, `mdy` or `ymd`, where the dates do not show it.
        decimal: `point` or `comma`, where the numbers do not show it.
        encoding: Of text files that are not UTF-8 or cp1252.

    Returns:
        `ids`, `times`, and `discharge_m3s` of shape (gauges, times).
    """
    with needing_id(id):
        shapes = read_catchments(catchments, id, crs, joined=True)
        files = read_records(
            discharge, Spelling(encoding, decimal, date_order, timezone), id=id, value=value, unit=unit
        )
    check_id_columns(files, shapes, id)
    if coarse := [records.name for records in files if records.resolution != "day"]:
        raise InputError(f"{listed(coarse)} has annual or monthly values: `map` is for those")
    if not files:
        raise InputError("the records have no values")
    rows = pd.concat(
        own.rows.assign(
            is_flow=own.unit.is_flow, days=own.days, value=own.rows["value"] * own.unit.per_time(own.days)
        )
        for own in files
    )
    warn_of_jumps(rows.assign(rate=rows["value"], day=rows["clock"], year=rows["clock"].dt.year))
    rows = rows.assign(row=join(rows["id"].to_numpy(), shapes)).query("row >= 0")
    time, is_utc = _on_one_clock(rows, timezone)
    rows = without_repeats(rows.assign(clock=time, offset=0.0), "the records")
    own = (
        rows.sort_values("clock")
        .groupby("row")["clock"]
        .diff()
        .groupby(rows.sort_values("clock")["row"].to_numpy())
        .median()
    )
    if own.isna().all():
        raise InputError("a series needs at least two times")
    length = _length(step) if step else own.max()
    areas = stated_areas(shapes)
    values = rows["value"].to_numpy() * np.where(rows["is_flow"], 1, areas[rows["row"]] / 86.4)

    clock = rows["clock"]
    if step:
        clock = clock.dt.floor(length) if length >= _DAY else clock.dt.round(length)
    elif (off := (clock - clock.min()) % length != pd.Timedelta(0)).any():
        first = rows[off.to_numpy()].iloc[0]
        raise InputError(
            f"the times are irregular: {first['id']} has a value at {first['clock']}, off the steps of "
            f"{length / pd.Timedelta(hours=1):g} h from {clock.min()}. Give --step, as in --step 1h, "
            "to average onto one"
        )
    check_limit(
        "series values",
        len(shapes) * ((clock.max() - clock.min()) / length + 1),
        "use a longer --step, or fewer years",
    )
    times = pd.date_range(clock.min(), clock.max(), freq=length, tz="UTC" if is_utc else None)
    cells = rows["row"].to_numpy() * len(times) + ((clock - clock.min()) // length).to_numpy()
    lasting = (rows["days"] / rows.groupby("row")["days"].transform("median").to_numpy()).to_numpy()
    lasting = np.where(abs(lasting - 1) < 0.1, 1, lasting)  # a logger's clock jitters
    total, count = (np.bincount(cells, own, len(shapes) * len(times)) for own in (values * lasting, lasting))
    found = (total / np.where(count, count, np.nan)).reshape(len(shapes), len(times))
    if (empty := np.isnan(found).all(axis=1)).any():
        warn(f"catchments {listed(shapes.ids[empty])} have no values")
    return Hydrographs(shapes, times, found, areas)


def _length(step: str) -> pd.Timedelta:
    try:
        length = pd.Timedelta(step.replace("H", "h").replace("d", "D") if step[-1] in "Hd" else step)
    except ValueError:
        length = pd.Timedelta(0)
    if not length >= pd.Timedelta(seconds=1):
        raise InputError(f"the step must be a length of time, as in 15min, 1h or 1D, not {step!r}")
    return length


def _on_one_clock(rows: pd.DataFrame, timezone: str | None) -> tuple[np.ndarray, bool]:
    """The times, and whether they are UTC. Daily values keep their dates, in whatever zone they are."""
    clock, local = rows["clock"], rows["offset"].isna().to_numpy()
    zone = None if timezone is None else time_zone(timezone)
    days = rows.assign(day=clock.dt.normalize())
    if not days.drop_duplicates(["row", "clock"]).duplicated(["row", "day"]).any():
        return days["day"].to_numpy(), False
    time = (clock - pd.to_timedelta(rows["offset"].fillna(0), "s")).to_numpy(copy=True)
    repeated = rows.duplicated(["row", "clock"]).to_numpy() & local
    if zone is not None:
        summer = ~repeated[local]  # of an hour that comes twice, the first is still summer time
        zoned = pd.DatetimeIndex(clock[local]).tz_localize(zone, ambiguous=summer, nonexistent="NaT")
        if zoned.hasnans:
            raise InputError(
                f"{clock[local][zoned.isna()].iloc[0]} does not exist in {timezone}, "
                "as daylight saving began: check --timezone"
            )
        time[local] = zoned.tz_convert(None)
    elif local.any() and not local.all():
        raise InputError(
            f"the times of {listed(rows['id'][local].unique())} state no zone, but others do: give --timezone"
        )
    elif repeated.any():
        first = rows[repeated].iloc[0]
        raise InputError(
            f"{first['id']} has {first['clock']} twice, as when daylight saving ends: give --timezone, "
            "as in Europe/Paris"
        )
    return time, zone is not None or not local.any()
