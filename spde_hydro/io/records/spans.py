"""Readings as rates over spans of a day or more, in m³/s or in mm/day."""

from dataclasses import dataclass, replace

import numpy as np

from spde_hydro.arrays import Bools, Floats, Ints
from spde_hydro.errors import InputError
from spde_hydro.io.doubts import Doubt
from spde_hydro.io.records.periods import Calendar, days_in, month_numbers
from spde_hydro.io.records.readings import Readings
from spde_hydro.io.records.register import Register
from spde_hydro.io.records.rows import ParallelArrays, is_first_of_run, starts_of_runs
from spde_hydro.io.records.steps import MONTH, SEVERAL_DAYS, YEAR, seen_durations
from spde_hydro.io.text.dates import calendar_years, water_years

_SEASONS = (
    "{files} has a value every {names} months, and each is read as one month's: "
    "if they are those of seasons, "
    "give yearly values"
)
_YEAR_STARTS = (10, 9, 11, 1, 4, 7, 2, 3, 5, 6, 8, 12)
"""The months with which a year may start, the most usual first."""


@dataclass(frozen=True, eq=False)
class RecordSpans(ParallelArrays):
    """Records with a row for each day, or for each value that lasts longer."""

    group: Ints
    gauge: Ints
    reading: Ints
    """The index of the `Readings` that it is from."""
    is_flow: Bools
    """Whether the `rate` is in m³/s, and not in mm/day."""
    day: np.ndarray
    year: Ints
    days: Floats
    """How long the span lasts."""
    seen: Floats
    """The part of the `days` that was measured."""
    factor: Floats
    """What converted the value from its own unit to the `rate`."""
    rate: Floats
    sd: Floats


def spans_of(
    readings: list[Readings], calendar: Calendar, register: Register, doubts: list[Doubt]
) -> RecordSpans:
    """Merge the readings of several sources into spans: rows that each cover a day or a longer step.

    A span has its mean rate, in m³/s or mm/day. Each gauge's spans are together and in the order of time. Two
    files may give the same day of a gauge only if their values agree. Warnings are appended to `doubts`.
    """
    parts = []
    for index, of_source in enumerate(readings):
        _check_steps(of_source, calendar)
        doubts += _doubts_of_seasons(of_source, calendar)
        parts.append(_to_spans(of_source, index, calendar, register))
    spans = RecordSpans.concatenate(parts)
    record_starts = starts_of_runs(spans.reading, spans.gauge)
    has_one_record_each = len(np.unique(spans.group[record_starts])) == len(record_starts)
    if has_one_record_each:
        return spans
    spans = spans.take(np.lexsort((spans.day, spans.group)))
    spans = _without_overlaps(spans, readings, register)
    return spans.take(np.lexsort((spans.year, spans.is_flow, spans.group)))


def _check_steps(readings: Readings, calendar: Calendar) -> None:
    """Refuse values whose time step does not suit what the `calendar` asks for.

    A single month cannot be taken from yearly values. An extreme needs daily or finer values, or yearly ones
    that are rates and not totals. Sds are allowed only on yearly values, or on monthly ones if one month is
    mapped, since they are not aggregated.
    """
    file = readings.source.file
    is_yearly = readings.days == YEAR
    if calendar.month is not None and is_yearly.any():
        raise InputError(f"{file} has annual values, so no month can be taken from it")
    if calendar.statistic != "mean":
        has_several_days = ((readings.days > SEVERAL_DAYS) & ~is_yearly).any()
        has_yearly_totals = is_yearly.any() and readings.unit.is_total
        if has_several_days or has_yearly_totals:
            raise InputError(
                f"{file}: the {calendar.statistic} needs daily or finer values, "
                "or its own value for each year as a discharge or in mm/day"
            )
    is_mapped = is_yearly if calendar.month is None else readings.days == MONTH
    if not is_mapped.all() and not np.isnan(readings.rows.sd).all():
        raise InputError(f"{file}: sds can be given only for the values that are mapped, not for finer ones")


def _doubts_of_seasons(readings: Readings, calendar: Calendar) -> list[Doubt]:
    """Return a warning, in a list, if values that are read as monthly look like those of seasons.

    They do if their months are evenly spaced round the year and more than one apart, such as 1, 4, 7 and 10.
    """
    if calendar.month is not None or not (readings.days == MONTH).all():
        return []
    months = np.unique(month_numbers(readings.rows.clock))
    apart = np.unique(np.diff(months))
    if len(apart) == 1 and apart[0] > 1 and apart[0] * len(months) == 12:
        return [Doubt(_SEASONS, file=readings.source.file, names=apart.tolist())]
    return []


def _to_spans(readings: Readings, index: int, calendar: Calendar, register: Register) -> RecordSpans:
    """Convert one source's readings to spans: rows with a rate in m³/s or mm/day, for a day or longer.

    The nominal durations `MONTH` and `YEAR` become true numbers of days, and values finer than a day are
    averaged by day. `index` is the position of these readings in their list, and is stored with each span.
    """
    source, rows, steps, unit = readings
    if source.times_end_steps:  # a step that ends at midnight belongs to the day before
        day = (rows.clock - np.timedelta64(1, "s")).astype("datetime64[D]")
    else:
        day = rows.clock.astype("datetime64[D]")
    if source.resolution == "year":
        year = calendar_years(day)
    else:
        year = calendar.year_of(day)
        if source.is_yearly:
            _check_one_a_year(readings, year, register)

    days = steps
    if (steps >= MONTH).any():
        month_lengths = days_in(day.astype("datetime64[M]"), months=1)
        days = np.select([steps == YEAR, steps == MONTH], [calendar.days(year), month_lengths], steps)
    factor = unit.per_time(days)
    spans = RecordSpans(
        group=rows.group,
        gauge=rows.gauge,
        reading=np.full(len(rows), index, dtype=np.int32),
        is_flow=np.full(len(rows), unit.is_flow),
        day=day,
        year=year,
        days=days,
        seen=days,
        factor=factor,
        rate=rows.value * factor,
        sd=rows.sd * factor,
    )
    if (steps < 1).any():
        return _merge_by_day(replace(spans, seen=seen_durations(rows, days)))
    return spans


def _merge_by_day(spans: RecordSpans) -> RecordSpans:
    """Merge each gauge's spans of one day, weighing their rates by how long they last."""
    starts = starts_of_runs(spans.gauge, spans.day)
    days = np.add.reduceat(spans.days, starts)
    return replace(
        spans.take(starts),
        days=days,
        seen=np.add.reduceat(spans.seen, starts),
        factor=np.add.reduceat(spans.factor, starts) / np.diff(starts, append=len(spans)),
        rate=np.add.reduceat(spans.rate * spans.days, starts) / days,
    )


def _check_one_a_year(readings: Readings, year: Ints, register: Register) -> None:
    """Refuse yearly values of which two fall in the same `year` of one gauge.

    The message suggests a `--year-start` under which they would fall in different years, if there is one.
    """
    rows = readings.rows
    is_second = ~is_first_of_run(rows.gauge, year)
    if not is_second.any():
        return
    second = int(np.argmax(is_second))
    advice = "keep one"
    for start in _YEAR_STARTS:
        if is_first_of_run(rows.gauge, water_years(rows.clock, start)).all():
            advice = f"give the first month of their years, such as --year-start {start}"
            break
    raise InputError(
        f"{readings.source.file}, lines {rows.line[second - 1]} and {rows.line[second]}: "
        f"{register.ids[rows.gauge[second]]} has two yearly values in {year[second]}: {advice}"
    )


def _without_overlaps(spans: RecordSpans, readings: list[Readings], register: Register) -> RecordSpans:
    """Drop each span that repeats the one before it. Two values for one gauge and day are refused."""
    repeats = np.flatnonzero(~is_first_of_run(spans.group, spans.day))
    agree = np.isclose(spans.rate[repeats], spans.rate[repeats - 1], rtol=2e-7, atol=0)
    agree &= spans.days[repeats] == spans.days[repeats - 1]
    if not agree.all():
        second = repeats[~agree][0]
        places = [
            f"{readings[spans.reading[row]].source.file} (as {register.ids[spans.gauge[row]]})"
            for row in (second - 1, second)
        ]
        raise InputError(
            f"{register.name(spans.group[second])} has different values for {spans.day[second]} in "
            f"{places[0]} and {places[1]}: keep one"
        )
    return spans.take(np.delete(np.arange(len(spans)), repeats))
