"""Kriging weights that sum to 1.

The covariances may be generalised ones, such as minus a variogram: a constant added to them changes nothing.
"""

import numpy as np

from spde_hydro.arrays import Bools, Floats

_BATCH_NUMBERS = 2_000_000


def _bordered(covariance: Floats) -> Floats:
    """The matrix [C 1; 1ᵀ 0] of ordinary kriging, for each covariance C in the last two axes."""
    size = covariance.shape[-1]
    system = np.ones((*covariance.shape[:-2], size + 1, size + 1))
    system[..., :size, :size] = covariance
    system[..., size, size] = 0
    return system


def global_weights(covariance: Floats, cross: Floats) -> Floats:
    """The weights (targets, gauges) of ordinary kriging from all the gauges.

    `covariance` is among the gauges, and `cross` (targets, gauges) between the targets and them.
    """
    right_sides = np.c_[cross, np.ones(len(cross))].T
    weights_and_multipliers = np.linalg.solve(_bordered(covariance), right_sides)
    return weights_and_multipliers[:-1].T


def left_out_weights(covariance: Floats) -> Floats:
    """The weights (gauges, gauges) that krige each gauge from the others, by one inverse (Dubrule, 1983)."""
    inverse = np.linalg.inv(_bordered(covariance))[:-1, :-1]
    return np.eye(len(inverse)) - inverse / np.diag(inverse)[:, None]


def local_weights(
    covariance: Floats, cross: Floats, count: int, allowed: Bools, gauge_variances: Floats
) -> Floats:
    """The weights (targets, gauges) of ordinary kriging from each target's `count` most similar gauges.

    These are the `allowed` gauges with the least semivariance to the target. Every target must have at least
    one allowed gauge. `gauge_variances` is the diagonal of `covariance` without the known error variances.
    Known errors often grow with the values, so counting them in the choice would favour gauges with low
    values.
    """
    count = min(count, allowed.sum(axis=1).max())
    # This is the semivariance less half the target's variance, which is the same for all its gauges.
    dissimilarity = np.where(allowed, gauge_variances / 2 - cross, np.inf)
    nearest = np.argpartition(dissimilarity, count - 1, axis=1)[:, :count]
    weights = np.zeros(cross.shape)
    batch_size = max(_BATCH_NUMBERS // count**2, 1)
    for start in range(0, len(cross), batch_size):
        gauges = nearest[start : start + batch_size]
        targets = np.arange(start, start + len(gauges))[:, None]
        among = covariance[gauges[:, :, None], gauges[:, None, :]]
        weights[targets, gauges] = _batch_weights(among, cross[targets, gauges], allowed[targets, gauges])
    return weights


def _batch_weights(among: Floats, cross: Floats, allowed: Bools) -> Floats:
    """Solve a small kriging system for each target. A gauge that is not `allowed` gets no weight.

    `among` has shape (targets, count, count); `cross`, `allowed` and the weights have (targets, count).
    """
    target_count, count = cross.shape
    is_used = np.c_[allowed, np.ones(target_count, bool)]
    systems = _bordered(among)
    if not is_used.all():
        systems = np.where(is_used[:, :, None] & is_used[:, None, :], systems, np.eye(count + 1))
    right_sides = np.where(is_used, np.c_[cross, np.ones(target_count)], 0)
    return np.linalg.solve(systems, right_sides[:, :, None])[:, :-1, 0]


def capped(weights: Floats, cap: float) -> Floats:
    """Shrink each row of weights whose absolute values sum to more than `cap`, so that they sum to just that.

    The positive weights then sum to (1 + cap) / 2 and the negative ones to (1 - cap) / 2, which makes 1.
    """
    over_cap = np.flatnonzero(np.abs(weights).sum(axis=1) > cap + 1e-12)
    positive = np.maximum(weights[over_cap], 0)
    negative = np.minimum(weights[over_cap], 0)
    positive_factors = (1 + cap) / 2 / positive.sum(axis=1)
    negative_factors = (1 - cap) / 2 / np.minimum(negative.sum(axis=1), -1e-300)
    shrunk = weights.copy()
    shrunk[over_cap] = positive * positive_factors[:, None] + negative * negative_factors[:, None]
    return shrunk


def slope_weights(covariance: Floats, drift: Floats) -> Floats:
    """The weights (covariates, gauges) that turn the values into their generalised least-squares slopes.

    They are (XᵀPX)⁺ XᵀP, where X is the `drift` (gauges, covariates) and P the precision without the mean.
    """
    right_sides = np.r_[drift, np.zeros((1, drift.shape[1]))]
    projected = np.linalg.solve(_bordered(covariance), right_sides)[:-1]
    return np.linalg.pinv(drift.T @ projected, rcond=1e-12, hermitian=True) @ projected.T
