"""The years, or the one month of each, that records are reduced to."""

from dataclasses import dataclass

import numpy as np

from spde_hydro.arrays import Floats, Ints
from spde_hydro.catchments.statistics import checked
from spde_hydro.errors import InputError, check_choice, check_number


@dataclass(frozen=True)
class Calendar:
    """A year starts with the month `year_start`, and is named for the calendar year in which it ends."""

    year_start: int = 1
    month: int | None = None
    completeness: float = 0.95
    statistic: str = "mean"

    def __post_init__(self) -> None:
        object.__setattr__(self, "statistic", checked(self.statistic))
        check_number(year_start=self.year_start, month=self.month, completeness=self.completeness)
        check_choice("the first month of the year", self.year_start, range(1, 13))
        check_choice("the month", 1 if self.month is None else self.month, range(1, 13))
        if not 0 < self.completeness <= 1:
            raise InputError(f"completeness is a share above 0 and at most 1, not {self.completeness}")

    def year_of(self, months: np.ndarray) -> Ints:
        return (months.astype("datetime64[M]").view(np.int64) + (13 - self.year_start) % 12) // 12 + 1970

    def days(self, years: Ints) -> Floats:
        """In each year, or in its month."""
        first = (12 * (years - 1970) - (13 - self.year_start) % 12).astype("datetime64[M]")
        if self.month is None:
            return days_in(first, 12)
        return days_in(first + (self.month - self.year_start) % 12, 1)


def days_in(first_months: np.ndarray, months: int) -> Floats:
    last = first_months + months
    return (last.astype("datetime64[D]") - first_months.astype("datetime64[D]")).astype(float)


def month_numbers(days: np.ndarray) -> Ints:
    return days.astype("datetime64[M]").view(np.int64) % 12 + 1
