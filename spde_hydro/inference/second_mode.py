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


def list_modes(first: HyperMode) -> list[HyperMode]:
    """Look for a second mode beside the `first`, and list the one or two modes, the heavier first.

    Each parameter in turn is moved far up and far down, and a search starts from the likeliest of those
    points. A second mode counts only if a valley separates it from the first and its mass is not negligible.
    """
    steps = np.diag(np.maximum(_FAR, 4 * np.sqrt(first.covariance.diagonal())))
    starts = np.clip(first.theta + np.vstack([steps, -steps]), first.low, first.high)
    starts = starts[[_distance_in_sds(first, start) > _SAME_SDS for start in starts]]
    falls = np.array([first.log_density - first.log_density_at(start) for start in starts])
    for k in np.argsort(falls)[:_MOST_STARTS]:
        if falls[k] > _HOPELESS_START:
            break
        end, value = _climb_roughly(first, starts[k])
        if _distance_in_sds(first, end) < _SAME_SDS or value < first.log_density - _HOPELESS_PEAK:
            continue
        other = first.climbed_from(end)
        if _are_apart(first, other) and other.evidence > first.evidence + np.log(_LEAST_SHARE):
            return sorted([first, other], key=lambda mode: -mode.evidence)
    return [first]


def merge_designs(designs: Sequence[HyperPosterior]) -> HyperPosterior:
    """Join the modes' sets of integration points into one, weighting each set by its marginal likelihood.

    The intervals and the draws stay those of the first set.
    """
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


def _climb_roughly(mode: HyperMode, start: Floats) -> tuple[Floats, float]:
    """Take a few L-BFGS steps up the posterior from `start`, and return θ and its log density at the end.

    The steps stop early if they come near the known `mode`. They are made in units of that mode's sds.
    """
    scales = np.sqrt(mode.covariance.diagonal())

    def loss_and_gradient(scaled: Floats) -> tuple[float, Floats]:
        value, slopes, _ = mode.evaluation_at(scaled * scales)
        return min(mode.log_density - value, 1e10), -slopes * scales  # the cap keeps it finite

    def stop_if_back(scaled: Floats) -> None:
        if _distance_in_sds(mode, scaled * scales) < _SAME_SDS:
            raise StopIteration

    bounds = np.column_stack([mode.low, mode.high]) / scales[:, None]
    options = {"maxfun": 20, "gtol": 0.05}
    end = minimize(
        loss_and_gradient,
        start / scales,
        jac=True,
        method="L-BFGS-B",
        bounds=bounds,
        callback=stop_if_back,
        options=options,
    )
    return end.x * scales, mode.log_density - end.fun


def _are_apart(first: HyperMode, other: HyperMode) -> bool:
    """Whether `other` is a separate mode: converged, inside the bounds, and beyond a valley from `first`."""
    if not other.converged:
        return False
    if min(_distance_in_sds(first, other.theta), _distance_in_sds(other, first.theta)) < _SAME_SDS:
        return False
    if ((other.theta <= other.low) | (other.theta >= other.high)).any():
        return False
    between = [first.theta + share * (other.theta - first.theta) for share in (0.25, 0.5, 0.75)]
    valley = min(first.log_density_at(theta) for theta in between)
    return valley < min(first.log_density, other.log_density) - _LEAST_VALLEY
