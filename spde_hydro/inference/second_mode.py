"""The search for another mode of the hyperparameters' posterior, and one design over both."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
from scipy.optimize import minimize
from scipy.special import logsumexp, softmax

from spde_hydro.arrays import Floats
from spde_hydro.inference.hyper import HyperMode, HyperPosterior

_FAR = 4.0
"""How far one logarithm is moved for a new start, at least."""
_MOST_STARTS = 2
_HOPELESS_START = 25.0
_HOPELESS_PEAK = 8.0
_SAME_SDS = 2.5
_LEAST_SHARE = 0.01


def modes_of(first: HyperMode) -> list[HyperMode]:
    """This mode, and another if one with real mass is found. The heavier comes first.

    Each parameter in turn is moved far up and far down, and the likeliest of those points are climbed from.
    """
    steps = np.diag(np.maximum(_FAR, 4 * np.sqrt(first.covariance.diagonal())))
    starts = np.clip(first.theta + np.vstack([steps, -steps]), first.low, first.high)
    starts = starts[[_distance(first, start) > _SAME_SDS for start in starts]]
    falls = np.array([first.log_density - first.log_density_at(start) for start in starts])
    for k in np.argsort(falls)[:_MOST_STARTS]:
        if falls[k] > _HOPELESS_START:
            break
        end, value = _climbed(first, starts[k])
        if _distance(first, end) < _SAME_SDS or value < first.log_density - _HOPELESS_PEAK:
            continue
        other = first.climbed_from(end)
        if _are_apart(first, other) and other.evidence > first.evidence + np.log(_LEAST_SHARE):
            return sorted([first, other], key=lambda mode: -mode.evidence)
    return [first]


def merged(designs: Sequence[HyperPosterior]) -> HyperPosterior:
    """The points of each mode's design, weighed by the mode's mass."""
    evidences = [design.log_marginal_likelihood for design in designs]
    weights = [share * design.weights for share, design in zip(softmax(evidences), designs, strict=True)]
    return replace(
        designs[0],
        points=np.vstack([design.points for design in designs]),
        weights=np.concatenate(weights),
        log_marginal_likelihood=float(logsumexp(evidences)),
    )


def _distance(mode: HyperMode, theta: Floats) -> float:
    """In the mode's sds."""
    apart = theta - mode.theta
    return float(np.sqrt(apart @ np.linalg.solve(mode.covariance, apart)))


def _climbed(mode: HyperMode, start: Floats) -> tuple[Floats, float]:
    """A rough search, which stops once it is on its way back to the known mode."""
    scales = np.sqrt(mode.covariance.diagonal())

    def fall(scaled: Floats) -> tuple[float, Floats]:
        value, slopes, _ = mode.evaluation_at(scaled * scales)
        return min(mode.log_density - value, 1e10), -slopes * scales

    def stop_if_back(scaled: Floats) -> None:
        if _distance(mode, scaled * scales) < _SAME_SDS:
            raise StopIteration

    bounds = np.column_stack([mode.low, mode.high]) / scales[:, None]
    options = {"maxfun": 20, "gtol": 0.05}
    result = minimize(
        fall,
        start / scales,
        jac=True,
        method="L-BFGS-B",
        bounds=bounds,
        callback=stop_if_back,
        options=options,
    )
    return result.x * scales, mode.log_density - result.fun


def _are_apart(first: HyperMode, other: HyperMode) -> bool:
    """Whether the other is a true peak, with a valley between the two."""
    if not other.converged or min(_distance(first, other.theta), _distance(other, first.theta)) < _SAME_SDS:
        return False
    if ((other.theta <= other.low) | (other.theta >= other.high)).any():
        return False
    between = [first.theta + share * (other.theta - first.theta) for share in (0.25, 0.5, 0.75)]
    return min(map(first.log_density_at, between)) < min(first.log_density, other.log_density) - 0.3
