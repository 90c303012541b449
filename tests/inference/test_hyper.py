import numpy as np
import pytest
from scipy import optimize, stats

from spde_hydro.fields.priors import LogNormal
from spde_hydro.inference.climbing import Evaluation
from spde_hydro.inference.log_posterior import Hyperparameter
from spde_hydro.inference.marginals import mixture_quantiles
from spde_hydro.inference.mode import find_mode, infer
from spde_hydro.inference.tails import Tails

CENTRE, COVARIANCE = (
    np.array([0.5, -1, 0.2]),
    np.array([[0.09, 0.04, 0], [0.04, 0.16, 0.02], [0, 0.02, 0.04]]),
)


def evaluated(values, names, value, slopes):
    """With an information that is far from the true curvature."""
    rows = [list(values).index(name) for name in names]
    return Evaluation(value, np.array(slopes)[rows], 5 * np.eye(len(rows)))


def likelihood(values, names, _):
    theta = np.log(list(values.values()))
    slopes = np.linalg.solve(COVARIANCE, CENTRE - theta)
    return evaluated(values, names, stats.multivariate_normal(CENTRE, COVARIANCE).logpdf(theta), slopes)


@pytest.mark.parametrize(
    ("integration", "derivatives"),
    [("ccd", "information"), ("ccd", "slopes"), ("ccd", "none"), ("grid", "information")],
)
def test_a_conjugate_posterior(integration, derivatives):
    parameters = [Hyperparameter(name, LogNormal(1, 1), 1, 1e-4, 1e4) for name in "abc"]
    found = infer(likelihood, parameters, integration=integration, derivatives=derivatives)
    covariance = np.linalg.inv(np.linalg.inv(COVARIANCE) + np.eye(3))
    mean, theta = covariance @ np.linalg.solve(COVARIANCE, CENTRE), np.log(found.points)
    np.testing.assert_allclose(found.weights @ theta, mean, atol=2e-3)
    np.testing.assert_allclose(np.cov(theta.T, aweights=found.weights, ddof=0), covariance, atol=2e-3)
    np.testing.assert_allclose(np.log(found.upper), mean + 1.96 * np.sqrt(covariance.diagonal()), atol=0.02)
    evidence = stats.multivariate_normal(np.zeros(3), COVARIANCE + np.eye(3)).logpdf(CENTRE)
    assert found.log_marginal_likelihood == pytest.approx(evidence, abs=0.01)


@pytest.mark.parametrize(
    ("means", "sds", "error"), [([0, 1, 6], [1, 0.2, 2], 1e-4), ([0, 0.1, 0.3], [1, 0.9, 1.1], 2e-3)]
)
def test_quantiles_of_a_mixture(means, sds, error):
    """The second is nearly normal, and takes the expansion."""
    weights, means, sds = np.array([0.7, 0.2, 0.1]), np.array(means), np.array(sds)
    expected = optimize.brentq(lambda x: weights @ stats.norm.cdf(x, means, sds) - 0.975, -9, 20)
    assert mixture_quantiles(weights, means[:, None], sds[:, None] ** 2, [0.975])[0, 0] == pytest.approx(
        expected, abs=error
    )


def two_peaks(values, names, _):
    """In a and b, with the higher at log a = 3; c is alike in both."""
    theta = np.log([values[name] for name in "abc"])
    centres = np.array([[0, 0, 1], [3, -1, 1]])
    densities = [1, 500] * np.exp(-5 * ((theta - centres) ** 2).sum(axis=1))
    slopes = 10 * densities @ (centres - theta) / densities.sum()
    return evaluated(values, names, np.log(densities.sum()), slopes)


@pytest.mark.parametrize(("start", "rival", "expected"), [(1, 1.5, 0), (1, 12, 3), (12, 1, 3)])
def test_the_higher_of_two_modes_is_kept(start, rival, expected):
    parameters = [Hyperparameter(n, LogNormal(1, 9), start if n == "a" else 1, 1e-2, 1e2) for n in "abc"]
    mode = find_mode(two_peaks, parameters, rivals=lambda mode: [{"a": rival, "b": 1}])
    assert np.log(mode.values["a"]) == pytest.approx(expected, abs=0.02)


def test_a_saddle_is_reported():
    def saddle(values, names, _):
        a, b = np.log([values["a"], values["b"]])
        return evaluated(values, names, a**2 - b**2, [2 * a, -2 * b])

    parameters = [Hyperparameter(name, LogNormal(1, 9), 1, 1e-2, 1e2) for name in "ab"]
    assert infer(saddle, parameters, integration="mode").unsettled == ("a",)


@pytest.mark.parametrize(("df", "level"), [(2, 0.95), (2.7, 0.5), (5, 0.8), (50, 0.99), (2, 0.999)])
def test_quantiles_of_a_normal_plus_a_t(df, level):
    sds, scales = np.array([0, 1, 3, 1.0]), np.array([2, 1, 0.4, 0])
    found = Tails(scales**2, df).half_width(sds, level)
    np.testing.assert_allclose(
        found[[0, 3]], [2 * stats.t.ppf((1 + level) / 2, df), stats.norm.ppf((1 + level) / 2)], rtol=1e-3
    )
    for x, sd, scale in zip(found[1:3], sds[1:], scales[1:], strict=False):
        tail = stats.norm(0, sd).expect(lambda z, x=x, scale=scale: stats.t.sf((x - z) / scale, df))
        assert tail == pytest.approx((1 - level) / 2, rel=3e-3)


@pytest.mark.parametrize("df", [2.0, 4.0, 20.0])
def test_the_bound_and_its_gap_add_up_to_the_likelihood_of_independent_sites(df):
    residuals, noise, scale = np.array([0.1, -0.7, 2.5, 9.0]), 0.8, 0.6
    tails = Tails(np.full(4, scale**2), 4.0)
    variances = np.array([0.3, 0.4, 0.9, 15.0])
    totals = variances + noise**2
    bound = stats.norm.logpdf(residuals, 0, np.sqrt(totals)).sum() + tails.penalty(variances)
    gap = tails.gaps(variances, residuals / totals, 1 / totals, np.array([df]))[0]

    effects = np.linspace(-40, 40, 80_001)
    joint = stats.t.pdf(effects, df, scale=scale) * stats.norm.pdf(residuals[:, None], effects, noise)
    assert bound + gap == pytest.approx(np.log(np.trapezoid(joint, effects)).sum(), abs=1e-4)
