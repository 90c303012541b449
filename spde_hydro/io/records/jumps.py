"""Records whose unit seems to change on the way, for good or for a few days.

A step is the change in the logarithm of the flow from one value to the next.
"""

from collections.abc import Callable
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from spde_hydro.arrays import Floats, Ints
from spde_hydro.io.doubts import Doubt
from spde_hydro.io.records.steps import NEARLY_A_MONTH, NEARLY_A_YEAR

_FACTORS = np.array([25.4, 35.3, 86.4, 365, 1000, 86_400, 1e6])
"""Between common units: inches and mm, ft³ and m³, ML/day and m³/s, a year and a day, and so on."""
_LEAST_STEP = np.log(_FACTORS[0]) - 0.3
"""The smallest step that may be a jump: that of the smallest factor, less a margin for the river's change."""
_SIGMAS = 8
"""A jump is at least so many times the river's usual step."""
_MOST_LEAPS = 4
"""Below a reservoir, the flow itself may leap by the smaller factors, but then more often than this."""
_MESSAGE = "records jump by the factor between two units, so check their unit there: {names}"
_LEAST_USUAL_STEP = 0.1
"""A floor for the usual step, so that a nearly constant record still has some tolerance."""
_UNNATURAL_FACTOR = 1000
"""A jump by this factor or more counts even if the record often leaps, or is near its end."""
_BEYOND_A_FLOOD = 365
"""A spike of one or two values counts as a change of unit only from this factor on."""
_NEIGHBOURS = 5
"""The number of values on each side with which a brief stretch is compared."""


class GaugeAndTime(NamedTuple):
    """Which value a row holds, in words for a message."""

    gauge: str
    time: str


class _Jump(NamedTuple):
    """Where a record jumps, and by which of the factors between units."""

    position: int
    """The index of the first value after the jump."""
    factor: float


def find_jumps(
    starts: Ints, rates: Floats, days: Floats, describe: Callable[[int], GaugeAndTime]
) -> list[Doubt]:
    """Look for records whose unit seems to change, and return a list of at most one warning of them.

    A change of unit shows as a jump by a known factor, such as 1000 or 35.3. The records lie end to end in
    `rates`, and begin at the indices `starts`. `days` is how long each value lasts, and `describe` names the
    gauge and time of an index. Only each record's first jump is reported.
    """
    # Only positive rates have logarithms. A row is an index into `rates`, and a position is one into `logs`.
    row_of_position = np.flatnonzero(rates > 0)
    logs = np.log(rates[row_of_position])
    # Record r has the positions from record_bounds[r] up to record_bounds[r + 1].
    record_bounds = np.append(np.searchsorted(row_of_position, starts), len(logs))

    # A large step from one record's end to the next one's start is no jump.
    positions_after_large_steps = np.flatnonzero(abs(np.diff(logs)) > _LEAST_STEP) + 1
    suspect_positions = np.setdiff1d(positions_after_large_steps, record_bounds)
    suspect_records = np.unique(np.searchsorted(record_bounds, suspect_positions, "right") - 1)

    descriptions = []
    for record in suspect_records:
        positions = slice(record_bounds[record], record_bounds[record + 1])
        rows = row_of_position[positions]
        jump = _first_jump(logs[positions], _window_length(float(np.median(days[rows]))))
        if jump is not None:
            gauge, time = describe(rows[jump.position])
            descriptions.append(f"{gauge} by about {jump.factor:g} times at {time}")
    return [Doubt(_MESSAGE, names=descriptions)] if descriptions else []


def _window_length(step_days: float) -> int:
    """How many values to compare on each side of a jump: 1 if yearly, 3 if monthly, and 30 if finer."""
    if step_days > NEARLY_A_YEAR:
        return 1
    if step_days > NEARLY_A_MONTH:
        return 3
    return 30


def _first_jump(logs: Floats, window: int) -> _Jump | None:
    """Find the first place where a record seems to change its unit; None if there is none.

    `logs` are the logarithms of its flows, and a step is the difference between two in a row. A suspect step
    is far larger than the record's usual one, and close to the logarithm of a factor between two units. It
    counts if the `window` values before and after it stay apart, or if the record jumps back by the same
    factor within `window` values.
    """
    steps = abs(np.diff(logs))
    if len(steps) < 3:
        return None
    # For normal steps, 1.5 times the median of their sizes is about their standard deviation.
    usual_step = max(1.5 * float(np.quantile(steps, 0.5, method="lower")), _LEAST_USUAL_STEP)
    positions = (np.flatnonzero(steps > max(_SIGMAS * usual_step, _LEAST_STEP)) + 1).tolist()
    beyond_the_end = len(logs) + window
    for position, next_position in pairwise([*positions, beyond_the_end]):
        step = steps[position - 1]
        factor = float(_FACTORS[abs(np.log(_FACTORS) - step).argmin()])
        leap_count = (
            steps > np.log(factor) / 1.5
        ).sum()  # steps at least two thirds as large as the factor's
        is_rare = leap_count <= _MOST_LEAPS

        before = logs[max(position - window, 0) : position]
        after = logs[position : position + window]
        fits_the_factor = abs(step - np.log(factor)) < 3 * usual_step
        has_full_windows = min(len(before), len(after)) == window
        is_unnatural = factor >= _UNNATURAL_FACTOR or (is_rare and has_full_windows)
        if fits_the_factor and is_unnatural and _stay_apart(before, after, factor):
            return _Jump(position, factor)

        leaps_again_soon = next_position - position < window
        if (
            is_rare
            and leaps_again_soon
            and _is_brief_unit_change(logs, position, next_position, factor, usual_step)
        ):
            return _Jump(position, factor)
    return None


def _stay_apart(first: Floats, second: Floats, factor: float) -> bool:
    """Whether two stretches of log flows lie clearly at different levels.

    The higher one's 10% quantile must exceed the lower one's 90% quantile by more than log(`factor`) / 2.
    """
    low, high = sorted((first, second), key=np.median)
    return bool(np.quantile(high, 0.1) - np.quantile(low, 0.9) > np.log(factor) / 2)


def _is_brief_unit_change(logs: Floats, start: int, stop: int, factor: float, usual_step: float) -> bool:
    """Whether the few log flows `logs[start:stop]` seem to be in another unit than their neighbours.

    The record must jump by about `factor` at `start`, jump back by it at `stop`, and stay clear of its
    neighbours in between. `usual_step` is the record's usual change in log flow, and sets the tolerance.
    """
    if (
        stop - start < 3 and factor < _BEYOND_A_FLOOD
    ):  # a flood may rise so much, and fall within a day or two
        return False
    above_previous = logs[start] - logs[start - 1]
    above_next = logs[stop - 1] - logs[stop]
    tolerance = max(3 * usual_step, 0.5)  # small values may have been rounded
    fit_the_factor = all(abs(abs(step) - np.log(factor)) < tolerance for step in (above_previous, above_next))
    comes_back = above_previous * above_next > 0
    neighbours = np.append(logs[max(start - _NEIGHBOURS, 0) : start], logs[stop : stop + _NEIGHBOURS])
    return fit_the_factor and comes_back and _stay_apart(neighbours, logs[start:stop], factor)
