"""Discharge series, brought onto one regular clock."""

from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np
import pandas as pd

from spde_hydro.arrays import Bools, Floats, Ints
from spde_hydro.catchments.catchments import Catchments
from spde_hydro.catchments.hydrographs import Hydrographs
from spde_hydro.errors import InputError, listed, warn
from spde_hydro.io.catchments import join_key_of, read_catchments, stated_areas
from spde_hydro.io.covariates import read_covariates
from spde_hydro.io.doubts import Doubt
from spde_hydro.io.gauges import covariate_sources, period_of, with_covariates
from spde_hydro.io.opening.spelling import Spelling
from spde_hydro.io.paths import GivenCrs, PathOrFrame, RecordsSources
from spde_hydro.io.plans import checking_id_is_used
from spde_hydro.io.records.asked import RecordChoices
from spde_hydro.io.records.jumps import GaugeAndTime, find_jumps
from spde_hydro.io.records.peeking import peek_join_key
from spde_hydro.io.records.readings import Readings
from spde_hydro.io.records.register import Register
from spde_hydro.io.records.repeats import without_repeats
from spde_hydro.io.records.rows import starts_of_runs
from spde_hydro.io.records.stream import read_records
from spde_hydro.io.text.clocks import time_zone
from spde_hydro.io.units import MM_A_DAY_OF_M3S
from spde_hydro.limits import check_limit, refusing_what_does_not_fit

_DAY = pd.Timedelta(days=1)
_JITTER = 0.1
"""A logger's clock may make a step longer or shorter by this share."""


class _CommonClock(NamedTuple):
    """The times of all rows on one clock."""

    times: np.ndarray
    is_utc: bool


@refusing_what_does_not_fit()
def read_hydrographs(
    catchments: PathOrFrame,
    discharge: RecordsSources,
    *,
    id: str | None = None,
    value: str | None = None,
    unit: str | None = None,
    timezone: str | None = None,
    step: str | None = None,
    crs: GivenCrs = None,
    date_order: str | None = None,
    decimal: str | None = None,
    encoding: str | None = None,
    years: tuple[int, int] | range | None = None,
    covariates: Sequence[PathOrFrame] = (),
) -> Hydrographs:
    """Join polygons with their daily or finer records, on one clock.

    Args:
        catchments: Polygons of all that drains to each gauge: a vector file (`file.gpkg:layer` for a layer)
            or a GeoDataFrame.
        discharge: The gauges' records, in any layout that `read_gauges` takes.
        id: The column of ids, if it has no usual name. It need fit only one of the files.
        value: The column of values, if there are several.
        unit: The unit of values that do not state theirs, such as `mm` or `m3/s`.
        timezone: The time zone of times that state none, as in `Europe/Paris`.
        step: Averages the values onto this step, as in `1h` or `1D`. Without it, all times must lie on one.
        crs: The coordinate system of polygons that state none, as in `EPSG:25833`.
        date_order: The order of a date's parts, `dmy`, `mdy` or `ymd`, where the dates do not show it.
        decimal: The decimal mark, `point` or `comma`, where the numbers do not show it.
        encoding: The encoding of text files that are not UTF-8 or cp1252.
        years: The first and the last calendar year of the period, or a range.
        covariates: Columns of the polygons, tables by id, or rasters, for `DailyFlows`.

    Returns:
        `ids`, `times`, and `discharge_m3s` of shape (gauges, times).
    """
    spelling = Spelling(encoding=encoding, decimal=decimal, date_order=date_order, timezone=timezone)
    choices = RecordChoices.checked(id=id, value=value, unit=unit)
    period = period_of(years)
    sources = covariate_sources(covariates)
    covariate_names = [source for source in sources if isinstance(source, str)]
    ids_of_records = partial(peek_join_key, discharge, spelling, choices)
    with checking_id_is_used(id):
        shapes = read_catchments(catchments, id, crs, peek_records=ids_of_records, values=covariate_names)
        chunks = read_records(
            discharge, spelling, choices._replace(polygon_key=join_key_of(shapes)), _to_rate_table
        )
        given = []
        for source in sources:
            given += read_covariates(source, spelling, id, shapes)
    hydrographs = _to_hydrographs(
        shapes, _within(pd.concat(chunks, ignore_index=True), period), step, timezone
    )
    if not given:
        return hydrographs
    yearly_gauges = with_covariates(hydrographs.yearly(), given)
    return replace(hydrographs, covariates=yearly_gauges.covariates)


def _within(rows: pd.DataFrame, period: tuple[int, int] | None) -> pd.DataFrame:
    """The rows from the first to the last calendar year of the period. There must be some."""
    if period is None:
        return rows
    years = rows["clock"].dt.year
    if not years.between(*period).any():
        raise InputError(
            f"there are no values from {period[0]} to {period[1]}: "
            f"the records run from {years.min()} to {years.max()}"
        )
    return rows[years.between(*period)].reset_index(drop=True)


def _to_hydrographs(
    shapes: Catchments, rows: pd.DataFrame, step: str | None, timezone: str | None
) -> Hydrographs:
    """Arrange the records as discharge in m³/s, with a row per catchment and a column per time step.

    `rows` has one value per row, in m³/s where `is_flow` and otherwise in mm/day. Its column `row` is the
    index of the catchment. With a `step`, such as `1h`, values are averaged within each step, weighted by
    their durations. Without one, all times must lie on the step of the coarsest gauge.
    """
    common = _on_one_clock(rows, timezone)
    rows = without_repeats(rows.assign(clock=common.times, offset=0.0), "the records")
    length = _longest_usual_step(rows)
    if step:
        length = _parse_step(step)
    areas_km2 = stated_areas(shapes)
    values = rows["value"].to_numpy() * np.where(rows["is_flow"], 1, areas_km2[rows["row"]] / MM_A_DAY_OF_M3S)

    clock = rows["clock"]
    if not step:
        _check_regular(rows, length)
    elif length >= _DAY:
        clock = clock.dt.floor(length)
    else:
        clock = clock.dt.round(length)
    time_count = (clock.max() - clock.min()) / length + 1
    check_limit("series values", len(shapes) * time_count, "use a longer --step, or narrow --years")
    times = pd.date_range(clock.min(), clock.max(), freq=length, tz="UTC" if common.is_utc else None)

    cells = rows["row"].to_numpy() * len(times) + ((clock - clock.min()) // length).to_numpy()
    discharge = _cell_means(cells, values, _relative_durations(rows), (len(shapes), len(times)))
    is_empty = np.isnan(discharge).all(axis=1)
    if is_empty.any():
        warn(f"catchments {listed(shapes.ids[is_empty])} have no values")
    return Hydrographs(shapes, times, discharge, areas_km2)


def _longest_usual_step(rows: pd.DataFrame) -> pd.Timedelta:
    """The longest of the gauges' median steps. Some gauge must have two times."""
    in_order = rows.sort_values("clock")
    steps = in_order.groupby("row")["clock"].diff()
    usual_steps = steps.groupby(in_order["row"]).median()
    if usual_steps.isna().all():
        raise InputError("a series needs at least two times")
    return usual_steps.max()


def _check_regular(rows: pd.DataFrame, length: pd.Timedelta) -> None:
    """Refuse a time that is no whole number of steps of this `length` after the earliest."""
    clock = rows["clock"]
    is_between_steps = (clock - clock.min()) % length != pd.Timedelta(0)
    if is_between_steps.any():
        first = rows[is_between_steps.to_numpy()].iloc[0]
        raise InputError(
            f"the times are irregular: {first['id']} has a value at {first['clock']}, off the steps of "
            f"{length / pd.Timedelta(hours=1):g} h from {clock.min()}. Give --step, as in --step 1h, "
            "to average onto one"
        )


def _relative_durations(rows: pd.DataFrame) -> Floats:
    """Return each value's duration divided by its gauge's median duration, as a weight for averaging.

    Ratios close to 1 are set to 1, since they come only from a logger's unsteady clock.
    """
    durations = (rows["days"] / rows.groupby("row")["days"].transform("median").to_numpy()).to_numpy()
    return np.where(abs(durations - 1) < _JITTER, 1, durations)


def _cell_means(cells: Ints, values: Floats, weights: Floats, shape: tuple[int, int]) -> Floats:
    """The weighted mean of the values in each cell of an array, or NaN. `cells` are flat indices."""
    size = shape[0] * shape[1]
    sums = np.bincount(cells, values * weights, size)
    total_weights = np.bincount(cells, weights, size)
    return (sums / np.where(total_weights == 0, np.nan, total_weights)).reshape(shape)


def _to_rate_table(readings: list[Readings], register: Register, doubts: list[Doubt]) -> pd.DataFrame:
    """The values of some gauges as one table, in m³/s where `is_flow` and otherwise in mm/day.

    Its columns are `row` (of the gauge's polygon), `id`, `clock`, `offset`, `line`, `days`, `value` and
    `is_flow`. Jumps that look like a change of unit are added to the `doubts`.
    """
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

    def describe(row: int) -> GaugeAndTime:
        return GaugeAndTime(table["id"].iloc[row], f"{table['clock'].iloc[row]:%Y-%m-%d}")

    starts = starts_of_runs(table["row"].to_numpy(), table["is_flow"].to_numpy())
    doubts += find_jumps(starts, table["value"].to_numpy(), table["days"].to_numpy(), describe)
    return table.sort_index()


def _parse_step(step: str) -> pd.Timedelta:
    """The length of a step such as `15min`, `1h` or `1D`."""
    for_pandas = step
    if step.endswith(("H", "d")):  # pandas wants h and D
        for_pandas = step.replace("H", "h").replace("d", "D")
    try:
        length = pd.Timedelta(for_pandas)
    except ValueError:
        length = pd.NaT
    if pd.isna(length) or length < pd.Timedelta(seconds=1):
        raise InputError(f"the step must be a length of time, as in 15min, 1h or 1D, not {step!r}")
    return length


def _on_one_clock(rows: pd.DataFrame, timezone: str | None) -> _CommonClock:
    """The rows' times in UTC if their zones are known, and otherwise as they are written.

    Daily values keep their dates, in whatever zone they are.
    """
    clock = rows["clock"]
    dated = rows.assign(day=clock.dt.normalize())
    has_finer_values = dated.drop_duplicates(["row", "clock"]).duplicated(["row", "day"]).any()
    if not has_finer_values:
        return _CommonClock(dated["day"].to_numpy(), is_utc=False)

    times = (clock - pd.to_timedelta(rows["offset"].fillna(0), "s")).to_numpy(copy=True)
    lacks_zone = rows["offset"].isna().to_numpy()
    is_repeated = rows.duplicated(["row", "clock"]).to_numpy() & lacks_zone
    if timezone is not None:
        times[lacks_zone] = _to_utc(clock[lacks_zone], is_repeated[lacks_zone], timezone)
        return _CommonClock(times, is_utc=True)
    if lacks_zone.any() and not lacks_zone.all():
        gauges = listed(rows["id"][lacks_zone].unique())
        raise InputError(f"the times of {gauges} state no zone, but others do: give --timezone")
    if is_repeated.any():
        first = rows[is_repeated].iloc[0]
        raise InputError(
            f"{first['id']} has {first['clock']} twice, as when daylight saving ends: give --timezone, "
            "as in Europe/Paris"
        )
    return _CommonClock(times, is_utc=not lacks_zone.any())


def _to_utc(local: pd.Series, is_repeated: Bools, timezone: str) -> pd.DatetimeIndex:
    """Convert local times to UTC. Of an hour that comes twice, the first is still summer time."""
    zoned = pd.DatetimeIndex(local).tz_localize(
        time_zone(timezone), ambiguous=~is_repeated, nonexistent="NaT"
    )
    if zoned.hasnans:
        raise InputError(
            f"{local[zoned.isna()].iloc[0]} does not exist in {timezone}, "
            "as daylight saving began: check --timezone"
        )
    return zoned.tz_convert(None)
