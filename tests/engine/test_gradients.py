"""The gradient of the Laplace approximation, against its differences."""

from types import SimpleNamespace

import numpy as np
import pytest
from scipy import sparse

import spde_hydro as sh
from spde_hydro.engine.hyperparameters import LatentHyperparameters
from spde_hydro.engine.observed import ObservedModel

RNG = np.random.default_rng(0)
POINTS, X, INDEX = RNG.random((80, 2)), RNG.normal(size=80), np.arange(80) % 8
MESH = sh.Mesh.around(POINTS, max_edge=0.3, extension=0.3)
A, PRIORS = MESH.point_projector(POINTS), {"range": sh.PCRange(0.2, 0.1), "sigma": sh.PCSigma(2, 0.1)}
FIELD, RING = sh.Field(sh.Matern(MESH, **PRIORS), A), [[(k - 1) % 8, (k + 1) % 8] for k in range(8)]
COUNTS, AMOUNTS = RNG.poisson(np.exp(1 + np.sin(INDEX))), RNG.gamma(3, np.exp(np.sin(INDEX)))
# Its precision has no entry off the diagonal at the start.
BANDED = SimpleNamespace(
    projector=np.eye(8)[INDEX],
    parameters=lambda: {"link": sh.Normal(0, 0.1)},
    precision=lambda values: sparse.csc_array(
        np.eye(8) + values["link"] * (np.eye(8, k=1) + np.eye(8, k=-1))
    ),
)
MODELS = {
    "gaussian": ([FIELD, sh.IID(INDEX, constraints=np.ones(8))], sh.Gaussian(), AMOUNTS),
    "student": ([sh.Smooth(X)], sh.StudentT(df=sh.LogNormal(5, 1)), AMOUNTS),
    "fractional": (
        [
            sh.Field(
                sh.Matern(MESH, nu=0.6, anisotropy=sh.LogNormal(1, 1), angle=sh.Normal(20, 30), **PRIORS), A
            )
        ],
        sh.Gamma(),
        AMOUNTS,
    ),
    "space-time": (
        [sh.Field(FIELD.field, A, replicate=INDEX % 3, correlation=sh.Normal(0, 1))],
        sh.Poisson(),
        COUNTS,
    ),
    "bym2": ([sh.BYM2(RING, INDEX)], sh.NegativeBinomial(), COUNTS),
    "besag": ([sh.Besag(RING, INDEX, sigma=sh.GammaPrecision(1, 0.1))], sh.Binomial(20), COUNTS),
    "walks": ([sh.RandomWalk(INDEX, order=2), sh.AR1(np.arange(80))], sh.Tweedie(), AMOUNTS * (COUNTS > 1)),
    "slope": ([sh.VaryingSlope(FIELD, X)], sh.Beta(), AMOUNTS / (3 + AMOUNTS)),
    "gev": ([sh.IID(INDEX)], sh.GEV(), AMOUNTS),
    "censored": ([FIELD], sh.Censored(sh.LogGaussian(), above=X > 0.5), AMOUNTS),
    "shared": (
        [sh.Shared(FIELD, X > 0)],
        sh.ByRows({0: sh.Gamma(), 1: sh.Poisson()}, X > 0),
        np.where(X > 0, COUNTS, AMOUNTS),
    ),
    "a user's": ([BANDED], sh.Poisson(), COUNTS),
}


@pytest.mark.parametrize("name", MODELS)
def test_the_gradient_agrees_with_differences(name):
    components, likelihood, y = MODELS[name]
    model = sh.LatentModel([sh.FixedEffects({"intercept": 1}), *components], likelihood)
    hyperparameters = LatentHyperparameters.of(
        ObservedModel.of(model, np.where(np.arange(80) < 75, y, np.nan), 1 + INDEX % 2, "auto")
    )
    at = hyperparameters.start
    found = hyperparameters.likelihood(at, list(at)).slopes
    values = [
        [hyperparameters.likelihood(at | {n: at[n] * np.exp(by)}, []).value for n in at]
        for by in (-1e-3, 1e-3)
    ]
    np.testing.assert_allclose(found, np.diff(values, axis=0)[0] / 2e-3, rtol=1e-4, atol=2e-4)
