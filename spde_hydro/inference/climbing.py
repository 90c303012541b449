"""Newton's method for the peak of a function within bounds, in as few evaluations as will do.

A function that gives its own guess at its Hessian is climbed within a trust region. For any other the
Hessian must be measured, which is dear, so it is kept for as long as a line search succeeds with it. Both
ways make the Hessian positive definite and correct it by BFGS. It is always that of minus the function.
"""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np
from scipy import optimize

from spde_hydro.arrays import Floats
from spde_hydro.inference.differences import (
    LocalQuadratic,
    SlopesFunction,
    ValueFunction,
    forward_slopes,
    quadratic_from_slopes,
    quadratic_from_values,
)
from spde_hydro.linalg.dense import positive_definite

_LEAST_CURVATURE = 0.1
_NEAR_GAIN = 0.5
"""When steps keep failing, a search has converged if a full one promises less than this."""

_TRUST_REGION_STEPS = 200
_SETTLED_GAIN = 0.01
"""A step that promises less moves the parameters by about a seventh of their sd."""
_LOCAL_GAIN = 15
"""A step that changes the value by more is too long to tell of the curvature."""
_REMEMBERED_STEPS = 6
_FULL_RADIUS = 1.0
_COLLAPSED_RADIUS = 0.01

_LINE_SEARCHES = 100
_LAST_GAIN = 0.02
"""From a measured Hessian, a step that promises less than this is the last."""
_LONGEST_STEP = 1.5


class Evaluation(NamedTuple):
    """A log density at one point. Which of its arrays are None depends on what the caller asked for."""

    value: float
    slopes: Any = None
    """Its derivatives, (p,)."""
    information: Any = None
    """A guess at minus its Hessian that is good enough for steps, (p, p)."""


class Peak(NamedTuple):
    """Where a climb ended."""

    theta: Floats
    value: float
    converged: bool
    hessian: Floats | None = None
    """The Hessian, if the climb has measured it at or next to the peak."""
    information: Floats | None = None
    """The function's own guess at the Hessian, if it has one."""
    was_stopped: bool = False
    """Whether the caller's rule ended the climb early."""


class Outlook(NamedTuple):
    """Where the next step of a climb leads, and the value that it promises."""

    theta: Floats
    value: float
    progress: float
    """How far that value is from what the last step promised."""


StoppingRule = Callable[[Outlook], bool]


class _Secant(NamedTuple):
    """A step, and how much the slopes fell over it."""

    step: Floats
    slope_decrease: Floats


def total_of(parts: Sequence[Evaluation]) -> Evaluation:
    """Add up the evaluations of independent parts."""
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
    should_stop: StoppingRule | None = None,
) -> Peak:
    """Maximise a function between the bounds `low` and `high`, by Newton steps within a trust region.

    The search starts at `theta`, whose evaluation is `here`. The Hessian is the information matrix that the
    function returns, corrected by BFGS updates from the last few short steps. The search ends when a step's
    predicted gain is small, or when `should_stop` returns True for the next point and its predicted value.
    """
    radius = _FULL_RADIUS
    secants: list[_Secant] = []
    last_predicted_value = -np.inf
    for _ in range(_TRUST_REGION_STEPS):
        hessian = positive_definite(here.information, _LEAST_CURVATURE)
        for secant in secants[-_REMEMBERED_STEPS:]:
            hessian = _bfgs_update(hessian, secant)
        quadratic = LocalQuadratic(here.slopes, hessian)
        step, predicted_gain = _step_within(quadratic, low - theta, high - theta, radius)

        predicted_value = here.value + predicted_gain
        outlook = Outlook(
            theta=theta + step, value=predicted_value, progress=abs(predicted_value - last_predicted_value)
        )
        last_predicted_value = predicted_value
        is_settled = predicted_gain < _SETTLED_GAIN
        if is_settled or (should_stop is not None and should_stop(outlook)):
            # A gain may be small only because the trust region has collapsed, which is no convergence.
            _, full_gain = _step_within(quadratic, low - theta, high - theta, _FULL_RADIUS)
            converged = bool(radius > _COLLAPSED_RADIUS or full_gain < _NEAR_GAIN)
            return Peak(
                theta, here.value, converged, information=here.information, was_stopped=not is_settled
            )

        tried = outlook.theta.clip(low, high)
        there = function(tried)
        actual_gain = there.value - here.value
        if abs(actual_gain) < _LOCAL_GAIN:
            secants.append(_Secant(step, here.slopes - there.slopes))
        if actual_gain > 0:
            theta = tried
            here = there
        radius = _next_radius(radius, step, predicted_gain, actual_gain)
    return Peak(theta, here.value, converged=False, information=here.information)


def _step_within(quadratic: LocalQuadratic, low: Floats, high: Floats, radius: float) -> tuple[Floats, float]:
    """The step that maximises a concave quadratic, and the quadratic's gain over that step.

    Each entry of the step lies between `low` and `high`, and within `radius` of zero. With the Hessian's
    Cholesky factor, this is a bounded least-squares problem.
    """
    slopes, hessian = quadratic
    root = np.linalg.cholesky(hessian)
    box = (low.clip(-radius), high.clip(None, radius) + 1e-12)
    step = optimize.lsq_linear(root.T, np.linalg.solve(root, slopes), box, "bvls").x
    return step, slopes @ step - step @ hessian @ step / 2


def _next_radius(radius: float, step: Floats, predicted_gain: float, actual_gain: float) -> float:
    """The trust region's next radius, after a `step` that had this predicted gain and this actual gain.

    The radius doubles, up to a limit, if the step gained more than a tenth of the prediction. Otherwise it
    shrinks to a fraction of the step's length.
    """
    if actual_gain > predicted_gain / 10:
        return min(2 * radius, _FULL_RADIUS)
    if actual_gain > 0:
        return abs(step).max() / 2
    return abs(step).max() / 3


def climb_by_differences(
    function: ValueFunction,
    theta: Floats,
    value: float,
    low: Floats,
    high: Floats,
    slopes_at: SlopesFunction | None = None,
) -> Peak:
    """Maximise a function between `low` and `high`, by Newton steps with a finite-difference Hessian.

    The search starts at `theta`, where the function has this `value`. The gradient comes from `slopes_at` if
    that is given, and else from differences too. BFGS updates the Hessian after each step, and it is measured
    afresh near the peak or when a step fails. The search ends only on a freshly measured Hessian.

    A Hessian is worth its cost because with many data the curvatures differ by thousands of times, which BFGS
    alone is slow to learn.
    """

    def measure(theta: Floats, value: float, guess: Floats | None) -> LocalQuadratic:
        if slopes_at is None:
            return quadratic_from_values(function, theta, value)
        return quadratic_from_slopes(slopes_at, theta, guess)

    gain_near_peak = _NEAR_GAIN if slopes_at is None else 2 * _LAST_GAIN
    quadratic = measure(theta, value, guess=None)
    is_fresh = True
    for _ in range(_LINE_SEARCHES):
        hessian = positive_definite(quadratic.hessian, _LEAST_CURVATURE)
        step, gain = _newton_step(LocalQuadratic(quadratic.slopes, hessian), theta, low, high)
        trials = [np.clip(theta + step / 2**k, low, high) for k in range(_trial_count(gain, is_fresh))]
        moved, reached = _first_rise(function, trials, theta, value)
        is_stuck = reached == value
        if is_fresh and (gain < _LAST_GAIN or is_stuck):
            return Peak(moved, reached, converged=bool(gain < _NEAR_GAIN), hessian=quadratic.hessian)

        is_fresh = gain < gain_near_peak or is_stuck
        if is_fresh:
            quadratic = measure(moved, reached, hessian)
        else:
            slopes = (
                forward_slopes(function, moved, reached, hessian) if slopes_at is None else slopes_at(moved)
            )
            secant = _Secant(moved - theta, quadratic.slopes - slopes)
            if secant.step @ secant.slope_decrease > 0:
                hessian = _bfgs_update(hessian, secant)
            quadratic = LocalQuadratic(slopes, hessian)
        theta = moved
        value = reached
    return Peak(theta, value, converged=False)


def _newton_step(quadratic: LocalQuadratic, theta: Floats, low: Floats, high: Floats) -> tuple[Floats, float]:
    """Newton's step, shortened if it is long, and what the whole step would gain.

    A parameter that its slope presses against a bound stays there.
    """
    slopes, hessian = quadratic
    is_pressed = ((theta <= low) & (slopes < 0)) | ((theta >= high) & (slopes > 0))
    is_free = ~is_pressed
    step = np.zeros(len(theta))
    step[is_free] = np.linalg.solve(hessian[np.ix_(is_free, is_free)], slopes[is_free])
    shortened = step * _LONGEST_STEP / max(abs(step).max(), _LONGEST_STEP)
    return shortened, float(slopes @ step / 2)


def _trial_count(gain: float, is_fresh: bool) -> int:
    """How many halving step lengths a line search tries, for a step with this predicted `gain`.

    `is_fresh` says that the Hessian has just been measured. With an older one, few lengths or none are tried,
    since measuring it again is the better remedy.
    """
    if is_fresh:
        return 2 if gain < _LAST_GAIN else 8
    return 2 if gain > _LAST_GAIN else 0


def _first_rise(
    function: ValueFunction, trials: Sequence[Floats], theta: Floats, value: float
) -> tuple[Floats, float]:
    """Return the first of the `trials` at which the function exceeds `value`, and its value there.

    If there is none, the current point `theta` and its `value` are returned.
    """
    for trial in trials:
        reached = function(trial)
        if reached > value:
            return trial, reached
    return theta, value


def _bfgs_update(hessian: Floats, secant: _Secant) -> Floats:
    """H + y yᵀ / sᵀy - Hs (Hs)ᵀ / sᵀHs, for a step s over which the slopes fell by y.

    Powell's damping moves y towards Hs until sᵀy is a fifth of sᵀHs, so that H stays positive definite.
    """
    s, y = secant
    expected = hessian @ s
    if s @ y < 0.2 * s @ expected:
        # With 0.8 = 1 - 0.2, the new y has sᵀy = 0.2 sᵀHs exactly.
        y = expected + 0.8 * (s @ expected) / (s @ expected - s @ y) * (y - expected)
    return hessian + np.outer(y, y) / (s @ y) - np.outer(expected, expected) / (s @ expected)
