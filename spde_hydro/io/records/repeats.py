"""Times that come twice: from two sensors, as a copy, at the end of daylight saving, or by mistake."""

from collections.abc import Callable

import pandas as pd

from spde_hydro.errors import InputError, listed

_SENSORS_AGREE = 0.05
_TIME = ["id", "clock", "offset"]


def of_one_sensor(rows: pd.DataFrame, file: str) -> pd.DataFrame:
    """Sensors that follow each other make one record. Where they overlap and agree, the first counts."""
    if not rows.drop_duplicates([*_TIME, "sensor"]).duplicated(_TIME).any():
        return rows
    by_time = rows.groupby(_TIME, dropna=False)
    overlaps = by_time["value"].agg(["min", "max", "size"]).query("size > 1").groupby("id").sum()
    apart = overlaps.index[overlaps["max"] > (1 + _SENSORS_AGREE) * overlaps["min"]]
    if len(apart):
        sensors = listed(rows["sensor"][rows["id"] == apart[0]].unique())
        raise InputError(
            f"{file}: the sensors {sensors} of {apart[0]} overlap and disagree: choose one with --value"
        )
    return rows[rows["sensor"] == by_time["sensor"].transform("first")]


def without_repeats(
    rows: pd.DataFrame, file: str, differences: Callable[[int, int], list[str]] = lambda first, second: []
) -> pd.DataFrame:
    """A time that is repeated with its value counts once; with another value it is refused.

    The rows have `id, clock, offset, value, line`. Two lines' `differences` may tell them apart.
    """
    if not rows.duplicated(["id", "clock"]).any():
        return rows
    rows = rows[_is_hour_twice(rows) | ~rows.duplicated([*_TIME, "value"])]
    clashes = rows[rows.duplicated(_TIME, keep=False) & ~_is_hour_twice(rows)]
    if clashes.empty:
        return rows
    first = clashes.iloc[0]
    second = clashes[(clashes["id"] == first["id"]) & (clashes["clock"] == first["clock"])].iloc[1]
    advice = "keep one"
    if columns := differences(first["line"], second["line"]):
        advice += f". They differ in {listed(columns)}: if that names the gauge, give --id"
    when = str(first["clock"]).removesuffix(" 00:00:00").removesuffix("-01-01")
    raise InputError(
        f"{file}: {first['id']} has two values for {when}, {first['value']:g} in line {first['line']} "
        f"and {second['value']:g} in line {second['line']}: {advice}"
    )


def _is_hour_twice(rows: pd.DataFrame) -> pd.Series:
    """The local times that may be repeated when daylight saving ends."""
    clock = rows["clock"].dt
    is_sunday_night = (clock.day_of_week == 6) & clock.hour.between(1, 3)
    return rows["offset"].isna() & is_sunday_night & clock.month.isin([3, 4, 9, 10, 11])
