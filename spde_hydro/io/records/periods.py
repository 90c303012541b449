"""The years, or the one month of each, that records are reduced to."""

from dataclasses import dataclass

import numpy as np

from spde_hydro.arrays import Floats, Ints
from spde_hydro.catchments.statistics import checked_statistic
from spde_hydro.errors import InputError, check_choice, check_number
from spde_hydro.io.text.dates import water_years


@dataclass(frozen=True)
class Calendar:
    """Which years or months records are reduced to, by which statistic, and how complete they must be.

    A year starts with the month `year_start`, and is named for the calendar year in which it ends.
    """

    year_start: int = 1
    month: int | None = None
    completeness: float = 0.95
    statistic: str = "mean"

    def __post_init__(self) -> None:
        object.__setattr__(self, "statistic", checked_statistic(self.statistic))
        check_number(year_start=self.year_start, month=self.month, completeness=self.completeness)
        check_choice("the first month of the year", self.year_start, range(1, 13))
        if self.month is not None:
            check_choice("the month", self.month, range(1, 13))
        if not 0 < self.completeness <= 1:
            raise InputError(f"completeness is a share above 0 and at most 1, not {self.completeness}")

    def year_of(self, times: np.ndarray) -> Ints:
        """The year that each `datetime64` belongs to."""
        return water_years(times, self.year_start)

    def days(self, years: Ints) -> Floats:
        """The number of days in each of these years, or in the calendar's `month` of each."""
        months_before_january = (13 - self.year_start) % 12
        # NumPy counts months from January 1970.
        first_months = (12 * (years - 1970) - months_before_january).astype("datetime64[M]")
        if self.month is None:
            return days_in(first_months, months=12)
        return days_in(first_months + (self.month - self.year_start) % 12, months=1)


def days_in(first_months: np.ndarray, months: int) -> Floats:
    """The number of days in so many `months`, from each of the `first_months` on."""
    ends = first_months + months
    return (ends.astype("datetime64[D]") - first_months.astype("datetime64[D]")).astype(float)


def month_numbers(days: np.ndarray) -> Ints:
    """The month of each `datetime64`, from 1 to 12."""
    return days.astype("datetime64[M]").view(np.int64) % 12 + 1
