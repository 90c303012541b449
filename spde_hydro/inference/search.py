"""The search for a posterior's mode, with derivatives or with as few evaluations as will do."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy import optimize

from spde_hydro.arrays import Floats

_FLAT = 0.3
"""A gradient below this, for a unit step, counts as converged when the line search gives up."""
_STEP = 0.01
_NEAR = 0.5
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


def climb(
    function: Callable[[Floats], tuple[float, Floats]],
    start: Floats,
    first: tuple[float, Floats],
    low: Floats,
    high: Floats,
) -> Peak:
    """By L-BFGS-B. `first` is the function's value and gradient at the start."""
    # With bounds, L-BFGS-B's first step is the whole gradient: make that a step of about one.
    scale = max(float(np.linalg.norm(first[1])), 1.0)

    def negative(theta: Floats) -> tuple[float, Floats]:
        value, slope = first if np.array_equal(theta, start) else function(theta)
        return (first[0] - value) / scale if np.isfinite(value) else 10.0, -slope / scale

    result = optimize.minimize(
        negative, start, jac=True, method="L-BFGS-B", bounds=optimize.Bounds(low, high),
        options={"maxcor": 40, "maxiter": 400, "ftol": 1e-6 / scale, "gtol": 0.01 / scale},
    )  # fmt: skip
    free = np.clip(result.x - result.jac * scale, low, high) - result.x
    return Peak(result.x, first[0] - result.fun * scale, bool(result.success or np.abs(free).max() < _FLAT))


def differences(function: Callable[[Floats], float], theta: Floats, value: float) -> tuple[Floats, Floats]:
    """The gradient, and the Hessian of minus the function."""
    steps = _STEP * np.eye(len(theta))
    with np.errstate(invalid="ignore"):
        up, down = (np.array([function(theta + sign * step) for step in steps]) - value for sign in (1, -1))
        hessian = np.diag(-(up + down))
        for i, j in zip(*np.tril_indices(len(theta), -1), strict=True):
            hessian[i, j] = hessian[j, i] = value + up[i] + up[j] - function(theta + steps[i] + steps[j])
        return _finite(up - down) / (2 * _STEP), _finite(hessian) / _STEP**2


def climb_by_differences(
    function: Callable[[Floats], float], theta: Floats, value: float, low: Floats, high: Floats
) -> Peak:
    """Newton steps on a differenced Hessian, which BFGS keeps up to date while its steps succeed.

    With many data the curvatures differ by thousands of times, which a search without one is slow to learn.
    """
    slope, hessian = differences(function, theta, value)
    fresh = True
    for _ in range(_ITERATIONS):
        measured, (curvatures, axes) = hessian, np.linalg.eigh(hessian)
        hessian = axes * np.maximum(abs(curvatures), 0.1) @ axes.T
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
        if gain < _NEAR or reached == value:
            theta, value, fresh = moved, reached, True
            slope, hessian = differences(function, theta, value)
            continue
        small = _STEP / 10
        ahead = np.array([function(moved + small * axis) for axis in np.eye(len(theta))])
        new = _finite(ahead - reached) / small + small * hessian.diagonal() / 2
        s, y = moved - theta, slope - new
        if s @ y > 0:
            hessian += np.outer(y, y) / (s @ y) - np.outer(hessian @ s, hessian @ s) / (s @ hessian @ s)
        theta, value, slope, fresh = moved, reached, new, False
    return Peak(theta, value, False)


def _finite(values: Floats) -> Floats:
    return np.nan_to_num(values, posinf=0, neginf=0)
