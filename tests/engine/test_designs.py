"""Factors and priors of coefficients, a smooth's knots, and a Cox process's window."""

import numpy as np
import pandas as pd
import pytest
import shapely
from scipy import optimize

import spde_hydro as sh

pytestmark = pytest.mark.filterwarnings("error")
INTERCEPT = sh.FixedEffects({"intercept": 1})
ROCKS = np.array(["tuff", "chalk", "shale"])[np.arange(30) % 3]
Y = np.sin(np.arange(30)) + np.arange(30) % 3


@pytest.mark.parametrize(
    "column, reference",
    [(ROCKS, "chalk"), (pd.Categorical(ROCKS, ["tuff", "granite", "shale", "chalk"]), "tuff")],
)
def test_a_factors_levels_are_compared_with_its_first(column, reference):
    design = sh.FixedEffects({"intercept": 1, "rock": column})
    posterior = sh.LatentModel([design], sh.Gaussian(sd=1)).fit(Y)
    means = pd.Series(Y).groupby(ROCKS).mean()
    expected = {f"rock[{rock}]": mean - means[reference] for rock, mean in means.drop(reference).items()}
    coefficients = {name: row.mean for name, row in posterior.summary().coefficients.items()}
    assert coefficients == pytest.approx(expected | {"intercept": means[reference]})
    assert posterior.predict([{"rock": ["shale"], "intercept": 1}]).mean == pytest.approx([means["shale"]])
    with pytest.raises(sh.InputError, match="granite is not among"):
        posterior.predict([{"rock": ["granite"], "intercept": 1}])


def test_each_coefficient_has_its_prior():
    columns = {"intercept": np.ones(30), "x": np.arange(30.0), "z": np.cos(np.arange(30))}
    design = sh.FixedEffects(columns, sd={"x": 0.01, "z": 2}, mean={"x": 0.1})
    effects = sh.LatentModel([design], sh.Gaussian(sd=1)).fit(Y).effects("fixed")
    matrix = np.column_stack(list(columns.values()))
    covariance = np.linalg.inv(matrix.T @ matrix + np.diag([0, 1e4, 0.25]))
    np.testing.assert_allclose(effects.mean, covariance @ (matrix.T @ Y + [0, 1e3, 0]))
    np.testing.assert_allclose(effects.sd**2, covariance.diagonal())


def test_a_smooth_follows_a_skewed_covariate_whatever_is_to_be_predicted():
    rng = np.random.default_rng(3)
    area = rng.lognormal(4, 1.3, 500)
    truth = np.tanh(np.log(area) - 3.5)
    y = truth + rng.normal(0, 0.2, 500)
    alone = sh.LatentModel([INTERCEPT, sh.Smooth(area)], sh.Gaussian()).fit(y).predictor.mean
    assert np.std(alone - truth) < 0.05
    with_far_rows = sh.LatentModel([INTERCEPT, sh.Smooth(np.append(area, [1e5] * 300))], sh.Gaussian())
    beside = with_far_rows.fit(np.append(y, [np.nan] * 300)).predictor.mean
    np.testing.assert_allclose(beside[:500], alone, atol=1e-3)


def test_a_smooth_says_when_it_has_too_few_knots():
    x = np.linspace(0, 1, 400)
    y = np.sin(25 * x) + np.random.default_rng(0).normal(0, 0.1, 400)
    with pytest.warns(sh.DataWarning, match="too few knots"):
        sh.LatentModel([INTERCEPT, sh.Smooth(x)], sh.Gaussian()).fit(y)
    assert sh.LatentModel([INTERCEPT, sh.Smooth(x, size=30)], sh.Gaussian()).fit(y).converged


def test_a_cox_process_integrates_over_a_strip_far_narrower_than_its_mesh():
    rng = np.random.default_rng(0)
    points = np.column_stack([rng.uniform(0, 10, 500), 0.05 * rng.beta(1, 1.5, 500)])
    mesh = sh.Mesh.around([shapely.box(0, -3, 10, 3)], max_edge=2, extension=2)
    cox = sh.CoxProcess(mesh, points, shapely.box(0, 0, 10, 0.05))
    design = sh.FixedEffects({"intercept": 1, "distance": cox.locations[:, 1]})
    effects = sh.LatentModel([design], cox).fit(cox.y).effects("fixed")
    slope = optimize.brentq(lambda b: 0.05 / -np.expm1(-0.05 * b) - 1 / b - points[:, 1].mean(), -200, -1)
    assert cox.areas.sum() == pytest.approx(0.5)
    assert effects.mean[1] == pytest.approx(slope, abs=0.25 * effects.sd[1])
