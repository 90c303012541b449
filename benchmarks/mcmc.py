"""Each non-Gaussian likelihood against emcee, on 16 nodes with an intercept and an unknown σ.

The sampler's density is written with scipy.stats, and shares only the field's precision with the package.
"""

import numpy as np
from scipy import special, stats

import spde_hydro as sh
from benchmarks.harness import Case

LIKELIHOODS = {
    "student-t": (sh.StudentT(scale=0.4, df=4), lambda eta: (stats.t, 4, eta, 0.4)),
    "gamma": (sh.Gamma(shape=3), lambda eta: (stats.gamma, 3, 0, np.exp(eta) / 3)),
    "poisson": (sh.Poisson(), lambda eta: (stats.poisson, np.exp(eta))),
    "binomial": (sh.Binomial(trials=4), lambda eta: (stats.binom, 4, special.expit(eta))),
    "mean of exp": (sh.Gamma(shape=20), lambda eta: (stats.gamma, 20, 0, np.exp(eta) / 20)),
}
_WALKERS = 120


def compare(watch, name, steps):
    """The largest differences over the rows' predictors, and the samples' share in each tail of σ."""
    import emcee
    import shapely
    from scipy.spatial import Delaunay

    rng, (likelihood, distribution) = np.random.default_rng(0), LIKELIHOODS[name]
    nodes = np.indices((4, 4)).reshape(2, -1).T / 3
    mesh, points, weights = sh.Mesh(nodes, Delaunay(nodes).simplices), rng.random((60, 2)), None
    projector = mesh.point_projector(points)
    if name == "mean of exp":
        projector, weights = mesh.areal_quadrature(shapely.box(*(0.7 * points).T, *(0.7 * points + 0.3).T))
    root = projector @ np.linalg.cholesky(
        np.linalg.inv(sh.Matern(mesh, range=0.7, sigma=1).precision().toarray())
    )

    def predictor(state):
        """From an intercept, log σ, and the field before it is correlated."""
        eta = state[:, :1] + np.exp(state[:, 1:2]) * state[:, 2:] @ root.T
        return eta if weights is None else np.log(np.exp(eta) @ weights.T)

    family, *arguments = distribution(predictor(np.r_[0.5, -0.5, rng.standard_normal(16)][None])[0])
    y, prior = family.rvs(*arguments, random_state=rng), sh.LogNormal(0.6, 0.3)
    field = sh.Field(sh.Matern(mesh, range=0.7, sigma=prior), projector)
    with watch:
        model = sh.LatentModel([sh.FixedEffects(np.ones(len(root))), field], likelihood, mean_of_exp=weights)
        posterior = model.fit(y)
        ours = posterior.predictor
        sigma = posterior.hyperparameters["field.sigma"]

    def density(state):
        family, *arguments = distribution(predictor(state))
        log_prior = -((state[:, 2:] ** 2).sum(axis=1) + ((state[:, 1] - np.log(0.6)) / 0.3) ** 2) / 2
        return log_prior + (family.logpmf if hasattr(family, "logpmf") else family.logpdf)(y, *arguments).sum(
            axis=1
        )

    sampler = emcee.EnsembleSampler(_WALKERS, 18, density, vectorize=True, moves=emcee.moves.DEMove())
    sampler.random_state = np.random.RandomState(0).get_state()
    sampler.run_mcmc(0.3 * rng.standard_normal((_WALKERS, 18)), steps // 10, thin_by=10)
    chain = sampler.get_chain(discard=steps // 40, flat=True)
    eta = predictor(chain)
    sds = eta.std(axis=0)
    bounds = np.quantile(eta, [0.025, 0.975], axis=0)
    return {
        "mean_error_sds": (abs(ours.mean - eta.mean(axis=0)) / sds).max(),
        "sd_error": abs(ours.sd / sds - 1).max(),
        "bound_error_sds": (abs([ours.lower, ours.upper] - bounds) / sds).max(),
        "sigma_below": np.mean(chain[:, 1] < np.log(sigma.lower)),
        "sigma_above": np.mean(chain[:, 1] > np.log(sigma.upper)),
    }


def cases(quick):
    steps = 400 if quick else 20_000
    for name in list(LIKELIHOODS)[: 1 if quick else None]:
        yield Case(
            f"Laplace against {steps:,} steps of {_WALKERS} walkers",
            name,
            compare,
            {"name": name, "steps": steps},
            ("emcee",),
        )
