"""Times that come twice: from two sensors, as a copy, at the end of daylight saving, or by mistake."""

from collections.abc import Callable

import pandas as pd

from spde_hydro.errors import InputError, listed

_SENSORS_AGREE = 0.05
"""Sensors agree if their values, summed over the times that they share, differ by at most this share."""
_TIME = ["id", "clock", "offset"]
_SUNDAY = 6
"""Sunday's number in pandas, whose weeks start with 0 for Monday."""
_MONTHS_OF_CLOCKS_GOING_BACK = (3, 4, 9, 10, 11)
"""March and April in the southern hemisphere, and September to November in the northern."""


def keep_first_sensor(rows: pd.DataFrame, file: str) -> pd.DataFrame:
    """Where several sensors give a gauge's value for the same time, keep only the first sensor's rows.

    The gauge is refused if, over those shared times, the sum of the highest values exceeds the sum of the
    lowest by more than 5%.
    """
    sensors_overlap = rows.drop_duplicates([*_TIME, "sensor"]).duplicated(_TIME).any()
    if not sensors_overlap:
        return rows
    by_time = rows.groupby(_TIME, dropna=False)
    shared_times = by_time["value"].agg(["min", "max", "size"]).query("size > 1")
    sums = shared_times.groupby("id").sum()
    disagreeing = sums.index[sums["max"] > (1 + _SENSORS_AGREE) * sums["min"]]
    if len(disagreeing):
        gauge = disagreeing[0]
        sensors = listed(rows["sensor"][rows["id"] == gauge].unique())
        raise InputError(
            f"{file}: the sensors {sensors} of {gauge} overlap and disagree: choose one with --value"
        )
    return rows[rows["sensor"] == by_time["sensor"].transform("first")]


def without_repeats(
    rows: pd.DataFrame, file: str, differences: Callable[[int, int], list[str]] = lambda first, second: []
) -> pd.DataFrame:
    """Drop the rows that repeat a time with its value, and refuse a time that has two different values.

    The rows have `id, clock, offset, value, line`. `differences` gives the other columns in which two lines
    differ, for the message.
    """
    if not rows.duplicated(["id", "clock"]).any():
        return rows
    rows = rows[_may_come_twice(rows) | ~rows.duplicated([*_TIME, "value"])]
    clashes = rows[rows.duplicated(_TIME, keep=False) & ~_may_come_twice(rows)]
    if clashes.empty:
        return rows
    first = clashes.iloc[0]
    second = clashes[(clashes["id"] == first["id"]) & (clashes["clock"] == first["clock"])].iloc[1]
    advice = "keep one"
    columns = differences(first["line"], second["line"])
    if columns:
        advice += f". They differ in {listed(columns)}: if that names the gauge, give --id"
    when = str(first["clock"]).removesuffix(" 00:00:00").removesuffix("-01-01")
    raise InputError(
        f"{file}: {first['id']} has two values for {when}, {first['value']:g} in line {first['line']} "
        f"and {second['value']:g} in line {second['line']}: {advice}"
    )


def _may_come_twice(rows: pd.DataFrame) -> pd.Series:
    """Whether each row's time may rightly occur twice, because clocks go back when daylight saving ends.

    The zone is not known, so this allows any time without an offset from 01:00 to 03:59 on a Sunday, in the
    months in which clocks go back in either hemisphere.
    """
    clock = rows["clock"].dt
    is_sunday_night = (clock.day_of_week == _SUNDAY) & clock.hour.between(1, 3)
    return rows["offset"].isna() & is_sunday_night & clock.month.isin(_MONTHS_OF_CLOCKS_GOING_BACK)
