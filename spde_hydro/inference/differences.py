"""Slopes and Hessians by finite differences. A Hessian here is always that of minus the function."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from spde_hydro.arrays import Floats

_STEP = 0.01
_SMALL_STEP = _STEP / 10

ValueFunction = Callable[[Floats], float]
SlopesFunction = Callable[[Floats], Floats]


class LocalQuadratic(NamedTuple):
    """A function's gradient (p,) and the Hessian (p, p) of minus the function, at one point."""

    slopes: Floats
    hessian: Floats


def quadratic_from_values(function: ValueFunction, theta: Floats, value: float) -> LocalQuadratic:
    """The gradient and minus the Hessian of a function at `theta`, by differences of its values.

    `value` is the function at `theta`. The gradient and the Hessian's diagonal are central differences, and
    each other entry takes one more evaluation. A difference that is not finite counts as zero.
    """
    steps = _STEP * np.eye(len(theta))
    with np.errstate(invalid="ignore"):
        up = np.array([function(theta + step) for step in steps]) - value
        down = np.array([function(theta - step) for step in steps]) - value
        hessian = np.diag(-(up + down))
        for i in range(len(theta)):
            for j in range(i):
                hessian[i, j] = value + up[i] + up[j] - function(theta + steps[i] + steps[j])
                hessian[j, i] = hessian[i, j]
        return LocalQuadratic(finite_or_zero(up - down) / (2 * _STEP), finite_or_zero(hessian) / _STEP**2)


def quadratic_from_slopes(slopes_at: SlopesFunction, theta: Floats, guess: Floats | None) -> LocalQuadratic:
    """The gradient and minus the Hessian of a function at `theta`, by forward differences of its gradient.

    If there is a `guess` at the Hessian, the steps follow its eigenvectors, and are shorter where its
    curvature is high. Along other axes, the errors of the steep directions would swamp the flat ones.
    """
    if guess is None:
        axes = np.eye(len(theta))
        lengths = np.full(len(theta), _SMALL_STEP)
    else:
        curvatures, axes = np.linalg.eigh(guess)
        lengths = 2 * _STEP / np.sqrt(np.maximum(abs(curvatures), 1))
    slopes = slopes_at(theta)
    slope_decreases = np.array([(slopes - slopes_at(theta + step)) @ axes for step in (lengths * axes).T])
    on_axes = slope_decreases / lengths[:, None]
    return LocalQuadratic(slopes, axes @ (on_axes + on_axes.T) @ axes.T / 2)


def forward_slopes(function: ValueFunction, theta: Floats, value: float, hessian: Floats) -> Floats:
    """The gradient by forward differences, with their error taken out by the known `hessian`."""
    ahead = np.array([function(theta + _SMALL_STEP * axis) for axis in np.eye(len(theta))])
    return finite_or_zero(ahead - value) / _SMALL_STEP + _SMALL_STEP * hessian.diagonal() / 2


def finite_or_zero(values: Floats) -> Floats:
    return np.nan_to_num(values, posinf=0, neginf=0)
