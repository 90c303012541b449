"""Discharge series, brought onto one regular clock."""

from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from spde_hydro.catchments.catchments import Catchments
from spde_hydro.catchments.hydrographs import Hydrographs
from spde_hydro.errors import InputError, listed, warn
from spde_hydro.io.catchments import partner_of, read_catchments, stated_areas
from spde_hydro.io.covariates import read_covariates
from spde_hydro.io.doubts import Doubt
from spde_hydro.io.gauges import covariate_sources, period_of, with_covariates
from spde_hydro.io.opening.spelling import Spelling
from spde_hydro.io.plans import needing_id
from spde_hydro.io.records.asked import Asked
from spde_hydro.io.records.jumps import find_jumps
from spde_hydro.io.records.partners import partner_in
from spde_hydro.io.records.readings import Readings
from spde_hydro.io.records.register import Register
from spde_hydro.io.records.repeats import without_repeats
from spde_hydro.io.records.rows import starts_of_runs
from spde_hydro.io.records.stream import read_records
from spde_hydro.io.text.clocks import time_zone
from spde_hydro.limits import check_limit, refusing_what_does_not_fit

_DAY = pd.Timedelta(days=1)


@refusing_what_does_not_fit()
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
    years: tuple[int, int] | range | None = None,
    covariates: Sequence[Any] = (),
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
        years: The first and the last calendar year of the period, or a range.
        covariates: Columns of the polygons, tables by id, or rasters, for `DailyFlows`.

    Returns:
        `ids`, `times`, and `discharge_m3s` of shape (gauges, times).
    """
    spelling = Spelling(encoding, decimal, date_order, timezone)
    asked = Asked.checked(id, value, unit=unit)
    period = period_of(years)
    sources = covariate_sources(covariates)
    named = [source for source in sources if isinstance(source, str)]
    with needing_id(id):
        shapes = read_catchments(catchments, id, crs, partial(partner_in, discharge, spelling, asked), named)
        chunks = read_records(discharge, spelling, asked._replace(partner=partner_of(shapes)), _rates)
        given = [
            covariate for source in sources for covariate in read_covariates(source, spelling, id, shapes)
        ]
    hydrographs = _on_steps(shapes, _within(pd.concat(chunks, ignore_index=True), period), step, timezone)
    if not given:
        return hydrographs
    return replace(hydrographs, covariates=with_covariates(hydrographs.yearly(), given).covariates)


def _within(rows: pd.DataFrame, period: tuple[int, int] | None) -> pd.DataFrame:
    if period is None:
        return rows
    years = rows["clock"].dt.year
    if not years.between(*period).any():
        raise InputError(
            f"there are no values from {period[0]} to {period[1]}: "
            f"the records run from {years.min()} to {years.max()}"
        )
    return rows[years.between(*period)].reset_index(drop=True)


def _on_steps(shapes: Catchments, rows: pd.DataFrame, step: str | None, timezone: str | None) -> Hydrographs:
    """The rows of `_rates` as discharge at regular times."""
    time, is_utc = _on_one_clock(rows, timezone)
    rows = without_repeats(rows.assign(clock=time, offset=0.0), "the records")
    in_order = rows.sort_values("clock")
    usual_steps = in_order.groupby("row")["clock"].diff().groupby(in_order["row"]).median()
    if usual_steps.isna().all():
        raise InputError("a series needs at least two times")
    length = _length(step) if step else usual_steps.max()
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
        "use a longer --step, or narrow --years",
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


def _rates(readings: list[Readings], register: Register, doubts: list[Doubt]) -> pd.DataFrame:
    """The values of some gauges in m³/s or in mm/day, with the `row` of each one's polygon."""
    parts = []
    for source, rows, days, unit in readings:
        if source.resolution != "day":
            raise InputError(f"{source.file} has annual or monthly values: `map` is for those")
        columns = {
            "row": rows.group,
            "clock": rows.clock,
            "offset": rows.offset,
            "line": rows.line,
            "days": days,
        }
        parts.append(
            pd.DataFrame(columns).assign(value=rows.value * unit.per_time(days), is_flow=unit.is_flow)
        )
    table = pd.concat(parts, ignore_index=True).sort_values(["row", "is_flow", "clock"], kind="stable")
    table["id"] = table["row"].map({row: register.name(row) for row in table["row"].unique()})

    def describe(row: int) -> tuple[str, str]:
        return table["id"].iloc[row], f"{table['clock'].iloc[row]:%Y-%m-%d}"

    starts = starts_of_runs(table["row"].to_numpy(), table["is_flow"].to_numpy())
    doubts += find_jumps(starts, table["value"].to_numpy(), table["days"].to_numpy(), describe)
    return table.sort_index()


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
