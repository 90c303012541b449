import numpy as np
import pytest
from scipy import optimize, stats

from spde_hydro.fields.priors import LogNormal
from spde_hydro.inference.hyper import Hyperparameter, infer
from spde_hydro.inference.mixture import mixture_quantile

CENTRE, COVARIANCE = (
    np.array([0.5, -1, 0.2]),
    np.array([[0.09, 0.04, 0], [0.04, 0.16, 0.02], [0, 0.02, 0.04]]),
)


def likelihood(values, gradient):
    theta = np.log(list(values.values()))
    slopes = np.linalg.solve(COVARIANCE, CENTRE - theta)
    return stats.multivariate_normal(CENTRE, COVARIANCE).logpdf(theta), dict(zip(values, slopes, strict=True))


@pytest.mark.parametrize(("integration", "analytic"), [("ccd", True), ("ccd", False), ("grid", True)])
def test_a_conjugate_posterior(integration, analytic):
    parameters = [Hyperparameter(name, LogNormal(1, 1), 1, 1e-4, 1e4) for name in "abc"]
    found = infer(likelihood, parameters, integration=integration, analytic=analytic)
    covariance = np.linalg.inv(np.linalg.inv(COVARIANCE) + np.eye(3))
    mean, theta = covariance @ np.linalg.solve(COVARIANCE, CENTRE), np.log(found.points)
    np.testing.assert_allclose(found.weights @ theta, mean, atol=2e-3)
    np.testing.assert_allclose(np.cov(theta.T, aweights=found.weights, ddof=0), covariance, atol=2e-3)
    np.testing.assert_allclose(np.log(found.upper), mean + 1.96 * np.sqrt(covariance.diagonal()), atol=0.02)
    evidence = stats.multivariate_normal(np.zeros(3), COVARIANCE + np.eye(3)).logpdf(CENTRE)
    assert found.log_marginal_likelihood == pytest.approx(evidence, abs=0.01)


def test_quantiles_of_a_mixture():
    weights, means, sds = np.array([0.7, 0.2, 0.1]), np.array([0.0, 1, 6]), np.array([1, 0.2, 2])
    expected = optimize.brentq(lambda x: weights @ stats.norm.cdf(x, means, sds) - 0.975, -9, 20)
    assert mixture_quantile(weights, means, sds**2, 0.975) == pytest.approx(expected, abs=1e-4)
