"""Joint posterior draws: a prior draw, corrected by kriging the data's departure from it."""

import numpy as np
from scipy.linalg import lapack

from spde_hydro.arrays import Floats
from spde_hydro.inference.kriging import Targets, krige
from spde_hydro.models.spde.exact import Exact
from spde_hydro.models.spde.joint import Placed
from spde_hydro.models.spde.regions import Regions

_NUMBERS = 100_000_000
"""Where the covariances at all hyperparameter points would hold more, only the mode is used."""


def draw(exact: Exact, regions: Regions, covariates: Floats, count: int, rng: np.random.Generator) -> Floats:
    """Shape (regions, years, count), on the transformed scale."""
    problem, size = exact.system.problem, len(regions)
    gauged = Regions.of(exact.geometry.polygons[exact.problem.recorded])
    both, covariates = (
        Regions.concatenate([regions, gauged]),
        np.concatenate([covariates, problem.covariates]),
    )
    chosen = rng.choice(len(exact.weights), count, p=exact.weights)
    if 4 * len(np.unique(chosen)) * len(both) ** 2 > _NUMBERS:
        chosen[:] = 0
    placed = Placed(exact, np.unique(chosen), both, covariates)
    found = np.empty((size, covariates.shape[1], count))
    for k, (lasting, yearly) in zip(placed.points, placed.prior(placed), strict=True):
        point, (model, effect_variances) = exact.points[k], exact.conditioned(k)
        shape = covariates.shape[1], int((chosen == k).sum())
        design = problem.design(point, covariates)
        targets = Targets(lasting[:size, size:], yearly[:size, size:], design[:size])
        own = np.arange(size)
        for matrix, variances in zip((lasting, yearly), placed.variances(k), strict=True):
            matrix[own, own] = variances[:size]
        # The intercept's prior is flat: kriging removes whatever is drawn for it.
        beta = rng.standard_normal((len(problem.ridge) - 1, shape[1])) / np.sqrt(problem.ridge[1:, None])
        prior = _normal(lasting, (1, shape[1]), rng) + _normal(yearly, shape, rng) + design[..., 1:] @ beta
        y, _, noise, _ = problem.observed(point)
        errors = np.sqrt(noise)[..., None] * rng.standard_normal((len(y), *shape))
        errors += np.sqrt(effect_variances)[:, None, None] * rng.standard_normal((len(y), 1, shape[1]))
        found[..., chosen == k] = prior[:size] + krige(model, targets, y[..., None] - prior[size:] - errors)
    return found + problem.scales.centre


def _normal(covariance: Floats, shape: tuple[int, int], rng: np.random.Generator) -> Floats:
    """Pivoting copes with the singular covariance of catchments that are sums of others."""
    factor, order, rank, _ = lapack.dpstrf(covariance, tol=1e-9 * covariance.diagonal().max(), lower=1)
    root = np.tril(factor)[np.argsort(order), :rank]
    return np.tensordot(root, rng.standard_normal((rank, *shape)), 1)
