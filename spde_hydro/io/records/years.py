"""Records of any time step as a mean, or another statistic, for each year or one month of it."""

from functools import partial
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from spde_hydro.arrays import Floats, Ints
from spde_hydro.errors import InputError, listed, warn
from spde_hydro.io.doubts import Doubt
from spde_hydro.io.opening.spelling import Spelling
from spde_hydro.io.records.asked import Asked
from spde_hydro.io.records.extremes import yearly_statistic
from spde_hydro.io.records.jumps import find_jumps
from spde_hydro.io.records.periods import Calendar, month_numbers
from spde_hydro.io.records.readings import Readings
from spde_hydro.io.records.register import Register
from spde_hydro.io.records.rows import starts_of_runs
from spde_hydro.io.records.spans import RecordSpans, spans_of
from spde_hydro.io.records.stream import read_records


class _GaugeYears(NamedTuple):
    """Those of a few gauges, complete or not."""

    table: pd.DataFrame | None
    months: set[int]
    """Those that have values, if no year is complete."""


def read_years(sources: Any, spelling: Spelling, asked: Asked, calendar: Calendar) -> pd.DataFrame:
    """`id, row, year, mean, sd, discharge, unit, factor` for the years that are complete enough.

    `row` is that of the gauge's polygon. The mean or other statistic is in m³/s where `discharge`
    is true, and else in mm/day: the values in `unit`, times `factor`.
    """
    chunks = read_records(sources, spelling, asked, partial(_years, calendar))
    tables = [chunk.table for chunk in chunks if chunk.table is not None]
    if not tables:
        raise InputError(f"the records have no values in month {calendar.month}: choose another --month")
    table = pd.concat(tables, ignore_index=True)
    is_complete = _are_complete(table["share"], calendar)
    if not is_complete.any():
        months = sorted(set().union(*(chunk.months for chunk in chunks)))
        raise InputError(
            f"no year has {calendar.completeness:.0%} of its days; "
            f"the fullest has {table['share'].max():.0%}. "
            f"Lower --completeness{_other_advice(months, calendar)}"
        )
    if not is_complete.all():
        short = table[~is_complete]
        named = listed(
            (f"{gauge} in {year}" for gauge, year in zip(short["id"], short["year"], strict=True)), 5
        )
        warn(
            f"left out {len(short)} gauge-years with under {calendar.completeness:.0%} of their days: {named}"
        )
    return table[is_complete].dropna(subset="mean").drop(columns="share").reset_index(drop=True)


def _are_complete(shares: Any, calendar: Calendar) -> Any:
    return shares >= calendar.completeness - 1e-8


def _other_advice(months: list[int], calendar: Calendar) -> str:
    if calendar.month is not None:
        return ""
    if len(months) < 12:
        return f", or choose among its months with --month {','.join(map(str, months))}"
    return ", or check --year-start"


def _years(
    calendar: Calendar, readings: list[Readings], register: Register, doubts: list[Doubt]
) -> _GaugeYears:
    spans = spans_of(readings, calendar, register, doubts)

    def describe(row: int) -> tuple[str, str]:
        when = spans.year[row] if spans.days[row] > 360 else spans.day[row]
        return register.name(spans.group[row]), str(when)

    doubts += find_jumps(starts_of_runs(spans.group, spans.is_flow), spans.rate, spans.days, describe)
    if calendar.month is not None:
        spans = spans.take(month_numbers(spans.day) == calendar.month)
    if not len(spans):
        return _GaugeYears(None, set())

    starts = starts_of_runs(spans.group, spans.is_flow, spans.year)
    counts = np.diff(starts, append=len(spans))
    first = spans.take(starts)
    days = np.add.reduceat(spans.days, starts)
    shares = days / calendar.days(first.year)
    is_complete = _are_complete(shares, calendar)
    values = np.add.reduceat(spans.rate * spans.days, starts) / days
    if calendar.statistic != "mean":
        # A yearly value is taken to be the statistic.
        is_daily = np.repeat(is_complete, counts) & (spans.days < 27)
        if is_daily.any():
            years, statistics = _of_daily(spans.take(is_daily), calendar.statistic, register, doubts)
            values[np.searchsorted(starts, np.flatnonzero(is_daily)[years], "right") - 1] = statistics

    table = pd.DataFrame(
        {
            "id": pd.Series(list(map(register.name, first.group.tolist())), dtype=object),
            "row": first.group,
            "year": first.year,
            "mean": values,
            "sd": first.sd,
            "discharge": first.is_flow,
            "unit": pd.Series(
                np.array([each.unit.name for each in readings], dtype=object)[first.reading], dtype=object
            ),
            "factor": np.add.reduceat(spans.factor, starts) / counts,
            "share": shares,
        }
    )
    return _GaugeYears(
        table, set() if is_complete.any() else set(np.unique(month_numbers(spans.day)).tolist())
    )


def _of_daily(
    spans: RecordSpans, statistic: str, register: Register, doubts: list[Doubt]
) -> tuple[Ints, Floats]:
    """The first row of each year, and its statistic."""
    starts = starts_of_runs(spans.group, spans.is_flow, spans.year)
    year_index = np.repeat(np.arange(len(starts)), np.diff(starts, append=len(spans)))

    def name(year: int) -> str:
        return f"{register.name(spans.group[starts[year]])} in {spans.year[starts[year]]}"

    return starts, yearly_statistic(spans, year_index, statistic, name, doubts)
