"""Small models whose hyperparameters' posterior is known by quadrature, with dense algebra alone."""

from typing import NamedTuple

import numpy as np
from scipy import special, stats
from scipy.interpolate import CubicSpline
from scipy.spatial import Delaunay

import spde_hydro as sh

INTERCEPT = sh.FixedEffects({"intercept": 1})
SD_PRIOR = sh.PCSigma(2, 0.05)
SDS = np.geomspace(1e-4, 12, 160)


class Exact(NamedTuple):
    model: sh.LatentModel
    y: np.ndarray
    grids: dict[str, np.ndarray]
    log_posterior: np.ndarray
    """Of each cell of the grids."""

    def masses(self, intervals):
        """The exact posterior's mass in each of these."""
        weights = special.softmax(self.log_posterior)
        masses = {}
        for axis, (name, grid) in enumerate(self.grids.items()):
            marginal = np.moveaxis(weights, axis, 0).reshape(len(grid), -1).sum(axis=1)
            # The grid is coarse for a narrow marginal, so its logarithm is refined by a spline.
            steps = np.arange(len(grid))
            fine = np.linspace(0, len(grid) - 1, 20 * len(grid))
            density = special.softmax(CubicSpline(steps, np.log(np.maximum(marginal, 1e-30)))(fine))
            ends = CubicSpline(grid, steps)([intervals[name].lower, intervals[name].upper])
            lower, upper = np.interp(ends, fine, np.cumsum(density) - density / 2)
            masses[name] = upper - lower
        return masses


def log_prior_of_log(sds):
    return stats.expon.logpdf(sds, scale=-2 / np.log(0.05)) + np.log(sds)


def with_noise(y, covariance):
    """Over `SDS` for a component's sigma (rows) and the noise's sd, with a flat intercept."""
    values, vectors = np.linalg.eigh(covariance)
    y, design = vectors.T @ y, vectors.sum(axis=0)
    variances = SDS[:, None, None] ** 2 * values.clip(0) + SDS[:, None] ** 2
    information = (design**2 / variances).sum(axis=-1)
    pull = (y / variances) @ design
    explained = pull**2 / information
    deviance = (np.log(variances) + y**2 / variances).sum(axis=-1) + np.log(information)
    return (explained - deviance) / 2 + log_prior_of_log(SDS)[:, None] + log_prior_of_log(SDS)


def few_groups(rng):
    groups = np.arange(30) % 5
    y = rng.normal(0, 0.6, 5)[groups] + rng.normal(size=30)
    model = sh.LatentModel([INTERCEPT, sh.IID(groups, sigma=SD_PRIOR)], sh.Gaussian(sd=SD_PRIOR))
    grids = {"iid.sigma": SDS, "likelihood.sd": SDS}
    return Exact(model, y, grids, with_noise(y, groups[:, None] == groups))


def scaled_inverse(structure):
    """Of an intrinsic precision, with a geometric mean variance of 1."""
    covariance = np.linalg.pinv(structure, hermitian=True, rcond=1e-10)
    return covariance / stats.gmean(covariance.diagonal())


def random_walk(rng):
    steps = np.diff(np.eye(40), axis=0)
    y = np.cumsum(rng.normal(0, 0.2, 40)) + rng.normal(0, 0.5, 40)
    walk = sh.RandomWalk(np.arange(40), sigma=SD_PRIOR, name="walk")
    model = sh.LatentModel([INTERCEPT, walk], sh.Gaussian(sd=SD_PRIOR))
    grids = {"walk.sigma": SDS, "likelihood.sd": SDS}
    return Exact(model, y, grids, with_noise(y, scaled_inverse(steps.T @ steps)))


def regions(rng):
    east, north = np.indices((6, 6)).reshape(2, -1)
    graph = 1.0 * (abs(east[:, None] - east) + abs(north[:, None] - north) == 1)
    y = np.sin(east / 2) + rng.normal(0, 0.5, 36)
    model = sh.LatentModel([INTERCEPT, sh.Besag(graph, sigma=SD_PRIOR)], sh.Gaussian(sd=SD_PRIOR))
    grids = {"besag.sigma": SDS, "likelihood.sd": SDS}
    return Exact(model, y, grids, with_noise(y, scaled_inverse(np.diag(graph.sum(axis=1)) - graph)))


def noisy_series(rng):
    lags = abs(np.arange(50)[:, None] - np.arange(50))
    y = np.linalg.cholesky(0.7**lags) @ rng.normal(size=50) + rng.normal(0, 0.6, 50)
    atanhs = np.linspace(-3.5, 4.5, 70)
    series = sh.AR1(np.arange(50), sigma=SD_PRIOR, correlation=sh.Normal(0, 1))
    model = sh.LatentModel([INTERCEPT, series], sh.Gaussian(sd=SD_PRIOR))
    grids = {"ar1.correlation": np.tanh(atanhs), "ar1.sigma": SDS, "likelihood.sd": SDS}
    logs = [with_noise(y, np.tanh(atanh) ** lags) - atanh**2 / 2 for atanh in atanhs]
    return Exact(model, y, grids, np.array(logs))


def wide_field(rng):
    """Its range nears the region's size, so that it has a long upper tail."""
    nodes = np.indices((9, 9)).reshape(2, -1).T / 4 - 0.5
    mesh = sh.Mesh(nodes, Delaunay(nodes).simplices)
    projector = mesh.point_projector(rng.random((50, 2)))

    def covariance(length):
        precision = sh.Matern(mesh, range=length, sigma=1).precision().toarray()
        return projector @ np.linalg.solve(precision, projector.T.toarray())

    y = rng.multivariate_normal(np.zeros(50), covariance(0.8) + 0.1 * np.eye(50))
    field = sh.Matern(mesh, range=sh.LogNormal(0.8, 0.8), sigma=SD_PRIOR)
    model = sh.LatentModel([INTERCEPT, sh.Field(field, projector)], sh.Gaussian(sd=SD_PRIOR))
    scores = np.linspace(-4, 4, 60)
    ranges = 0.8 * np.exp(0.8 * scores)
    logs = [with_noise(y, covariance(length)) - z**2 / 2 for length, z in zip(ranges, scores, strict=True)]
    return Exact(model, y, {"field.range": ranges, "field.sigma": SDS, "likelihood.sd": SDS}, np.array(logs))


def grouped_counts(rng):
    groups = np.arange(48) % 8
    y = rng.poisson(np.exp(1.5 + rng.normal(0, 0.3, 8)[groups]))
    normals = np.linspace(-5, 5, 301)
    intercepts = np.linspace(-1, 4, 201)
    logs = []
    for sigma in SDS:
        eta = intercepts[:, None] + sigma * normals
        of_groups = np.bincount(groups, y)[:, None, None] * eta - 6 * np.exp(eta) - normals**2 / 2
        logs.append(special.logsumexp(special.logsumexp(of_groups, axis=2).sum(axis=0)))
    model = sh.LatentModel([INTERCEPT, sh.IID(groups, sigma=SD_PRIOR)], sh.Poisson())
    return Exact(model, y, {"iid.sigma": SDS}, logs + log_prior_of_log(SDS))


def overdispersed_counts(rng):
    y = rng.negative_binomial(3, 0.3, 30)
    sizes = np.geomspace(0.1, 3000, 300)[:, None, None]
    means = np.geomspace(1, 50, 300)[:, None]
    logs = special.logsumexp(stats.nbinom.logpmf(y, sizes, sizes / (sizes + means)).sum(axis=2), axis=1)
    model = sh.LatentModel([INTERCEPT], sh.NegativeBinomial(size=sh.LogNormal(5, 1.5)))
    log_prior = stats.norm.logpdf(np.log(sizes.ravel()), np.log(5), 1.5)
    return Exact(model, y, {"likelihood.size": sizes.ravel()}, logs + log_prior)


KINDS = [
    few_groups,
    random_walk,
    regions,
    noisy_series,
    wide_field,
    grouped_counts,
    overdispersed_counts,
]
