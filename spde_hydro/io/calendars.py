"""Each row's time, from the columns that give it or its parts."""

import re
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from spde_hydro.catchments.ids import id_texts
from spde_hydro.catchments.names import DATE_WORDS, DAY_WORDS, MONTH_WORDS, WATER_YEAR_WORDS, YEAR_WORDS, word
from spde_hydro.errors import InputError, warn
from spde_hydro.io.dates import centuries, month_of
from spde_hydro.io.tables import Table

_PARTS = {
    "date": DATE_WORDS,
    "year": YEAR_WORDS,
    "month": MONTH_WORDS,
    "day": DAY_WORDS,
    "day of year": ("doy", "dayofyear", "yday", "jday", "julianday"),
    "hour": ("hour", "hh", "stunde"),
    "minute": ("minute", "mi"),
    "clock": ("time", "hhmm", "uhrzeit", "zeit", "heure"),
    "zone": ("tzcd", "tz", "timezone"),
}
_LENGTHS = [31, 29, 31, 30, 31, 30, 31, 31, 30, 31, 30, 31]
_ROMAN = ["i", "ii", "iii", "iv", "v", "vi", "vii", "viii", "ix", "x", "xi", "xii"]


class TimeColumns:
    """The columns of time in one table."""

    def __init__(self, table: Table, ids: Any) -> None:
        self.table, self.ids = table, ids
        found = {part: column for part, words in _PARTS.items() if (column := table.find(words)) is not None}
        if word(found.get("month")) == "mm" and word(found.get("year")) not in ("yyyy", "yy"):
            del found["month"]
        if not found and not any(re.search(r"\d{4}", str(column)) for column in table.frame):
            dated = [c for c in table.frame if re.match("date|(start|begin|obs[a-z]*)date", word(c))]
            found = {"date": dated[0]} if dated else {}
        self.used = list(dict.fromkeys(found.values()))
        if "date" in found and "year" in found and not self._has_dates(found):
            del found["date"]
        self.columns = found

    def _has_dates(self, found: dict[str, Any]) -> bool:
        """Beside years, they may only be those of each year's extreme, or only times of the day."""
        frame = self.table.frame
        dates = self._text(found["date"])
        keys = [found["year"], *([] if self.ids is None else [self.ids])]
        if dates.isin(["", "NA"]).all() or dates.head(20).str.fullmatch(r"\d\d?:[\d:]+").all():
            return False
        return "month" in found or frame.duplicated(keys).any()

    def _text(self, column: Any) -> pd.Series:
        return pd.Series(id_texts(self.table.frame[column]), self.table.frame.index, dtype=object)

    def _part(self, part: str) -> pd.Series:
        text = self._text(self.columns[part])
        return text.map({own: re.sub(r"(?<=^\d)\W(?=\d{3}$)|[.,]0*$", "", own) for own in text.unique()})

    def across(self, others: list[Any]) -> dict[Any, pd.Series]:
        """The times in each column, if the columns are months, or the days of a month."""
        if "date" in self.columns:
            return {}
        if "month" in self.columns:
            days = _numbered(others, 28, 31) if "year" in self.columns and "day" not in self.columns else {}
            if days and self.ids is None and not self._are_days(days):
                return {}
            return {column: self._joined(self._months(), str(day)) for column, day in days.items()}
        months = {c: _ROMAN.index(w) + 1 for c in others if (w := word(c)) in _ROMAN}
        if len(months) < 12:
            months = {c: month for c in others if (month := month_of(re.split(r"[\s_(\[]", str(c))[0]))}
        if len(months) < 3 or (len(months) < 12 and len(others) > len(months) + 2):
            months = _numbered(others, 12, 12) if self.ids is not None or "day" in self.columns else {}
        if not months or not {"year", "day"} & set(self.columns):
            return {}
        order = np.array(list(months.values()))
        start = int(order[0]) if (np.diff(order) % 12 == 1).all() and (np.diff(order) < 0).any() else None
        day, index = self._part("day") if "day" in self.columns else None, self.table.frame.index
        return {column: self._joined(pd.Series(month, index), day, start) for column, month in months.items()}

    def _are_days(self, columns: dict[Any, int]) -> bool:
        """Numbered gauges are too few for the longest month, or have values after the end of the others."""
        lengths = self._months().map(dict(enumerate(_LENGTHS, 1)))
        last = self._text(max(columns, key=columns.__getitem__))[lengths < len(columns)]
        return not (lengths > max(len(columns), 29)).any() and not last.str.match("[0.,]*[1-9]").any()

    def rows(self) -> pd.Series | None:
        """None if the table has no column of time."""
        columns, frame = self.columns, self.table.frame
        if "date" in columns:
            times = frame[columns["date"]]
            if len(columns.keys() & {"clock", "hour", "zone"}) == (columns.get("clock") == columns["date"]):
                return times
            return self._with_clock(self._text(columns["date"]))
        if "year" not in columns or ("month" in columns and self._part("month").str.contains(r"\d{4}").any()):
            return next((frame[columns[part]] for part in ("month", "day") if part in columns), None)
        if "month" in columns:
            months, day = self._months(), self._part("day") if "day" in columns else None
            times = self._joined(months, day, self._first_month(months))
            return times if day is None else self._with_clock(times)
        if day := next((part for part in ("day of year", "day") if part in columns), None):
            number = pd.to_numeric(self._part(day), errors="coerce")
            if number.max() > 31:
                return self._with_clock(self._numbered_days(day, number))
        return self._years(True)

    def _numbered_days(self, part: str, number: pd.Series) -> pd.Series:
        """In a water year, a `day` counts from its start, and a `day of year` from January."""
        years, start = self._years(False), self.table.spelling.year_start
        first = pd.to_datetime(years, format="%Y", errors="coerce")
        if word(self.columns["year"]) in WATER_YEAR_WORDS and start > 1:
            begins = first - pd.DateOffset(months=13 - start)
            if part == "day":
                first = begins
            else:  # in a leap year, the first day's number is also the last's
                again = self.table.frame.duplicated([*self.used, *([] if self.ids is None else [self.ids])])
                is_early = number >= begins.dt.day_of_year + again
                first = first.mask(is_early, first - pd.DateOffset(years=1))
        dates = first + pd.to_timedelta(number.where(number.between(1, 366)) - 1, "D")
        is_date = dates < first + pd.DateOffset(years=1)
        return dates.dt.strftime("%Y-%m-%d").where(is_date, years + " day " + self._part(part))

    def _with_clock(self, dates: pd.Series) -> pd.Series:
        columns = self.columns
        if columns.get("clock") not in (None, columns.get("date")):
            dates = dates + " " + self._text(columns["clock"])
        elif "hour" in columns and not dates.str.contains(":").any():
            hours, minutes = (
                self._part("hour"),
                self._part("minute").str.zfill(2) if "minute" in columns else "00",
            )
            dates = dates + " " + hours.where(hours.str.contains(":"), hours + ":" + minutes)
        if "zone" in columns:
            zones = self._text(columns["zone"])
            dates = dates + (" " + zones).where(dates.str.contains(r":\d\d$") & ~zones.str.contains("/"), "")
        return dates

    def _months(self) -> pd.Series:
        """Numbers; or the text, where it is no month."""
        text = self._part("month")
        return text.map({own: int(own) if own.isdecimal() else month_of(own) or own for own in text.unique()})

    def _first_month(self, months: pd.Series) -> int | None:
        """If the rows run through December into January within one year."""
        numbers, years = pd.to_numeric(months, errors="coerce"), self._part("year")
        steps, same = numbers.diff(), years == years.shift()
        if (steps % 12 <= 1).mean() < 0.8 or not (wraps := steps == -11).any() or not same[wraps].all():
            return None
        starts = numbers[~same & ((steps == 1) | (same.cumsum() == 0))].dropna()
        is_one_gauge = self.ids is None or (self._text(self.ids) == self._text(self.ids).shift())[wraps].all()
        return int(starts.iloc[-1]) if is_one_gauge and len(starts) and starts.iloc[-1] > 1 else None

    def _years(self, alone: bool) -> pd.Series:
        """With four digits. Years `alone` that count from 1 are a simulation's, and stay."""
        if "year" not in self.columns:
            found = set(
                re.findall(
                    r"(?<!\d)(?:1[89]|20)\d\d(?!\d)", self.table.preamble or Path(self.table.name).stem
                )
            )
            if len(found) != 1:
                raise InputError(f"{self.table.name} has days and months, but no one year: add a column year")
            return pd.Series(found.pop(), self.table.frame.index, dtype=object)
        years = self._part("year")
        short = [own for own in years.unique() if re.fullmatch(r"\d\d?", own)]
        if not short or (alone and "1" in short and "99" not in short) or years.str.match(r"\d{3}").any():
            return years
        full = centuries(map(int, short), self.table.name)
        return years.map(lambda own: str(full[int(own)]) if own in short else own)

    def _joined(self, months: pd.Series, day: Any, start: int | None = None) -> pd.Series:
        """As dates. The months of a water year, from its `start` on, lie in the calendar year before."""
        years, name, given = self._years(False), self.table.name, self.table.spelling.year_start
        if isinstance(day, pd.Series) and "month" not in self.columns:
            years = years.mask(years == "").ffill().fillna("")  # a yearbook names each year once
        split = years.str.extract(r"^(\d{4})[-/–](?:\d\d){1,2}$")[0] if years.str.len().max() > 4 else None
        is_split = split is not None and split.notna().any()
        is_named = is_split or word(self.columns.get("year")) in WATER_YEAR_WORDS
        if is_named or start:
            if given == 1 and not (is_named and start):
                raise InputError(
                    f"{name} has the months of water years, so some belong to the calendar year before: give "
                    f"their first month, as in --year-start {start or 10}"
                )
            if not is_named:
                warn(
                    f"{name}: its years run from month {start}, "
                    "and are taken to be named for the year of their end"
                )
            ends = (
                pd.to_numeric(split, errors="coerce") + 1
                if is_split
                else pd.to_numeric(years, errors="coerce")
            )
            moved = ends - (pd.to_numeric(months, errors="coerce") >= (start or given))
            years = pd.Series(id_texts(moved), years.index, dtype=object).where(moved.notna(), years)
        is_time = months.map(lambda own: isinstance(own, int))
        times = years + "-" + months.astype(str).astype(object).str.zfill(2)
        if day is not None:
            is_time &= day.str.isdecimal() if isinstance(day, pd.Series) else True
            times = times + "-" + day
        return times.where(is_time, "")


def _numbered(columns: list[Any], least: int, most: int) -> dict[Any, int]:
    """Columns such as 1 ... 31 or FLOW1 ... FLOW31."""
    runs: dict[str, dict[Any, int]] = {}
    for column in columns:
        if found := re.fullmatch(r"(\D*)(\d\d?)", word(re.sub(r"\.0$", "", str(column)))):
            runs.setdefault(found[1], {})[column] = int(found[2])
    fitting = (
        own
        for name, own in runs.items()
        if least <= len(own) <= most and not re.search("sym|flag|qual", name)
    )
    return next((own for own in fitting if sorted(own.values()) == list(range(1, len(own) + 1))), {})
