"""Records whose unit seems to change on the way, for good or for a few days."""

from collections.abc import Callable

import numpy as np

from spde_hydro.arrays import Floats, Ints
from spde_hydro.io.doubts import Doubt

_FACTORS = np.array([25.4, 35.3, 86.4, 365, 1000, 86_400, 1e6])
_LEAST_STEP = np.log(_FACTORS[0]) - 0.3
_SIGMAS = 8
_MESSAGE = "records jump by the factor between two units, so check their unit there: {names}"


def find_jumps(
    starts: Ints, rates: Floats, days: Floats, describe: Callable[[int], tuple[str, str]]
) -> list[Doubt]:
    """In records that begin at these `starts`, whose rates each last so many `days`.

    `describe` gives the gauge and the time of a row.
    """
    flowing = np.flatnonzero(rates > 0)
    logs = np.log(rates[flowing])
    edges = np.append(np.searchsorted(flowing, starts), len(flowing))
    large_steps = np.setdiff1d(np.flatnonzero(abs(np.diff(logs)) > _LEAST_STEP) + 1, edges)
    names = []
    for record in np.unique(np.searchsorted(edges, large_steps, "right") - 1):
        rows = slice(edges[record], edges[record + 1])
        step = float(np.median(days[flowing[rows]]))
        if jump := _jump(logs[rows], _window(step)):
            gauge, when = describe(flowing[rows][jump[0]])
            names.append(f"{gauge} by about {jump[1]:g} times at {when}")
    return [Doubt(_MESSAGE, names=names)] if names else []


def _window(step_days: float) -> int:
    """How many values on each side of a jump are compared: a year, three months or thirty shorter steps."""
    if step_days > 360:
        return 1
    if step_days > 27:
        return 3
    return 30


def _jump(logs: Floats, window: int) -> tuple[int, float] | None:
    """Where there is a step by a factor, far beyond the river's own, and that factor."""
    steps = abs(np.diff(logs))
    if len(steps) < 3:
        return None
    usual = max(1.5 * float(np.quantile(steps, 0.5, method="lower")), 0.1)
    large = (np.flatnonzero(steps > max(_SIGMAS * usual, _LEAST_STEP)) + 1).tolist()
    for at, following in zip(large, [*large[1:], len(logs) + window], strict=False):
        factor = float(_FACTORS[abs(np.log(_FACTORS) - steps[at - 1]).argmin()])
        # Below a reservoir, the flow itself may leap by the smaller factors, but then it does so often.
        is_rare = (steps > np.log(factor) / 1.5).sum() <= 4
        before, after = logs[max(at - window, 0) : at], logs[at : at + window]
        is_near = abs(steps[at - 1] - np.log(factor)) < 3 * usual
        is_whole = min(len(before), len(after)) == window
        if is_near and (factor >= 1000 or (is_rare and is_whole)) and _stay_apart(before, after, factor):
            return at, factor
        if is_rare and following - at < window and _is_slip(logs, at, following, factor, usual):
            return at, factor
    return None


def _stay_apart(first: Floats, second: Floats, factor: float) -> bool:
    low, high = sorted((first, second), key=np.median)
    return bool(np.quantile(high, 0.1) - np.quantile(low, 0.9) > np.log(factor) / 2)


def _is_slip(logs: Floats, start: int, stop: int, factor: float, usual: float) -> bool:
    """Whether a short stretch leaves the record by the factor, and comes back by it.

    A flood may rise by a small factor and fall again within a day or two. Small values may have been rounded.
    """
    if stop - start < 3 and factor < 365:
        return False
    away, back = logs[start] - logs[start - 1], logs[stop - 1] - logs[stop]
    are_near = all(abs(abs(step) - np.log(factor)) < max(3 * usual, 0.5) for step in (away, back))
    around = np.append(logs[max(start - 5, 0) : start], logs[stop : stop + 5])
    return are_near and away * back > 0 and _stay_apart(around, logs[start:stop], factor)
