"""The search for another mode of the hyperparameters' posterior, and one design over both."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
from scipy.optimize import minimize
from scipy.special import logsumexp, softmax

from spde_hydro.arrays import Floats
from spde_hydro.inference.exploration import HyperPosterior
from spde_hydro.inference.mode import HyperMode

_FAR = 4.0
"""How far one logarithm is moved for a new start, at least."""
_MOST_STARTS = 2
_HOPELESS_START = 25.0
"""A start whose log density is this far below the first mode's is not climbed from."""
_HOPELESS_PEAK = 8.0
"""A rough climb that ends this far below the first mode is not finished."""
_SAME_SDS = 2.5
"""A point within so many sds of a mode belongs to it."""
_LEAST_SHARE = 0.01
"""A second mode needs this share of the first one's mass."""
_LEAST_VALLEY = 0.3
"""Between two modes, the log density must dip this far below both."""


def modes_of(first: HyperMode) -> list[HyperMode]:
    """List the `first` mode, and another if one with real mass is found. The heavier comes first.

    Each parameter in turn is moved far up and far down, and the likeliest of those points are climbed from.
    """
    steps = np.diag(np.maximum(_FAR, 4 * np.sqrt(first.covariance.diagonal())))
    starts = np.clip(first.theta + np.vstack([steps, -steps]), first.low, first.high)
    starts = starts[[_distance_in_sds(first, start) > _SAME_SDS for start in starts]]
    falls = np.array([first.log_density - first.log_density_at(start) for start in starts])
    for k in np.argsort(falls)[:_MOST_STARTS]:
        if falls[k] > _HOPELESS_START:
            break
        end, value = _roughly_climbed(first, starts[k])
        if _distance_in_sds(first, end) < _SAME_SDS or value < first.log_density - _HOPELESS_PEAK:
            continue
        other = first.climbed_from(end)
        if _are_apart(first, other) and other.evidence > first.evidence + np.log(_LEAST_SHARE):
            return sorted([first, other], key=lambda mode: -mode.evidence)
    return [first]


def merged(designs: Sequence[HyperPosterior]) -> HyperPosterior:
    """Join the modes' designs into one, in which each has the weight of its mode's mass."""
    evidences = [design.log_marginal_likelihood for design in designs]
    weights = [share * design.weights for share, design in zip(softmax(evidences), designs, strict=True)]
    return replace(
        designs[0],
        points=np.vstack([design.points for design in designs]),
        weights=np.concatenate(weights),
        log_marginal_likelihood=float(logsumexp(evidences)),
    )


def _distance_in_sds(mode: HyperMode, theta: Floats) -> float:
    """The Mahalanobis distance of `theta` from the mode."""
    apart = theta - mode.theta
    return float(np.sqrt(apart @ np.linalg.solve(mode.covariance, apart)))


def _roughly_climbed(mode: HyperMode, start: Floats) -> tuple[Floats, float]:
    """Climb a few steps from `start`, or until back at the known mode. Returns θ and its log density."""
    scales = np.sqrt(mode.covariance.diagonal())

    def fall(scaled: Floats) -> tuple[float, Floats]:
        value, slopes, _ = mode.evaluation_at(scaled * scales)
        return min(mode.log_density - value, 1e10), -slopes * scales

    def stop_if_back(scaled: Floats) -> None:
        if _distance_in_sds(mode, scaled * scales) < _SAME_SDS:
            raise StopIteration

    bounds = np.column_stack([mode.low, mode.high]) / scales[:, None]
    options = {"maxfun": 20, "gtol": 0.05}
    end = minimize(
        fall,
        start / scales,
        jac=True,
        method="L-BFGS-B",
        bounds=bounds,
        callback=stop_if_back,
        options=options,
    )
    return end.x * scales, mode.log_density - end.fun


def _are_apart(first: HyperMode, other: HyperMode) -> bool:
    """Whether the other is a true peak, with a valley between the two."""
    if not other.converged:
        return False
    if min(_distance_in_sds(first, other.theta), _distance_in_sds(other, first.theta)) < _SAME_SDS:
        return False
    if ((other.theta <= other.low) | (other.theta >= other.high)).any():
        return False
    between = [first.theta + share * (other.theta - first.theta) for share in (0.25, 0.5, 0.75)]
    valley = min(first.log_density_at(theta) for theta in between)
    return valley < min(first.log_density, other.log_density) - _LEAST_VALLEY
