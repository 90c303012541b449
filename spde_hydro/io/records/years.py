"""Records of any time step as a mean, or another statistic, for each year or one month of it."""

from functools import partial
from typing import NamedTuple

import numpy as np
import pandas as pd

from spde_hydro.arrays import Bools, Floats, Ints
from spde_hydro.errors import InputError, listed, warn
from spde_hydro.io.doubts import Doubt
from spde_hydro.io.opening.spelling import Spelling
from spde_hydro.io.paths import RecordsSources
from spde_hydro.io.records.asked import RecordChoices
from spde_hydro.io.records.extremes import yearly_statistic
from spde_hydro.io.records.jumps import GaugeAndTime, find_jumps
from spde_hydro.io.records.periods import Calendar, month_numbers
from spde_hydro.io.records.readings import Readings
from spde_hydro.io.records.register import Register
from spde_hydro.io.records.rows import starts_of_runs
from spde_hydro.io.records.spans import RecordSpans, spans_of
from spde_hydro.io.records.steps import NEARLY_A_MONTH, NEARLY_A_YEAR
from spde_hydro.io.records.stream import read_records


class _GaugeYears(NamedTuple):
    """The years of a few gauges, complete or not."""

    table: pd.DataFrame | None
    """The columns of `read_years`, and each year's `share` of days with values; None if there is no year."""
    months: set[int]
    """The months that have values, for advice if no year is complete; otherwise empty."""


def read_years(
    sources: RecordsSources, spelling: Spelling, choices: RecordChoices, calendar: Calendar
) -> pd.DataFrame:
    """Read records as a table with a row for each gauge and year that is complete enough.

    The columns are `id, row, year, mean, sd, discharge, unit, factor`. `row` is that of the gauge's polygon.
    The mean or other statistic is in m³/s where `discharge` is true, and else in mm/day: it is the values in
    `unit`, times `factor`.
    """
    chunks = read_records(sources, spelling, choices, partial(_reduce_to_years, calendar))
    tables = [chunk.table for chunk in chunks if chunk.table is not None]
    if not tables:
        raise InputError(f"the records have no values in month {calendar.month}: choose another --month")
    table = pd.concat(tables, ignore_index=True)
    is_complete = _are_complete(table["share"].to_numpy(), calendar)
    if not is_complete.any():
        months = sorted(set().union(*(chunk.months for chunk in chunks)))
        raise InputError(
            f"no year has {calendar.completeness:.0%} of its days; "
            f"the fullest has {table['share'].max():.0%}. "
            f"Lower --completeness{_other_advice(months, calendar)}"
        )
    if not is_complete.all():
        short = table[~is_complete]
        names = [f"{gauge} in {year}" for gauge, year in zip(short["id"], short["year"], strict=True)]
        warn(
            f"left out {len(short)} gauge-years with under {calendar.completeness:.0%} of their days: "
            f"{listed(names, 5)}"
        )
    return table[is_complete].dropna(subset="mean").drop(columns="share").reset_index(drop=True)


def _are_complete(shares: Floats, calendar: Calendar) -> Bools:
    return shares >= calendar.completeness - 1e-8


def _other_advice(months: list[int], calendar: Calendar) -> str:
    """Return the end of the message that no year is complete. `months` are the months that have values."""
    if calendar.month is not None:
        return ""
    if len(months) < 12:
        return f", or choose among its months with --month {','.join(map(str, months))}"
    return ", or check --year-start"


def _reduce_to_years(
    calendar: Calendar, readings: list[Readings], register: Register, doubts: list[Doubt]
) -> _GaugeYears:
    """Reduce all the readings of a few gauges to one row for each gauge and year.

    The value is the mean weighted by duration, or the calendar's other statistic of the daily flows.
    Incomplete years are kept, with their `share` of days. Warnings are appended to `doubts`.
    """
    spans = spans_of(readings, calendar, register, doubts)
    doubts += _doubts_of_jumps(spans, register)
    if calendar.month is not None:
        spans = spans.take(month_numbers(spans.day) == calendar.month)
    if not len(spans):
        return _GaugeYears(table=None, months=set())

    starts = _starts_of_years(spans)
    span_counts = np.diff(starts, append=len(spans))
    first = spans.take(starts)
    days = np.add.reduceat(spans.days, starts)
    shares = days / calendar.days(first.year)
    is_complete = _are_complete(shares, calendar)
    values = np.add.reduceat(spans.rate * spans.days, starts) / days
    if calendar.statistic != "mean":
        # A yearly value is taken to be the statistic already.
        is_daily = np.repeat(is_complete, span_counts) & (spans.days < NEARLY_A_MONTH)
        if is_daily.any():
            has_days = np.logical_or.reduceat(is_daily, starts)
            values[has_days] = _statistic_of_days(spans.take(is_daily), calendar.statistic, register, doubts)

    ids = [register.name(group) for group in first.group.tolist()]
    unit_names = np.array([of_source.unit.name for of_source in readings], dtype=object)
    table = pd.DataFrame(
        {
            "id": pd.Series(ids, dtype=object),
            "row": first.group,
            "year": first.year,
            "mean": values,
            "sd": first.sd,
            "discharge": first.is_flow,
            "unit": pd.Series(unit_names[first.reading], dtype=object),
            "factor": np.add.reduceat(spans.factor, starts) / span_counts,
            "share": shares,
        }
    )
    if is_complete.any():
        return _GaugeYears(table=table, months=set())
    return _GaugeYears(table=table, months=set(np.unique(month_numbers(spans.day)).tolist()))


def _starts_of_years(spans: RecordSpans) -> Ints:
    """The index of the first row of each gauge and year. A gauge's discharges and depths are kept apart."""
    return starts_of_runs(spans.group, spans.is_flow, spans.year)


def _doubts_of_jumps(spans: RecordSpans, register: Register) -> list[Doubt]:
    """Return a list of at most one warning, which names the records whose unit seems to change."""

    def describe(row: int) -> GaugeAndTime:
        time = spans.year[row] if spans.days[row] > NEARLY_A_YEAR else spans.day[row]
        return GaugeAndTime(register.name(spans.group[row]), str(time))

    return find_jumps(starts_of_runs(spans.group, spans.is_flow), spans.rate, spans.days, describe)


def _statistic_of_days(spans: RecordSpans, statistic: str, register: Register, doubts: list[Doubt]) -> Floats:
    """The statistic for each gauge and year of these daily spans."""
    starts = _starts_of_years(spans)
    year_index = np.repeat(np.arange(len(starts)), np.diff(starts, append=len(spans)))

    def name(year: int) -> str:
        return f"{register.name(spans.group[starts[year]])} in {spans.year[starts[year]]}"

    return yearly_statistic(spans, year_index, statistic, name, doubts)
