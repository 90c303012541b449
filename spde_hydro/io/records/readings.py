"""The rows of whole gauges, put in order, with each time once and with how long each value lasts."""

from typing import NamedTuple

import numpy as np
import pandas as pd

from spde_hydro.arrays import Floats
from spde_hydro.io.doubts import Doubt
from spde_hydro.io.records.register import Register
from spde_hydro.io.records.repeats import of_one_sensor, without_repeats
from spde_hydro.io.records.rows import Rows, Source, is_first_of_run, starts_of_runs
from spde_hydro.io.records.steps import durations, on_local_clock
from spde_hydro.io.units import Unit

_CALLED_DAILY = "{files}: {names}, as it is called daily; --unit says otherwise"


class Readings(NamedTuple):
    """One source's rows, in the order of gauge and time."""

    source: Source
    rows: Rows
    days: Floats
    unit: Unit


def readings_of(chunk: Rows, register: Register, timezone: str | None, doubts: list[Doubt]) -> list[Readings]:
    """For each source that has rows in the chunk."""
    if (np.diff(chunk.source) < 0).any():
        chunk = chunk.take(np.argsort(chunk.source, kind="stable"))
    starts = starts_of_runs(chunk.source)
    readings = []
    for start, stop in zip(starts, [*starts[1:], len(chunk)], strict=False):
        source = register.sources[chunk.source[start]]
        rows = on_local_clock(chunk.take(slice(start, stop)), timezone, source.file, doubts)
        rows = _each_time_once(rows, source, register)
        days = durations(rows, source)
        unit = source.unit
        if source.called_daily and (days >= 1.5).any():
            unit = unit.per_day()
            doubts.append(
                Doubt(_CALLED_DAILY, source.file, [f"{source.called_daily} is read as {unit.name}"])
            )
        readings.append(Readings(source, rows, days, unit))
    return readings


def _each_time_once(rows: Rows, source: Source, register: Register) -> Rows:
    """And in order."""
    is_first = is_first_of_run(rows.gauge)
    is_later = np.diff(rows.clock.view(np.int64), prepend=0) > 0
    if (is_first | is_later).all() and (np.diff(rows.gauge[is_first]) > 0).all():
        return rows
    order = np.lexsort((rows.clock, rows.gauge))
    if not is_first_of_run(rows.gauge[order], rows.clock[order]).all():
        table = pd.DataFrame(vars(rows)).assign(
            id=np.array(register.ids, dtype=object)[rows.gauge],
            sensor=np.array(register.sensors, dtype=object)[rows.sensor],
        )
        table = without_repeats(of_one_sensor(table, source.file), source.file, source.differences)
        order = order[np.isin(order, table.index)]
    return rows.take(order)
