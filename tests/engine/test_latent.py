from dataclasses import dataclass

import numpy as np
import pytest
from scipy import integrate, special, stats

import spde_hydro as sh
from benchmarks import mcmc
from benchmarks.harness import Stopwatch
from spde_hydro.engine import laplace

RNG = np.random.default_rng(0)
POINTS, ROWS = RNG.random((40, 2)), np.arange(40)
MESH = sh.Mesh.around(POINTS, max_edge=0.25, extension=0.3)
A, X = MESH.point_projector(POINTS), np.c_[np.ones(40), RNG.normal(size=40)]
FIELD = sh.Matern(MESH, range=0.5, sigma=1.2)


@pytest.fixture(scope="module")
def gaussian():
    """Every kind of component, with the prior covariance of the predictor written out densely."""
    time, group, scale = ROWS % 3, ROWS % 5, np.linspace(0.5, 2, 40)
    components = [
        sh.FixedEffects(X, sd=3),
        sh.IID(group, sigma=0.7, constraints=np.ones(5)),
        sh.Field(FIELD, A, replicate=time, correlation=0.6),
    ]
    space = A @ np.linalg.inv(FIELD.precision().toarray()) @ A.T
    prior = 9 * X @ X.T + 0.49 * ((group[:, None] == group) - 0.2) + space * 0.6 ** abs(time[:, None] - time)
    y, seen = np.random.default_rng(1).normal(size=40), ROWS < 34
    model = sh.LatentModel(components, sh.Gaussian(0.4, scale), offset=1.0)
    covariance = (prior + np.diag((0.4 * scale) ** 2))[np.ix_(seen, seen)]
    gain = np.linalg.solve(covariance, prior[seen]).T
    return (
        model,
        model.fit(np.where(seen, y, np.nan)),
        y[seen] - 1,
        prior,
        covariance,
        gain,
        (0.4 * scale)[seen],
    )


def test_a_gaussian_model_is_exact(gaussian):
    _, posterior, y, prior, covariance, gain, _ = gaussian
    assert posterior.log_marginal_likelihood == pytest.approx(
        stats.multivariate_normal(cov=covariance).logpdf(y)
    )
    np.testing.assert_allclose(posterior.predictor.mean, 1 + gain @ y, atol=1e-9)
    np.testing.assert_allclose(posterior.predictor.sd**2, np.diag(prior - gain @ prior[:34]), atol=1e-9)
    np.testing.assert_allclose(posterior.predict([X, ROWS % 5, (A, ROWS % 3)], offset=1), posterior.predictor)
    np.testing.assert_allclose(posterior.effects("fixed").mean, 9 * X[:34].T @ np.linalg.solve(covariance, y))
    assert posterior.effects("iid").mean.sum() == pytest.approx(0, abs=1e-12)


def test_draws(gaussian):
    model, posterior, _, prior, _, gain, _ = gaussian
    np.testing.assert_allclose(np.cov(model.prior_draws(20_000).T), prior, atol=0.04 * prior.max())
    expected = prior - gain @ prior[:34]
    np.testing.assert_allclose(np.cov(posterior.draws(20_000).T), expected, atol=0.04 * expected.max())
    np.testing.assert_allclose(posterior.draws(5, [None, np.arange(5), None]).sum(axis=1), 0, atol=1e-12)


def test_leave_one_out_and_waic(gaussian):
    _, posterior, y, _, covariance, _, sds = gaussian
    precision, found = np.linalg.inv(covariance), posterior.leave_one_out()
    error, sd = precision @ y / precision.diagonal(), precision.diagonal() ** -0.5
    np.testing.assert_allclose(found.predictor.mean[:34], 1 + y - error, atol=1e-8)
    np.testing.assert_allclose(found.log_density[:34], stats.norm.logpdf(error, 0, sd), atol=1e-6)
    logs = stats.norm.logpdf(y + 1, posterior.draws(40_000)[:, :34], sds)
    assert posterior.waic == pytest.approx(
        -2 * (special.logsumexp(logs, 0, 1 / len(logs)) - logs.var(axis=0)).sum(), abs=0.5
    )


def test_hyperparameters_are_recovered():
    rng = np.random.default_rng(2)
    points, time = rng.random((2400, 2)), np.arange(2400) % 4
    mesh = sh.Mesh.around(points, max_edge=0.11, extension=0.3)

    def model(sd, correlation, **field):
        component = sh.Field(
            sh.Matern(mesh, angle=30, **field),
            mesh.point_projector(points),
            replicate=time,
            correlation=correlation,
        )
        return sh.LatentModel([component], sh.Gaussian(sd))

    y = model(0.2, 0.7, range=0.4, sigma=1, anisotropy=2).prior_draws()[0] + 0.2 * rng.standard_normal(2400)
    priors = {"range": sh.PCRange(0.05, 0.1), "sigma": sh.PCSigma(3, 0.1), "anisotropy": sh.LogNormal(1, 1)}
    posterior = model(None, sh.Normal(0, 1), **priors).fit(y, integration="mode")
    truth = {
        "field.range": 0.4,
        "field.sigma": 1,
        "field.anisotropy": 2,
        "field.correlation": 0.7,
        "likelihood.sd": 0.2,
    }
    assert posterior.converged
    for name, (mode, lower, upper) in posterior.hyperparameters.items():
        assert abs(mode - truth[name]) < 0.75 * (upper - lower) < 0.6 * truth[name], name


@pytest.mark.slow
@pytest.mark.parametrize("name", mcmc.LIKELIHOODS)
def test_agreement_with_an_independent_sampler(name):
    found = mcmc.compare(Stopwatch(), name, 4000)
    assert found["mean_error_sds"] < 0.1 and found["sd_error"] < 0.1


@dataclass
class Exponential:
    def parameters(self, y):
        return {}

    def log_density(self, y, eta, parameters):
        return eta - y * np.exp(eta), 1 - y * np.exp(eta), -y * np.exp(eta)


def test_a_users_likelihood_and_the_correction_of_the_mean():
    """With a flat prior, exp(η) is gamma distributed."""
    y = np.array([300.0, 900, 100, 2000])
    posterior = sh.LatentModel([sh.FixedEffects(np.ones(4))], Exponential()).fit(y)
    mean, mode = special.digamma(4) - np.log(y.sum()), np.log(4 / y.sum())
    assert abs(posterior.predictor.mean[0] - mean) < 0.1 * abs(mode - mean)
    evidence = integrate.quad(lambda eta: np.exp(4 * eta - y.sum() * np.exp(eta) + 30), -20, 0)[0]
    assert posterior.log_marginal_likelihood == pytest.approx(np.log(evidence) - 30, abs=0.03)


def test_a_fit_that_did_not_converge_says_so(monkeypatch):
    monkeypatch.setattr(laplace, "NEWTON_STEPS", 2)
    with pytest.warns(sh.ConvergenceWarning, match="Newton"):
        assert not sh.LatentModel([sh.Field(FIELD, A)], sh.Poisson()).fit(50 * ROWS).converged


def test_separated_data_are_not_called_converged():
    with pytest.warns(sh.ConvergenceWarning, match="give FixedEffects an sd"):
        assert not sh.LatentModel([sh.FixedEffects(X)], sh.Binomial()).fit(X[:, 1] > 0).converged


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (
            lambda: sh.LatentModel([sh.FixedEffects(X), sh.Field(FIELD, A[:5])], sh.Poisson()),
            "equally many rows",
        ),
        (lambda: sh.LatentModel([sh.FixedEffects(X)], sh.Poisson()).fit(ROWS - 0.5), "must have counts"),
        (lambda: sh.LatentModel([sh.FixedEffects(X)], sh.Gamma()).fit(ROWS), "rows 0 .* above 0"),
        (lambda: sh.LatentModel([sh.FixedEffects(X[:, [0, 0]])], sh.Poisson()).fit(ROWS), "collinear"),
        (lambda: sh.Matern(MESH, range=sh.PCRange(1, 0.1), sigma=1).precision(), "not priors, for range"),
        (lambda: sh.Matern(MESH, range=-1, sigma=1), "range must be between"),
    ],
)
def test_bad_input_is_refused(call, message):
    with pytest.raises(sh.InputError, match=message):
        call()
