"""The groups, copies or times that rows belong to: positions, years, dates or any labels."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import sparse

from spde_hydro.arrays import Ints
from spde_hydro.errors import InputError, listed
from spde_hydro.given import normalised

_FIRST_POSITION = 100
_LAST_POSITION = 1_000_000
_UNITS = ((365.2425, 2), (30.436875, 4), (1, 0.042), (1 / 24, 1e-9), (1 / 1440, 1e-9), (1 / 86_400, 1e-9))
"""Each one's days, and how far the calendar or daylight saving may move a date from its multiples."""


def labels(given: Any, what: str) -> np.ndarray:
    """One for each row, as whole numbers where they are that; else as numbers, dates or text."""
    given = normalised(given)
    values = np.asarray(given)
    if values.ndim != 1:
        raise InputError(f"{what} must have a label for each row, not the shape {values.shape}")
    is_missing = np.ma.getmaskarray(given if np.ma.isMaskedArray(given) else values).copy()
    if values.dtype.kind == "O":
        is_missing |= np.array([label is None for label in values], bool)
    elif values.dtype.kind in "fmM":
        is_missing |= ~np.isfinite(values)
    if is_missing.any():
        raise InputError(f"{what} is missing in rows {listed(np.flatnonzero(is_missing))} (counted from 0)")
    if values.dtype.kind == "m":
        values = np.datetime64("1970-01-01") + values
    if values.dtype.kind in "biu" or (values.dtype.kind == "f" and (values == values.round()).all()):
        return values.astype(np.int64)
    return values if values.dtype.kind in "fM" else values.astype(str)


@dataclass(frozen=True, eq=False)
class EffectLevels:
    """In the order of their effects."""

    values: np.ndarray
    what: str
    option: str
    """The argument that lists them, if there is one."""
    is_listed: bool = False

    @classmethod
    def of(
        cls, given: Any, what: str, option: str, every: Any = None, *, positions: bool = True
    ) -> "EffectLevels":
        """`every` lists them, or counts them. With `positions`, small whole numbers count from 0."""
        own = labels(given, what)
        if not len(own):
            raise InputError(f"{what} has no rows")
        if every is not None and np.ndim(every):
            values = labels(every, option)
            if len(np.unique(values)) < len(values):
                raise InputError(f"{option} must list each label once")
            return cls(values, what, option, True)
        if own.dtype.kind == "i":
            small = 0 <= own.min() < _FIRST_POSITION and own.max() < _LAST_POSITION
            if positions and (small or 0 <= own.min() <= own.max() < (every or 0)):
                return cls(np.arange(every or own.max() + 1), what, option)
            if every:
                return cls(own.min() + np.arange(every), what, option)
        elif every:
            raise InputError(f"{option} must list the labels, as they are not whole numbers")
        return cls(np.unique(own), what, option)

    def __len__(self) -> int:
        return len(self.values)

    def index(self, given: Any) -> Ints:
        own = labels(given, self.what)
        if (own.dtype.kind in "if") != (self.values.dtype.kind in "if"):
            own = own.astype(str) if self.values.dtype.kind == "U" else own
        found, known = np.zeros(len(own), int), np.zeros(len(own), bool)
        if own.dtype.kind.replace("f", "i") == self.values.dtype.kind.replace("f", "i"):
            order = np.argsort(self.values)
            found = order[np.searchsorted(self.values, own, sorter=order).clip(max=len(self) - 1)]
            known = self.values[found] == own
        if not known.all():
            advice = f": list all that you will predict in `{self.option}`" if self.option else ""
            raise InputError(
                f"{self.what} {listed(np.unique(own[~known]))} is not among the model's "
                f"({listed(self.values)}){advice}"
            )
        return found

    def unused_count(self, given: Any) -> int:
        """How many levels none of these rows has, unless the user listed them."""
        return 0 if self.is_listed else len(self) - len(np.unique(self.index(given)))

    def projector(self, given: Any) -> sparse.csr_array:
        return sparse.eye_array(len(self), format="csr")[self.index(given)]

    def times(self) -> np.ndarray:
        """As rising numbers. Dates count in the longest unit that holds them, and listed text in steps."""
        values = self.values
        if values.dtype.kind == "U":
            if not self.is_listed:
                raise InputError(
                    f"{self.what} is text, which has no order in time: list it in `{self.option}`"
                )
            return np.arange(len(values))
        if values.dtype.kind == "M":
            values = _counted(values)
        if (np.diff(values) <= 0).any():
            raise InputError(f"`{self.option}` must be in the order of time")
        return values

    def gaps(self) -> Ints:
        """The steps from each level to the next. Dates and fractions have a step of their own."""
        gaps = np.diff(times := self.times())
        if times.dtype.kind == "i" or not len(gaps):
            return gaps // np.gcd.reduce(gaps) if self.values.dtype.kind == "M" else gaps
        steps = gaps / gaps.min()
        if abs(steps - steps.round()).max() > 0.05 or steps.max() > 1e4:
            raise InputError(f"{self.what} must be in whole steps: round it, or use a RandomWalk or a Smooth")
        return steps.round().astype(int)


def _counted(dates: np.ndarray) -> Ints:
    days = (dates.astype("datetime64[us]") - dates[0]) / np.timedelta64(1, "D")
    for length, slack in _UNITS:
        whole = (days / length).round()
        if abs(days - whole * length).max() <= slack and np.diff(whole).all():
            return whole.astype(np.int64)
    return dates.astype(np.int64)
