"""Records of any time step as a mean, or another statistic, for each year or one month of it."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd

from spde_hydro.arrays import Floats
from spde_hydro.catchments.statistics import checked, is_low, of_days
from spde_hydro.errors import InputError, check_choice, listed, warn
from spde_hydro.io.jumps import warn_of_jumps
from spde_hydro.io.records import Records
from spde_hydro.io.steps import MONTH, YEAR


@dataclass(frozen=True)
class Calendar:
    """A year starts with the month `year_start`, and is named for the calendar year in which it ends."""

    year_start: int = 1
    month: int | None = None
    completeness: float = 0.95
    statistic: str = "mean"

    def __post_init__(self) -> None:
        object.__setattr__(self, "statistic", checked(self.statistic))
        check_choice("the first month of the year", self.year_start, range(1, 13))
        check_choice("the month", 1 if self.month is None else self.month, range(1, 13))
        if not 0 < self.completeness <= 1:
            raise InputError(f"completeness is a share above 0 and at most 1, not {self.completeness}")

    def year_of(self, clock: np.ndarray) -> np.ndarray:
        return (clock.astype("datetime64[M]").astype(int) + (13 - self.year_start) % 12) // 12 + 1970

    def days(self, years: np.ndarray) -> Floats:
        """In each year, or in its month."""
        first = (12 * (years - 1970) - (13 - self.year_start) % 12).astype("datetime64[M]")
        if self.month is None:
            return _days(first, 12)
        return _days(first + np.timedelta64((self.month - self.year_start) % 12, "M"), 1)


def annual_means(files: Sequence[Records], calendar: Calendar) -> pd.DataFrame:
    """`id, year, mean, sd, discharge, unit, factor` for the years that are complete enough.

    The mean is in m³/s where `discharge` is true, and else in mm/day: the values in `unit`, times `factor`.
    """
    if not files:
        raise InputError("the records have no values")
    spans = pd.concat(
        [_spans(records, calendar).assign(file=records.name, unit=records.unit.name) for records in files],
        ignore_index=True,
    )
    if len(files) > 1:
        spans = _without_overlaps(spans)
    warn_of_jumps(spans)
    if calendar.month is not None and (spans := spans[spans["day"].dt.month == calendar.month]).empty:
        raise InputError(f"the records have no values in month {calendar.month}: choose another --month")
    groups = spans.assign(total=spans["rate"] * spans["days"]).groupby(
        ["id", "year", "discharge"], sort=False
    )
    table = groups.agg(
        {"total": "sum", "days": "sum", "sd": "first", "unit": "first", "factor": "mean"}
    ).reset_index()
    shares = table["days"] / calendar.days(table["year"].to_numpy())
    if not (complete := shares >= calendar.completeness - 1e-8).any():
        months = sorted(spans["day"].dt.month.unique())
        advice = (
            f"choose among its months with --month {','.join(map(str, months))}"
            if len(months) < 12
            else "check --year-start"
        )
        raise InputError(
            f"no year has {calendar.completeness:.0%} of its days; the fullest has {shares.max():.0%}. Lower "
            "--completeness" + f", or {advice}" * (calendar.month is None)
        )
    if not complete.all():
        short = table[~complete]
        named = listed(short["id"] + " in " + short["year"].astype(str), 5)
        warn(
            f"left out {len(short)} gauge-years with under {calendar.completeness:.0%} of their days: {named}"
        )
    table = table[complete].assign(mean=table["total"] / table["days"])
    if calendar.statistic != "mean":
        table = _of_days(table, spans[spans["days"] < 27], calendar)
    return table.drop(columns=["total", "days"]).reset_index(drop=True)


def _of_days(table: pd.DataFrame, days: pd.DataFrame, calendar: Calendar) -> pd.DataFrame:
    """With the statistic in place of the mean, where there are days. A yearly value is taken to be it."""
    keys, name = ["id", "year", "discharge"], calendar.statistic
    rows = pd.MultiIndex.from_frame(table[keys])
    daily, found = rows.isin(pd.MultiIndex.from_frame(days[keys])), of_days(name, days, keys).reindex(rows)
    table = table.assign(mean=np.where(daily, found, table["mean"])).dropna(subset="mean")
    if name in ("max", "min7"):
        days = days.sort_values(["id", "day"]).reset_index(drop=True)
        jumps = days.groupby(keys)["day"].diff().dt.days > 1
        extreme = days["rate"] == days.groupby(keys)["rate"].transform("min" if is_low(name) else "max")
        beside = days[extreme & (days["rate"] > 0) & (jumps | jumps.shift(-1, fill_value=False))].merge(
            table[keys]
        )
        if len(beside):
            named = listed((beside["id"] + " in " + beside["year"].astype(str)).unique(), 5)
            warn(f"the most extreme day is beside a gap for {named}, so the true {name} may be missing")
    return table


def _days(first: np.ndarray, months: int) -> Floats:
    return (
        (first + np.timedelta64(months, "M")).astype("datetime64[D]") - first.astype("datetime64[D]")
    ).astype(float)


def _spans(records: Records, calendar: Calendar) -> pd.DataFrame:
    """For each value its year, the days that it covers, and its rate. Finer values become daily ones."""
    rows, unit, step = records.rows.reset_index(drop=True), records.unit, records.days
    yearly, monthly = step == YEAR, step == MONTH
    clock = rows["clock"].to_numpy("datetime64[s]") - np.timedelta64(int(records.at_ends), "s")
    if calendar.month is not None and yearly.any():
        raise InputError(f"{records.name} has annual values, so no month can be taken from it")
    if calendar.statistic != "mean" and (((step > 1.5) & ~yearly).any() or (yearly.any() and unit.is_total)):
        raise InputError(
            f"{records.name}: the {calendar.statistic} needs daily or finer values, or its own value for "
            "each year as a discharge or in mm/day"
        )
    if rows["sd"].notna().any() and not (yearly | (monthly & (calendar.month is not None))).all():
        raise InputError(
            f"{records.name}: sds can be given only for the values that are mapped, not for finer ones"
        )
    if calendar.month is None and monthly.all():
        apart = np.unique(np.diff(months := np.unique(clock.astype("datetime64[M]").astype(int) % 12)))
        if list(apart * len(months)) == [12] and len(months) < 12:
            warn(
                f"{records.name} has a value every {apart[0]} months, and each is read as one month's: "
                "if they are those of seasons, give yearly values"
            )
    year = calendar.year_of(clock)
    if records.resolution == "year":
        year = clock.astype("datetime64[Y]").astype(int) + 1970
    days = np.select([yearly, monthly], [calendar.days(year), _days(clock.astype("datetime64[M]"), 1)], step)
    factor = unit.per_time(days)
    spans = pd.DataFrame(
        {"id": rows["id"], "day": clock.astype("datetime64[D]"), "year": year, "days": days, "factor": factor,
         "rate": rows["value"] * factor, "sd": rows["sd"] * factor, "discharge": unit.is_flow}
    )  # fmt: skip
    if (step < 1).any():
        keys, weighed = ["id", "day", "year", "discharge"], spans.assign(rate=spans["rate"] * days)
        spans = weighed.groupby(keys, as_index=False, sort=False).agg(
            days=("days", "sum"), rate=("rate", "sum"), factor=("factor", "mean"), sd=("sd", "first")
        )
        spans["rate"] /= spans["days"]
    return spans


def _without_overlaps(spans: pd.DataFrame) -> pd.DataFrame:
    """Files may share days of a gauge, if they agree on them."""
    spans = spans[
        ~spans.assign(rate=spans["rate"].astype("float32")).duplicated(["id", "day", "days", "rate"])
    ]
    if len(clash := spans[spans.duplicated(["id", "day"], keep=False)].sort_values(["id", "day"]).head(2)):
        first, second = clash.itertuples()
        raise InputError(
            f"{first.id} has different values for {first.day:%Y-%m-%d} in {first.file} and {second.file}: "
            "keep one"
        )
    return spans
