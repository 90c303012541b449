"""The rows of whole gauges, put in order, with each time once and with how long each value lasts."""

from itertools import pairwise
from typing import NamedTuple

import numpy as np
import pandas as pd

from spde_hydro.arrays import Floats
from spde_hydro.io.doubts import Doubt
from spde_hydro.io.records.register import Register
from spde_hydro.io.records.repeats import keep_first_sensor, without_repeats
from spde_hydro.io.records.rows import Rows, Source, is_first_of_run, starts_of_runs
from spde_hydro.io.records.steps import SEVERAL_DAYS, durations, on_local_clock
from spde_hydro.io.units import Unit

_CALLED_DAILY = "{files}: {names}, as it is called daily; --unit says otherwise"


class Readings(NamedTuple):
    """One source's rows, in the order of gauge and time."""

    source: Source
    rows: Rows
    days: Floats
    """How long each value lasts."""
    unit: Unit


def readings_of(chunk: Rows, register: Register, timezone: str | None, doubts: list[Doubt]) -> list[Readings]:
    """Split a chunk of rows by source (one file's values in one unit), and prepare each part.

    Each part's times are moved to the river's `timezone`, its rows are sorted and freed of repeats, and each
    value's duration is worked out. `register` decodes the rows' codes. Warnings are appended to `doubts`.
    """
    if (np.diff(chunk.source) < 0).any():
        chunk = chunk.take(np.argsort(chunk.source, kind="stable"))
    edges = [*starts_of_runs(chunk.source), len(chunk)]
    readings = []
    for start, stop in pairwise(edges):
        source = register.sources[chunk.source[start]]
        rows = on_local_clock(chunk.take(slice(start, stop)), timezone, source.file, doubts)
        rows = _in_order_without_repeats(rows, source, register)
        days = durations(rows, source)
        unit = source.unit
        if source.called_daily and (days >= SEVERAL_DAYS).any():
            unit = unit.per_day()
            remark = f"{source.called_daily} is read as {unit.name}"
            doubts.append(Doubt(_CALLED_DAILY, file=source.file, names=[remark]))
        readings.append(Readings(source, rows, days, unit))
    return readings


def _in_order_without_repeats(rows: Rows, source: Source, register: Register) -> Rows:
    """Sort the rows by gauge and time, and drop those that repeat a time.

    Where sensors overlap, the first one is kept. Conflicting values for one time are refused.
    """
    if _are_strictly_in_order(rows):
        return rows
    order = np.lexsort((rows.clock, rows.gauge))
    has_repeats = not is_first_of_run(rows.gauge[order], rows.clock[order]).all()
    if has_repeats:
        table = pd.DataFrame(rows.by_name()).assign(
            id=np.array(register.ids, dtype=object)[rows.gauge],
            sensor=np.array(register.sensors, dtype=object)[rows.sensor],
        )
        table = without_repeats(keep_first_sensor(table, source.file), source.file, source.differences)
        order = order[np.isin(order, table.index)]
    return rows.take(order)


def _are_strictly_in_order(rows: Rows) -> bool:
    """Whether the gauges ascend, and each of a gauge's times is later than the one before it."""
    is_first = is_first_of_run(rows.gauge)
    is_later = np.diff(rows.clock.view(np.int64), prepend=0) > 0
    return bool((is_first | is_later).all() and (np.diff(rows.gauge[is_first]) > 0).all())
