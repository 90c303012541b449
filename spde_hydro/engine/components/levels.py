"""The groups, copies or times that rows belong to: positions, years, dates or any labels."""

from dataclasses import dataclass
from typing import NamedTuple, cast

import numpy as np
from numpy.typing import ArrayLike
from scipy import sparse

from spde_hydro.arrays import Ints
from spde_hydro.errors import InputError, listed
from spde_hydro.given import normalised

_FIRST_POSITION = 100
_LAST_POSITION = 1_000_000
"""Whole numbers are positions if the least is below the first of these, and the greatest below the last."""


class _TimeUnit(NamedTuple):
    days: float
    slack_days: float
    """How far the calendar or daylight saving may move a date from the unit's multiples."""


_TIME_UNITS = (
    _TimeUnit(days=365.2425, slack_days=2),
    _TimeUnit(days=30.436875, slack_days=4),
    _TimeUnit(days=1, slack_days=0.042),
    _TimeUnit(days=1 / 24, slack_days=1e-9),
    _TimeUnit(days=1 / 1440, slack_days=1e-9),
    _TimeUnit(days=1 / 86_400, slack_days=1e-9),
)


def labels(given: ArrayLike, what: str) -> np.ndarray:
    """Read a label for each row: as whole numbers if they all are, and else as numbers, dates or text."""
    values = np.asanyarray(normalised(given))
    if values.ndim != 1:
        raise InputError(f"{what} must have a label for each row, not the shape {values.shape}")
    is_missing = np.ma.getmaskarray(values).copy()
    values = np.asarray(values)
    if values.dtype.kind == "O":
        is_missing |= np.array([label is None for label in values], bool)
    elif values.dtype.kind in "fmM":
        is_missing |= ~np.isfinite(values)
    if is_missing.any():
        raise InputError(f"{what} is missing in rows {listed(np.flatnonzero(is_missing))} (counted from 0)")

    kind = values.dtype.kind
    if kind == "m":  # durations become dates
        return np.datetime64("1970-01-01") + values
    if kind in "biu" or (kind == "f" and (values == values.round()).all()):
        return values.astype(np.int64)
    if kind in "fM":
        return values
    return values.astype(str)


@dataclass(frozen=True, eq=False)
class EffectLevels:
    """The labels that a component has an effect for, in the order of those effects."""

    values: np.ndarray
    what: str
    """What a label is called in messages."""
    option: str
    """The argument that lists them, if there is one."""
    is_listed: bool = False
    """Whether the user listed them."""

    @classmethod
    def of(
        cls,
        given: ArrayLike,
        what: str,
        option: str,
        all_levels: ArrayLike | None = None,
        *,
        positions: bool = True,
    ) -> "EffectLevels":
        """Find the levels for the rows' labels, which are `given`.

        `what` is the name of a label in messages, and `option` is the name of the user's argument that can
        list the levels. `all_levels` is that argument's value: a list of all the levels, their number, or
        None. With `positions`, small whole numbers are indices, so that the levels run from 0 even if some
        have no row.
        """
        row_labels = labels(given, what)
        if not len(row_labels):
            raise InputError(f"{what} has no rows")
        if all_levels is not None and np.ndim(all_levels):
            values = labels(all_levels, option)
            if len(np.unique(values)) < len(values):
                raise InputError(f"{option} must list each label once")
            return cls(values, what, option, is_listed=True)
        count = cast(int | None, all_levels)
        if row_labels.dtype.kind == "i":
            return cls(_whole_levels(row_labels, count, positions), what, option)
        if count:
            raise InputError(f"{option} must list the labels, as they are not whole numbers")
        return cls(np.unique(row_labels), what, option)

    def __len__(self) -> int:
        return len(self.values)

    def index(self, given: ArrayLike) -> Ints:
        """Each label's place among the levels. A label that is not among them is refused."""
        wanted = labels(given, self.what)
        if _is_numeric(wanted) and self.values.dtype.kind == "U":
            wanted = wanted.astype(str)
        are_both_numeric = _is_numeric(wanted) and _is_numeric(self.values)
        if are_both_numeric or wanted.dtype.kind == self.values.dtype.kind:
            order = np.argsort(self.values)
            places = order[np.searchsorted(self.values, wanted, sorter=order).clip(max=len(self) - 1)]
            is_known = self.values[places] == wanted
        else:
            places = np.zeros(len(wanted), int)
            is_known = np.zeros(len(wanted), bool)
        if not is_known.all():
            advice = f": list all that you will predict in `{self.option}`" if self.option else ""
            raise InputError(
                f"{self.what} {listed(np.unique(wanted[~is_known]))} is not among the model's "
                f"({listed(self.values)}){advice}"
            )
        return places

    def unused_count(self, given: ArrayLike) -> int:
        """How many levels none of these rows has, unless the user listed them."""
        if self.is_listed:
            return 0
        return len(self) - len(np.unique(self.index(given)))

    def projector(self, given: ArrayLike) -> sparse.csr_array:
        """The matrix (rows, levels) with a one at each row's level."""
        return sparse.eye_array(len(self), format="csr")[self.index(given)]

    def times(self) -> np.ndarray:
        """The levels as ascending numbers on a time axis. Levels that are out of order are refused.

        Dates become offsets in the longest calendar unit that fits them. Text has an order only if the user
        listed it, and then becomes 0, 1, 2 and so on.
        """
        times = self.values
        if times.dtype.kind == "U":
            if not self.is_listed:
                raise InputError(
                    f"{self.what} is text, which has no order in time: list it in `{self.option}`"
                )
            return np.arange(len(times))
        if times.dtype.kind == "M":
            times = _offsets_in_longest_unit(times)
        if (np.diff(times) <= 0).any():
            raise InputError(f"`{self.option}` must be in the order of time")
        return times

    def gaps(self) -> Ints:
        """The number of time steps from each level to the next.

        For whole numbers one step is 1. For dates it is the greatest common divisor of their gaps. For
        fractional numbers it is the smallest gap, and every other gap must be nearly a multiple of that.
        """
        gaps = np.diff(self.times())
        if self.values.dtype.kind == "M":
            return gaps // np.gcd.reduce(gaps)
        if gaps.dtype.kind == "i" or not len(gaps):
            return gaps
        steps = gaps / gaps.min()
        is_uneven = abs(steps - steps.round()).max() > 0.05
        has_too_many_steps = steps.max() > 1e4
        if is_uneven or has_too_many_steps:
            raise InputError(f"{self.what} must be in whole steps: round it, or use a RandomWalk or a Smooth")
        return steps.round().astype(int)

    def check_steps(self) -> None:
        """Refuse levels that are not times a whole number of steps apart."""
        self.gaps()  # raises for such levels


def _whole_levels(row_labels: Ints, count: int | None, positions: bool) -> Ints:
    """Choose the levels for rows whose labels are whole numbers. `count` is their number, if known.

    With `positions`, labels that are small, or all below `count`, are indices, and the levels run from 0.
    Other labels, such as years, get `count` consecutive levels from the least label, or else one level for
    each distinct label.
    """
    least, greatest = row_labels.min(), row_labels.max()
    if positions and least >= 0:
        are_small = least < _FIRST_POSITION and greatest < _LAST_POSITION
        if count and (are_small or greatest < count):
            return np.arange(count)
        if are_small:
            return np.arange(greatest + 1)
    if count:
        return least + np.arange(count)
    return np.unique(row_labels)


def _is_numeric(values: np.ndarray) -> bool:
    return values.dtype.kind in "if"


def _offsets_in_longest_unit(dates: np.ndarray) -> Ints:
    """Turn distinct dates into whole offsets, in the longest unit from years to seconds that fits.

    A unit fits if every date is nearly a whole number of units from the first date, and no two consecutive
    dates get the same offset.
    """
    days = (dates.astype("datetime64[us]") - dates[0]) / np.timedelta64(1, "D")
    for unit in _TIME_UNITS:
        counts = (days / unit.days).round()
        if abs(days - counts * unit.days).max() <= unit.slack_days and np.diff(counts).all():
            return counts.astype(np.int64)
    # Not even seconds fit, so the dates are counted in the unit of their own type, such as milliseconds.
    return dates.astype(np.int64)
