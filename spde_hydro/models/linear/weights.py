"""Kriging weights that sum to 1.

The covariances may be generalised ones, such as minus a variogram: a constant added to them changes nothing.
"""

import numpy as np

from spde_hydro.arrays import Bools, Floats

_BATCH_NUMBERS = 2_000_000


def _bordered(covariance: Floats) -> Floats:
    """[C 1; 1ᵀ 0], over the last two axes."""
    size = covariance.shape[-1]
    system = np.ones((*covariance.shape[:-2], size + 1, size + 1))
    system[..., :size, :size], system[..., size, size] = covariance, 0
    return system


def global_weights(covariance: Floats, cross: Floats) -> Floats:
    """Shape (targets, gauges), like `cross`: ordinary kriging from all the gauges."""
    return np.linalg.solve(_bordered(covariance), np.c_[cross, np.ones(len(cross))].T)[:-1].T


def left_out_weights(covariance: Floats) -> Floats:
    """Ordinary kriging of each gauge from all the others, by one inverse (Dubrule 1983)."""
    inverse = np.linalg.inv(_bordered(covariance))[:-1, :-1]
    return np.eye(len(inverse)) - inverse / np.diag(inverse)[:, None]


def local_weights(covariance: Floats, cross: Floats, count: int, allowed: Bools, own: Floats) -> Floats:
    """Ordinary kriging from the `count` allowed gauges with the least semivariance to each target.

    Every target must have an allowed gauge. `own` are the gauges' variances without their known errors:
    those often grow with the values, so choosing by them would favour low ones.
    """
    count = min(count, allowed.sum(axis=1).max())
    unlike = np.where(allowed, own / 2 - cross, np.inf)
    nearest = np.argpartition(unlike, count - 1, axis=1)[:, :count]
    weights = np.zeros(cross.shape)
    step = max(_BATCH_NUMBERS // count**2, 1)
    for start in range(0, len(cross), step):
        near = nearest[start : start + step]
        at = np.arange(start, start + len(near))[:, None], near
        used = np.c_[allowed[at], np.ones(len(near), bool)]
        system = _bordered(covariance[near[:, :, None], near[:, None, :]])
        if not used.all():
            system = np.where(used[:, :, None] & used[:, None, :], system, np.eye(count + 1))
        right = np.c_[cross[at], np.ones(len(near))] * used
        weights[at] = np.linalg.solve(system, right[:, :, None])[:, :-1, 0]
    return weights


def capped(weights: Floats, cap: float) -> Floats:
    """Rows whose absolute sum is over `cap` have each sign scaled to meet it, and still sum to 1."""
    over = np.flatnonzero(np.abs(weights).sum(axis=1) > cap + 1e-12)
    above, below = np.maximum(weights[over], 0), np.minimum(weights[over], 0)
    result = weights.copy()
    result[over] = above * ((1 + cap) / 2 / above.sum(axis=1))[:, None]
    result[over] += below * ((1 - cap) / 2 / np.minimum(below.sum(axis=1), -1e-300))[:, None]
    return result


def slope_weights(covariance: Floats, drift: Floats) -> Floats:
    """Shape (covariates, gauges): times the values, the generalised least-squares slopes."""
    projected = np.linalg.solve(_bordered(covariance), np.r_[drift, np.zeros((1, drift.shape[1]))])[:-1]
    return np.linalg.pinv(drift.T @ projected, rcond=1e-12, hermitian=True) @ projected.T
