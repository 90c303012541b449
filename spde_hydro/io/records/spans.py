"""Readings as rates over spans of a day or more, in m³/s or in mm/day."""

from dataclasses import dataclass, replace

import numpy as np

from spde_hydro.arrays import Bools, Floats, Ints
from spde_hydro.errors import InputError
from spde_hydro.io.doubts import Doubt
from spde_hydro.io.records.periods import Calendar, days_in, month_numbers
from spde_hydro.io.records.readings import Readings
from spde_hydro.io.records.register import Register
from spde_hydro.io.records.rows import Arrays, is_first_of_run, starts_of_runs
from spde_hydro.io.records.steps import MONTH, YEAR, seen_durations

_SEASONS = (
    "{files} has a value every {names} months, and each is read as one month's: "
    "if they are those of seasons, "
    "give yearly values"
)


@dataclass(frozen=True, eq=False)
class RecordSpans(Arrays):
    group: Ints
    gauge: Ints
    reading: Ints
    """The index of the `Readings` that it is from."""
    is_flow: Bools
    day: np.ndarray
    year: Ints
    days: Floats
    seen: Floats
    """The part of the `days` that was measured."""
    factor: Floats
    """From the unit that the value came in."""
    rate: Floats
    sd: Floats


def spans_of(
    readings: list[Readings], calendar: Calendar, register: Register, doubts: list[Doubt]
) -> RecordSpans:
    """In the order of gauge and time. Files may share days of a gauge, if they agree on them."""
    parts = []
    for index, of_source in enumerate(readings):
        _check(of_source, calendar, doubts)
        parts.append(_spans(of_source, index, calendar, register))
    spans = RecordSpans.concatenate(parts)
    records = starts_of_runs(spans.reading, spans.gauge)
    if len(np.unique(spans.group[records])) == len(records):
        return spans
    spans = spans.take(np.lexsort((spans.day, spans.group)))
    spans = _without_overlaps(spans, readings, register)
    return spans.take(np.lexsort((spans.year, spans.is_flow, spans.group)))


def _check(readings: Readings, calendar: Calendar, doubts: list[Doubt]) -> None:
    file, steps = readings.source.file, readings.days
    is_yearly, is_monthly = steps == YEAR, steps == MONTH
    if calendar.month is not None and is_yearly.any():
        raise InputError(f"{file} has annual values, so no month can be taken from it")
    is_unfit = ((steps > 1.5) & ~is_yearly).any() or (is_yearly.any() and readings.unit.is_total)
    if calendar.statistic != "mean" and is_unfit:
        raise InputError(
            f"{file}: the {calendar.statistic} needs daily or finer values, "
            "or its own value for each year as "
            "a discharge or in mm/day"
        )
    is_mapped = is_yearly if calendar.month is None else is_monthly
    if not is_mapped.all() and not np.isnan(readings.rows.sd).all():
        raise InputError(f"{file}: sds can be given only for the values that are mapped, not for finer ones")
    if calendar.month is None and is_monthly.all():
        months = np.unique(month_numbers(readings.rows.clock))
        apart = np.unique(np.diff(months))
        if len(apart) == 1 and apart[0] > 1 and apart[0] * len(months) == 12:
            doubts.append(Doubt(_SEASONS, file, apart.tolist()))


def _spans(readings: Readings, index: int, calendar: Calendar, register: Register) -> RecordSpans:
    source, rows, steps, unit = readings
    day = (rows.clock - int(source.at_ends)).astype("datetime64[D]")
    year = calendar.year_of(day)
    if source.resolution == "year":
        year = day.astype("datetime64[Y]").view(np.int64) + 1970
    elif source.is_yearly:
        _check_one_a_year(readings, year, register)

    days = steps
    if (steps >= MONTH).any():
        of_months = days_in(day.astype("datetime64[M]"), 1)
        days = np.select([steps == YEAR, steps == MONTH], [calendar.days(year), of_months], steps)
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
        return _by_day(replace(spans, seen=seen_durations(rows, days)))
    return spans


def _by_day(spans: RecordSpans) -> RecordSpans:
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
    rows = readings.rows
    is_second = ~is_first_of_run(rows.gauge, year)
    if not is_second.any():
        return
    second = int(np.argmax(is_second))
    usual_first = (10, 9, 11, 1, 4, 7, 2, 3, 5, 6, 8, 12)
    fitting = (
        start
        for start in usual_first
        if is_first_of_run(rows.gauge, Calendar(start).year_of(rows.clock)).all()
    )
    start = next(fitting, None)
    advice = (
        "keep one" if start is None else f"give the first month of their years, such as --year-start {start}"
    )
    raise InputError(
        f"{readings.source.file}, lines {rows.line[second - 1]} and {rows.line[second]}: "
        f"{register.ids[rows.gauge[second]]} has two yearly values in {year[second]}: {advice}"
    )


def _without_overlaps(spans: RecordSpans, readings: list[Readings], register: Register) -> RecordSpans:
    again = np.flatnonzero(~is_first_of_run(spans.group, spans.day))
    agree = np.isclose(spans.rate[again], spans.rate[again - 1], rtol=2e-7, atol=0)
    agree &= spans.days[again] == spans.days[again - 1]
    if not agree.all():
        second = again[~agree][0]
        places = [
            f"{readings[spans.reading[row]].source.file} (as {register.ids[spans.gauge[row]]})"
            for row in (second - 1, second)
        ]
        raise InputError(
            f"{register.name(spans.group[second])} has different values for {spans.day[second]} in "
            f"{places[0]} and {places[1]}: keep one"
        )
    return spans.take(np.delete(np.arange(len(spans)), again))
