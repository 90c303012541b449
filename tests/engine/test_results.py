"""What a posterior gives, and the inputs that must not change it."""

import warnings
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import shapely
from scipy import special, stats

import spde_hydro as sh
from tests.engine.test_latent import Exponential

RNG = np.random.default_rng(0)
POINTS, X, INDEX = RNG.random((120, 2)), RNG.normal(size=120), np.arange(120) % 6
MESH = sh.Mesh.around(POINTS, max_edge=0.2, extension=0.3)
A, MATERN = (
    MESH.point_projector(POINTS),
    sh.Matern(MESH, range=sh.PCRange(0.1, 0.1), sigma=sh.PCSigma(2, 0.1)),
)
ETA = 1 + 0.4 * X + A @ sh.Matern(MESH, range=0.5, sigma=0.7).draws()[0]
COUNTS, LEVELS = RNG.poisson(np.exp(ETA)), ETA + RNG.normal(0, 0.3, 120)
TABLE = pd.DataFrame({"intercept": 1.0, "x": X})


def fit(y=COUNTS, likelihood=None, design=TABLE, **options):
    return sh.LatentModel(
        [sh.FixedEffects(design), sh.Field(MATERN, A)], likelihood or sh.Poisson(), **options
    ).fit(y)


@pytest.fixture(scope="module")
def posterior():
    return fit()


@pytest.mark.parametrize("link", ["log", "logit"])
def test_the_response_scale_agrees_with_draws(posterior, link):
    own = posterior if link == "log" else fit(COUNTS.clip(max=6), sh.Binomial(6))
    found, draws = own.predict(response=True), (np.exp if link == "log" else special.expit)(own.draws(40_000))
    np.testing.assert_allclose(found[:2], [draws.mean(axis=0), draws.std(axis=0)], rtol=0.03)
    np.testing.assert_allclose(found.quantile([0.1, 0.7]), np.quantile(draws, [0.1, 0.7], axis=0), rtol=0.02)
    np.testing.assert_allclose(found.exceedance(found.quantile(0.2)), 0.8, atol=0.003)
    np.testing.assert_allclose(found.exceedance(-1), 1)
    areas = np.eye(6)[INDEX].T * 2
    totals, sums = own.total(areas, [TABLE[["x", "intercept"]], A], count=10_000), draws @ areas.T
    np.testing.assert_allclose(totals[:2], [sums.mean(axis=0), sums.std(axis=0)], rtol=0.04)


def test_a_total_that_a_few_draws_decide_says_so(posterior):
    with pytest.warns(sh.ConvergenceWarning, match="use its quantiles"):
        posterior.total(1, [{"intercept": 1, "x": [100]}, A[:1]])


def test_pit_values_are_those_of_refits():
    model = sh.LatentModel(
        [sh.FixedEffects(TABLE), sh.Field(sh.Matern(MESH, range=0.5, sigma=1), A)], sh.Gaussian(0.1)
    )
    found = model.fit(LEVELS).pit()
    for row in range(5):
        others = model.fit(np.where(np.arange(120) == row, np.nan, LEVELS)).predictor
        law = stats.norm(others.mean[row], np.hypot(others.sd[row], 0.1))
        assert found[row] == pytest.approx(law.cdf(LEVELS[row]), abs=1e-4)


def test_the_summary_and_arviz_agree(posterior):
    summary = posterior.summary()
    lines = {line.split()[0]: line.split()[1:] for line in str(summary).splitlines() if line}
    assert float(lines["x"][0]) == pytest.approx(posterior.effects("fixed").mean[1], rel=1e-3)
    with warnings.catch_warnings(action="ignore"):
        table = pytest.importorskip("arviz").summary(posterior.sample(4000), kind="stats", round_to="none")
    for name, row in {"fixed[1]": summary.coefficients["x"], **summary.hyperparameters}.items():
        assert table.loc[name, ["mean", "sd"]].tolist() == pytest.approx(row[:2], rel=0.06)


def test_masked_values_are_missing_and_never_data(posterior):
    hidden = np.arange(120) % 5 == 0
    masked = np.ma.array(np.where(hidden, 9999, COUNTS), mask=hidden)
    np.testing.assert_array_equal(fit(masked).predictor, fit(np.where(hidden, np.nan, COUNTS)).predictor)
    for call in (
        lambda: fit(design=masked),
        lambda: fit(design={"a": masked}),
        lambda: fit(offset=masked),
        lambda: fit(likelihood=sh.Poisson(masked + 1)),
        lambda: posterior.total(masked),
        lambda: sh.LatentModel([sh.IID(masked)], sh.Poisson()),
        lambda: sh.LatentModel([sh.Smooth(masked)], sh.Poisson()),
        lambda: MESH.point_projector(np.ma.array(POINTS, mask=np.c_[hidden, hidden])),
    ):
        with pytest.raises(sh.InputError, match=r"0, 5, 10|finite"):
            call()


@pytest.mark.parametrize(("y", "likelihood"), [(COUNTS, sh.Poisson()), (LEVELS, sh.Gaussian())])
def test_no_origin_or_scale_of_a_covariate_matters(y, likelihood):
    east, north = (20 * POINTS + [450_000, 6_800_000]).T
    first = fit(y, likelihood, np.c_[np.ones(120), POINTS, X])
    components = [
        sh.FixedEffects({"a": 1}),
        sh.FixedEffects(np.c_[east, north, 1e-12 * X]),
        sh.Field(MATERN, A),
    ]
    second = sh.LatentModel(components, likelihood).fit(y)
    np.testing.assert_allclose(*(list(own.hyperparameters.values()) for own in (first, second)), rtol=1e-3)
    np.testing.assert_allclose(first.predictor, second.predictor, atol=1e-4)
    np.testing.assert_allclose(
        first.effects("fixed").sd[1:], second.effects("fixed2").sd * [20, 20, 1e-12], rtol=1e-3
    )


def test_a_prior_on_raw_coordinates_is_kept_exactly():
    design = np.c_[np.ones(120), 1000 + X]
    found = sh.LatentModel([sh.FixedEffects(design, sd=30)], sh.Gaussian(1)).fit(LEVELS)
    covariance = np.linalg.inv(design.T @ design + np.eye(2) / 900)
    np.testing.assert_allclose(found.effects("fixed").mean, covariance @ design.T @ LEVELS, rtol=1e-6)
    logdet = np.linalg.slogdet(covariance / 900)[1] - 120 * np.log(2 * np.pi)
    misfit = LEVELS @ (LEVELS - design @ covariance @ design.T @ LEVELS)
    assert found.log_marginal_likelihood == pytest.approx((logdet - misfit) / 2, abs=1e-4)


def test_new_rows_keep_the_offset_or_say_that_they_lack_it():
    constant, varying = fit(offset=2), fit(offset=X)
    with warnings.catch_warnings(action="error"):
        np.testing.assert_allclose(constant.predict([TABLE, A]), constant.predictor)
        np.testing.assert_allclose(varying.predict([TABLE, A], offset=0).mean, varying.predictor.mean - X)
    for call in (varying.predict, lambda rows: varying.draws(2, rows), lambda rows: varying.total(1, rows)):
        with pytest.warns(sh.DataWarning, match="offset is left out"):
            call([TABLE, A])


@pytest.mark.parametrize(
    ("y", "likelihood", "culprit"),
    [(X > 0.3, sh.Binomial(), r"fixed\[x\]"), (COUNTS * (INDEX > 0), sh.Poisson(), r"as fixed\[dry\] run")],
)
def test_separation_names_its_coefficients(y, likelihood, culprit):
    with (
        warnings.catch_warnings(action="ignore"),
        pytest.warns(sh.ConvergenceWarning, match=f"separation.*{culprit}"),
    ):
        assert not fit(y, likelihood, TABLE.assign(dry=INDEX == 0)).converged


def everything():
    """A posterior with most kinds of argument, and new rows for it."""
    dates, cells = np.datetime64("2001-01") + INDEX, shapely.box(range(6), 0, range(1, 7), 1)
    field = sh.Field(sh.Matern(MESH, range=0.5, sigma=lambda sd: -sd), A, replicate=2010 + INDEX % 2)
    components = [
        sh.FixedEffects(TABLE),
        sh.VaryingSlope(field, X),
        sh.AR1(pd.Series(dates), sigma=0.2, correlation=0.5),
        sh.BYM2(cells, INDEX, mixing=0.5),
        sh.IID(pd.Series(list("abcdef") * 20), sigma=0.1),
        sh.Smooth(POINTS[:, 0], sigma=1),
    ]
    rows = [TABLE, ((A, 2011 - INDEX % 2), X), dates, INDEX[::-1], ["a"] * 120, X]
    return sh.LatentModel(components, sh.Censored(sh.Poisson(), above=X > 1), offset=1), rows


def test_a_stored_posterior_predicts_as_it_did(tmp_path):
    model, rows = everything()
    sh.save_posterior(posterior := model.fit(COUNTS, weights=1 + INDEX % 2), tmp_path / "a.zip")
    loaded = sh.load_posterior(tmp_path / "a.zip")
    np.testing.assert_allclose(loaded.predict(rows), posterior.predict(rows), atol=1e-5)
    assert loaded.hyperparameters == posterior.hyperparameters and loaded.waic == pytest.approx(
        posterior.waic
    )
    sh.save_posterior(
        hurdle := sh.Hurdle([sh.FixedEffects(TABLE)], sh.Poisson()).fit(COUNTS), tmp_path / "b.zip"
    )
    np.testing.assert_allclose(sh.load_posterior(tmp_path / "b.zip").total(1), hurdle.total(1), rtol=1e-5)


def test_format_1_still_opens():
    """The file is never made again."""
    loaded = sh.load_posterior(Path(__file__).parent / "posterior-1.zip")
    expected = [[0.4684, -0.2741, 0.6382], [0.3228, 0.8481, 0.3393]]
    np.testing.assert_allclose(np.array(loaded.predictor)[:2, :3], expected, atol=1e-3)


def test_a_users_code_is_given_again_and_checked(tmp_path):
    model, other = (sh.LatentModel([sh.FixedEffects(own)], Exponential()) for own in (TABLE, TABLE**2))
    sh.save_posterior(posterior := model.fit(np.exp(LEVELS)), path := tmp_path / "a.zip")
    np.testing.assert_allclose(sh.load_posterior(path, model).predictor, posterior.predictor, atol=1e-5)
    (tmp_path / "cut.zip").write_bytes(path.read_bytes()[:-40])
    for arguments, message in [
        ((path,), "your own Exponential"),
        ((path, other), "another model"),
        ((tmp_path / "cut.zip",), "cannot read"),
    ]:
        with pytest.raises(sh.InputError, match=message):
            sh.load_posterior(*arguments)


def test_the_response_is_true_or_false():
    posterior = sh.LatentModel([sh.FixedEffects({"a": 1})], sh.Binomial(np.uint8(255))).fit([50, 52])
    assert posterior.predict(response=np.True_).mean == pytest.approx(0.2, abs=0.002)
    assert posterior.predict(response=np.False_).mean == pytest.approx(np.log(0.25), abs=0.01)
    with pytest.raises(sh.InputError, match="True or False"):
        posterior.predict(response="link")


def test_a_posterior_without_a_mode_is_not_stored(tmp_path):
    with pytest.warns(sh.ConvergenceWarning, match="separation"):
        posterior = sh.LatentModel([sh.FixedEffects({"a": 1})], sh.Poisson()).fit([0, 0, 0])
    with pytest.raises(sh.InputError, match="no mode"):
        sh.save_posterior(posterior, tmp_path / "a.zip")
