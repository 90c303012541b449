"""The marginals of hyperparameters and of latent variables, against quadrature."""

import numpy as np
import pytest
from scipy import integrate, special, stats

import spde_hydro as sh
from tests.engine import exact
from tests.engine.exact import INTERCEPT, SD_PRIOR, SDS

pytestmark = pytest.mark.filterwarnings("error")


@pytest.mark.parametrize("kind", exact.KINDS, ids=lambda kind: kind.__name__)
def test_each_hyperparameters_interval_holds_its_share_of_the_exact_posterior(kind):
    case = kind(np.random.default_rng(0))
    masses = case.masses(case.model.fit(case.y).hyperparameters)
    assert all(0.92 < mass < 0.98 for mass in masses.values()), masses


def test_a_hyperparameter_has_the_exact_quantiles_and_density():
    y = np.random.default_rng(0).normal(size=8)
    sd = (
        sh.LatentModel([INTERCEPT], sh.Gaussian(sd=lambda sd: -np.log(sd)))
        .fit(y)
        .hyperparameter("likelihood.sd")
    )
    variance = stats.invgamma(7 / 2, scale=8 * y.var() / 2)
    for level in (0.01, 0.25, 0.5, 0.9, 0.99):
        expected = np.sqrt(variance.ppf(level))
        assert sd.quantile(level) == pytest.approx(expected, rel=0.02)
        assert sd.exceedance(expected) == pytest.approx(1 - level, abs=0.005)
        assert sd.density(expected) == pytest.approx(2 * expected * variance.pdf(expected**2), rel=0.06)


def test_a_large_models_interval_is_exact_too():
    y = np.random.default_rng(0).normal(0, 1.03, 4000)
    model = sh.LatentModel([sh.IID(np.arange(4000), sigma=SD_PRIOR)], sh.Gaussian(sd=1))
    interval = model.fit(y).hyperparameters["iid.sigma"]
    sigmas = np.linspace(0, 0.6, 1201)
    logs = stats.norm.logpdf(y, scale=np.hypot(1, sigmas)[:, None]).sum(axis=1) + np.log(0.05) / 2 * sigmas
    below = np.interp([interval.lower, interval.upper], sigmas, special.softmax(logs).cumsum())
    np.testing.assert_allclose(below, [0.025, 0.975], atol=0.015)


def test_a_second_mode_is_integrated_over_and_reported():
    """The data want an sd near 1, and this prior one near 0.01."""
    rng = np.random.default_rng(1)
    groups = np.arange(48) % 8
    y = rng.normal(0, 1.25, 8)[groups] + rng.normal(size=48)
    effects = sh.IID(groups, sigma=sh.GammaPrecision(1, 5e-5))
    with pytest.warns(sh.ConvergenceWarning, match="two modes"):
        posterior = sh.LatentModel([INTERCEPT, effects], sh.Gaussian(sd=SD_PRIOR)).fit(y)
    log_prior = stats.gamma.logpdf(SDS**-2, 1, scale=1 / 5e-5) - 2 * np.log(SDS)
    logs = exact.with_noise(y, groups[:, None] == groups) + (log_prior - exact.log_prior_of_log(SDS))[:, None]
    share = special.softmax(logs)[SDS > 0.1].sum()
    assert 0.1 < share < 0.9
    assert posterior.hyperparameter("iid.sigma").exceedance(0.1) == pytest.approx(share, abs=0.05)


@pytest.mark.parametrize("total", [0, 1, 3, 12])
def test_the_rate_of_few_counts_has_its_skew(total):
    y = np.append(total, np.zeros(19))
    rate = sh.LatentModel([sh.FixedEffects({"site": 1}, sd=10)], sh.Poisson()).fit(y).predict(response=True)
    eta = np.linspace(-60, 3, 20_001)
    density = np.exp(total * eta - 20 * np.exp(eta) - eta**2 / 200)
    below = integrate.cumulative_trapezoid(density, initial=0)
    tails = np.interp(np.log([rate.lower[0], rate.upper[0]]), eta, below / below[-1])
    np.testing.assert_allclose(tails, [0.025, 0.975], atol=0.006)
    assert rate.mean[0] == pytest.approx(np.average(np.exp(eta), weights=density), rel=0.1)


def test_a_prediction_from_a_vague_prior_alone_gets_a_warning():
    rock = np.repeat(["chalk", "shale", "tuff"], 10)
    y = np.where(rock == "tuff", np.nan, np.arange(30) % 4)
    posterior = sh.LatentModel([sh.FixedEffects({"rock": rock}, sd=30)], sh.Poisson()).fit(y)
    posterior.predict([{"rock": ["chalk", "shale"]}])
    with pytest.warns(sh.DataWarning, match="rows 1 .* vague prior"):
        posterior.predict([{"rock": ["chalk", "tuff"]}])


def test_so_does_a_level_with_no_positive_value_in_a_hurdle():
    rock = np.repeat(["chalk", "shale", "tuff"], 10)
    y = np.where(rock == "tuff", 0, np.arange(30) % 4)
    posterior = sh.Hurdle([sh.FixedEffects({"rock": rock}, sd=30)], sh.Gamma()).fit(y)
    with pytest.warns(sh.DataWarning, match="vague prior"):
        posterior.predict([{"rock": ["tuff"]}])


def binary_groups(count, size):
    rng = np.random.default_rng(1)
    groups = np.repeat(np.arange(count), size)
    y = rng.binomial(1, special.expit(rng.normal(-1, 2, count))[groups])
    return sh.LatentModel([INTERCEPT, sh.IID(groups)], sh.Binomial()).fit(y)


def test_laplaces_bias_is_reported_only_for_small_groups():
    assert binary_groups(30, 30).converged
    with pytest.warns(sh.DataWarning, match="iid.sigma may be too low"):
        binary_groups(300, 2)
