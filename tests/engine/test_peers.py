"""Against mgcv and TMB. peers.R makes the same data, and prints their figures."""

import numpy as np
import pytest
from scipy.special import ndtri

import spde_hydro as sh
from spde_hydro.engine.hyperparameters import LatentHyperparameters
from spde_hydro.engine.observed import ObservedModel

ROWS, ONE = np.arange(200), {"intercept": 1}
X, NOISE = ROWS * 0.618034 % 1, ndtri((ROWS * 0.414214 + 0.3) % 1)
COUNTS = np.floor(np.exp(1 + np.sin(ROWS // 10) + 0.5 * NOISE))


def test_a_smooth_is_mgcvs_by_reml():
    def flat(sd):
        return -np.log(sd)

    smooth = sh.Smooth(X, sigma=flat, knots=np.linspace(X.min(), X.max(), 8))
    model = sh.LatentModel([sh.FixedEffects(ONE), smooth], sh.Gaussian(flat))
    found = model.fit(np.sin(6 * X) + 0.3 * NOISE, integration="mode").predict([ONE, [0.1, 0.5, 0.9]])
    np.testing.assert_allclose(found.mean, [0.5116742, 0.1273441, -0.7498966], atol=2e-4)
    np.testing.assert_allclose(found.sd, [0.05371490, 0.04862418, 0.05349502], rtol=2e-3)


def test_the_tweedie_density_is_mgcvs():
    found = sh.Tweedie().log_density(COUNTS * np.exp(0.2 * NOISE), np.log(3), {"power": 1.4, "dispersion": 2})
    assert found[0].sum() == pytest.approx(-528.7464304, abs=1e-6)


def test_the_laplace_approximation_and_its_gradient_are_tmbs():
    series = sh.AR1(ROWS // 10, sigma=sh.LogNormal(np.exp(-0.3), 1), correlation=sh.Normal(0.5, 1))
    model = sh.LatentModel([sh.FixedEffects(ONE), series], sh.NegativeBinomial(sh.LogNormal(np.exp(1.5), 1)))
    hyperparameters = LatentHyperparameters.of(ObservedModel.of(model, COUNTS, None, "auto"))
    medians = {own.name: own.prior.median for own in hyperparameters.free}
    value, slopes, _ = hyperparameters.likelihood(medians, list(medians))
    np.testing.assert_allclose([value, *slopes], [-409.0380307, 4.0005955, -0.0581629, 6.3812614], atol=1e-5)
