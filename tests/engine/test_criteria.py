"""Criteria by which models can be compared."""

import numpy as np
import pytest
import shapely
from scipy import stats

import spde_hydro as sh

pytestmark = pytest.mark.filterwarnings("error")
INTERCEPT = sh.FixedEffects({"intercept": 1})


def test_a_table_of_frequencies_has_the_waic_of_its_rows():
    y = np.array([0, 1, 4, 2, 3])
    frequencies = np.array([12, 30, 2, 9, 5])
    model = sh.LatentModel([INTERCEPT], sh.Poisson())
    assert model.fit(y, weights=frequencies).waic == pytest.approx(
        model.fit(y.repeat(frequencies)).waic, abs=0.01
    )


@pytest.mark.parametrize("edge", [0.5, 2])
def test_a_cox_processs_waic_is_near_its_aic_on_any_mesh(edge):
    window = shapely.box(0, 0, 5, 5)
    points = np.random.default_rng(0).uniform(0, 5, (200, 2))
    cox = sh.CoxProcess(sh.Mesh.around([window], max_edge=edge, extension=2), points, window)
    aic = -2 * (200 * np.log(200 / 25) - 200) + 2
    assert sh.LatentModel([INTERCEPT], cox).fit(cox.y).waic == pytest.approx(aic, abs=0.2)


@pytest.mark.parametrize("likelihood", [sh.Gaussian(), sh.Poisson()], ids=repr)
def test_the_marginal_likelihood_has_no_unit_and_rejects_noise(likelihood):
    rng = np.random.default_rng(0)
    noise = rng.normal(size=200)
    y = rng.poisson(4, 200)

    def evidence(**columns):
        design = sh.FixedEffects({"intercept": 1, **columns})
        return sh.LatentModel([design], likelihood).fit(y).log_marginal_likelihood

    assert evidence(x=1e5 * noise + 3e6) == pytest.approx(evidence(x=1e-4 * noise), abs=1e-4)
    assert evidence(x=noise) < evidence()


def test_an_outlier_is_left_out_by_a_refit():
    """With Jeffreys' prior, a new value has Student's t distribution."""
    others = np.random.default_rng(0).normal(size=24)
    model = sh.LatentModel([INTERCEPT], sh.Gaussian(sd=lambda sd: -np.log(sd)))
    left_out = model.fit(np.append(-9, others)).leave_one_out()
    expected = stats.t.logpdf(-9, 23, others.mean(), others.std(ddof=1) * np.sqrt(1 + 1 / 24))
    assert left_out.log_density[0] == pytest.approx(expected, abs=0.1)
    assert np.flatnonzero(left_out.refitted).tolist() == [0]
    assert not left_out.unreliable.any()


def test_a_row_that_alone_informs_a_flat_coefficient_is_flagged():
    design = sh.FixedEffects({"rock": ["tuff"] + ["chalk"] * 29})
    posterior = sh.LatentModel([design], sh.Gaussian(sd=1)).fit(np.sin(np.arange(30)))
    with pytest.warns(sh.DataWarning, match="unreliable"):
        assert np.flatnonzero(posterior.leave_one_out().unreliable).tolist() == [0]
