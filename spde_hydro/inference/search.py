"""The search for a posterior's mode, with derivatives or with as few evaluations as will do."""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np
from scipy import optimize

from spde_hydro.arrays import Floats

_SETTLED = 0.01
"""A step that promises less moves the parameters by about a seventh of their sd."""
_LITTLE = 15
_MEMORY = 6
_STEP = 0.01
_NEAR = 0.5
"""When steps keep failing, a search has converged if a full one promises less than this."""
_GAIN = 0.02
"""From a measured Hessian, a step that promises less than this is the last."""
_LONGEST = 1.5
_ITERATIONS = 100


class Peak(NamedTuple):
    theta: Floats
    value: float
    converged: bool
    hessian: Floats | None = None
    """Of minus the function, if the search has measured it at or next to the peak."""
    information: Floats | None = None
    """Otherwise, the function's own guess at that."""


class Evaluation(NamedTuple):
    """A log density, its derivatives, and a guess at minus its Hessian that is good enough for steps."""

    value: float
    slopes: Any = None
    information: Any = None


def total_of(parts: Sequence[Evaluation]) -> Evaluation:
    """The evaluation of independent parts together."""
    information = None
    if parts[0].information is not None:
        information = sum(part.information for part in parts)
    return Evaluation(sum(part.value for part in parts), sum(part.slopes for part in parts), information)


def climb(
    function: Callable[[Floats], Evaluation],
    theta: Floats,
    here: Evaluation,
    low: Floats,
    high: Floats,
    enough: Callable[[Floats, float], bool] = lambda theta, promised: False,
) -> Peak:
    """Newton steps on the information, which BFGS corrects by the last steps once they gain little.

    `enough` may end the search early, given where the next step leads and the value that it promises.
    """
    radius, steps = 1.0, list[tuple[Floats, Floats]]()
    for _ in range(2 * _ITERATIONS):
        hessian = _positive(here.information)
        for s, y in steps[-_MEMORY:]:
            hessian = _corrected(hessian, s, y)
        step, gain = _bounded(hessian, here.slopes, low - theta, high - theta, radius)
        if gain < _SETTLED or enough(theta + step, here.value + gain):
            _, left = _bounded(hessian, here.slopes, low - theta, high - theta, 1)
            return Peak(theta, here.value, bool(radius > _STEP or left < _NEAR), None, here.information)
        there = function(tried := (theta + step).clip(low, high))
        gained = there.value - here.value
        if abs(gained) < _LITTLE:
            steps.append((step, here.slopes - there.slopes))
        if gained > 0:
            theta, here = tried, there
        radius = min(2 * radius, 1) if gained > gain / 10 else abs(step).max() / (2 if gained > 0 else 3)
    return Peak(theta, here.value, False, None, here.information)


def _positive(hessian: Floats) -> Floats:
    curvatures, axes = np.linalg.eigh(hessian)
    return axes * np.maximum(abs(curvatures), 0.1) @ axes.T


def _corrected(hessian: Floats, s: Floats, y: Floats) -> Floats:
    """By BFGS, with Powell's damping, for a step `s` over which the slopes fell by `y`."""
    expected = hessian @ s
    if s @ y < 0.2 * s @ expected:
        y = expected + 0.8 * (s @ expected) / (s @ expected - s @ y) * (y - expected)
    return hessian + np.outer(y, y) / (s @ y) - np.outer(expected, expected) / (s @ expected)


def _bounded(
    hessian: Floats, slopes: Floats, low: Floats, high: Floats, radius: float
) -> tuple[Floats, float]:
    """The step to the peak of a quadratic within a box and a radius, and what it gains."""
    root, box = np.linalg.cholesky(hessian), (low.clip(-radius), high.clip(None, radius) + 1e-12)
    step = optimize.lsq_linear(root.T, np.linalg.solve(root, slopes), box, "bvls").x
    return step, slopes @ step - step @ hessian @ step / 2


def differences(function: Callable[[Floats], float], theta: Floats, value: float) -> tuple[Floats, Floats]:
    """The gradient, and the Hessian of minus the function."""
    steps = _STEP * np.eye(len(theta))
    with np.errstate(invalid="ignore"):
        up, down = (np.array([function(theta + sign * step) for step in steps]) - value for sign in (1, -1))
        hessian = np.diag(-(up + down))
        for i, j in zip(*np.tril_indices(len(theta), -1), strict=True):
            hessian[i, j] = hessian[j, i] = value + up[i] + up[j] - function(theta + steps[i] + steps[j])
        return _finite(up - down) / (2 * _STEP), _finite(hessian) / _STEP**2


def differenced_slopes(
    slopes: Callable[[Floats], Floats], theta: Floats, guess: Floats | None
) -> tuple[Floats, Floats]:
    """The gradient, and the Hessian of minus the function, along the axes of a `guess` at it.

    Along other axes, the errors of the steep directions would swamp the flat ones.
    """
    sizes, axes = np.full(len(theta), _STEP / 10), np.eye(len(theta))
    if guess is not None:
        curvatures, axes = np.linalg.eigh(guess)
        sizes = 2 * _STEP / np.sqrt(np.maximum(abs(curvatures), 1))
    slope = slopes(theta)
    along = np.array([(slope - slopes(theta + step)) @ axes for step in (sizes * axes).T]) / sizes[:, None]
    return slope, axes @ (along + along.T) @ axes.T / 2


def climb_by_differences(
    function: Callable[[Floats], float],
    theta: Floats,
    value: float,
    low: Floats,
    high: Floats,
    slopes: Callable[[Floats], Floats] | None = None,
) -> Peak:
    """Newton steps on a Hessian from differences, of the `slopes` if there are any. BFGS keeps it up to date.

    With many data the curvatures differ by thousands of times, which a search without one is slow to learn.
    """

    def measure(guess: Floats | None) -> tuple[Floats, Floats]:
        return differenced_slopes(slopes, theta, guess) if slopes else differences(function, theta, value)

    (slope, hessian), fresh = measure(None), True
    for _ in range(_ITERATIONS):
        measured, hessian = hessian, _positive(hessian)
        free = ~(((theta <= low) & (slope < 0)) | ((theta >= high) & (slope > 0)))
        step = np.zeros(len(theta))
        step[free] = np.linalg.solve(hessian[np.ix_(free, free)], slope[free])
        gain, step = slope @ step / 2, step * _LONGEST / max(abs(step).max(), _LONGEST)
        moved, reached = theta, value
        for halvings in range((2 if gain < _GAIN else 8) if fresh else 2 * int(gain > _GAIN)):
            tried = np.clip(theta + step / 2**halvings, low, high)
            if (own := function(tried)) > value:
                moved, reached = tried, own
                break
        if fresh and (gain < _GAIN or reached == value):
            return Peak(moved, reached, bool(gain < _NEAR), measured)
        if gain < (2 * _GAIN if slopes else _NEAR) or reached == value:
            theta, value, fresh = moved, reached, True
            slope, hessian = measure(hessian)
            continue
        if slopes:
            new = slopes(moved)
        else:
            small = _STEP / 10
            ahead = np.array([function(moved + small * axis) for axis in np.eye(len(theta))])
            new = _finite(ahead - reached) / small + small * hessian.diagonal() / 2
        s, y = moved - theta, slope - new
        if s @ y > 0:
            hessian = _corrected(hessian, s, y)
        theta, value, slope, fresh = moved, reached, new, False
    return Peak(theta, value, False)


def _finite(values: Floats) -> Floats:
    return np.nan_to_num(values, posinf=0, neginf=0)
