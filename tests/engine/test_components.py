"""Each component against its covariance, written out densely."""

from types import SimpleNamespace

import numpy as np
import pandas as pd
import pytest
import shapely
from scipy import interpolate, linalg, stats

import spde_hydro as sh

RNG = np.random.default_rng(0)
N, ONE = 40, {"intercept": 1}
Y, X, POINTS, INDEX = RNG.normal(size=N), RNG.normal(size=N), RNG.random((N, 2)), np.arange(N) % 8
MESH = sh.Mesh.around(POINTS, max_edge=0.3, extension=0.3)
A, MATERN = MESH.point_projector(POINTS), sh.Matern(MESH, range=0.5, sigma=1.2)
SPACE = A @ np.linalg.inv(MATERN.precision().toarray()) @ A.T
YEARS = np.array([2003, 2004, 2005, 2007, 2009, 2010, 2014, 2015])[INDEX]
# A chain of five, a pair, and an island.
LISTS = [[1], [0, 2], [1, 3], [2, 4], [3], [6], [5], []]
POLYGONS = shapely.box(left := np.array([0, 1, 2, 3, 4, 6, 7, 9]), 0, left + 1 - 1e-7, 1)
ADJACENCY = np.array([np.isin(range(8), own) for own in LISTS], float)


def walk(size, order, cyclic=False, scale=True):
    each = np.eye(size)
    steps = np.linalg.matrix_power(each - np.roll(each, 1, 0), order) if cyclic else np.diff(each, order, 0)
    found = np.linalg.pinv(steps.T @ steps, hermitian=True, rtol=1e-10)
    return found / stats.gmean(found.diagonal()) if scale else found


def rows(covariance, index=INDEX):
    return covariance[np.ix_(index, index)]


def parts(island, scale=True):
    return rows(linalg.block_diag(walk(5, 1, scale=scale), walk(2, 1, scale=scale), island))


def spline(x, size=8):
    """The covariance that the penalty gives, which is defined up to a straight line."""
    knots = x.min() + np.ptp(x) * (np.arange(size + 4) - 3) / (size - 3)
    bends = np.linalg.pinv(np.diff(np.eye(size), 2, 0))
    at, even = (interpolate.BSpline(knots, bends, 3)(own) for own in (x, np.linspace(x.min(), x.max(), 201)))
    return at @ at.T / np.polyfit(np.linspace(0, 1, 201), even, 1, full=True)[1].sum() * 201


def users(precision, constraints=None):
    return SimpleNamespace(
        projector=np.eye(8)[INDEX],
        constraints=constraints,
        parameters=lambda: {"sd": 2},
        precision=lambda values: precision / values["sd"] ** 2,
    )


LAGS, FACTORS = abs(YEARS[:, None] - YEARS), np.where(X > 0, -0.7, 1)
CHAIN = np.diff(np.eye(8), 1, 0)
LINKED = np.diag([1.0] * 7 + [0])
CASES = {
    "walk": (sh.RandomWalk(YEARS, sigma=2), 4 * rows(walk(13, 1), YEARS - 2003), None),
    "unscaled walk": (sh.RandomWalk(INDEX, sigma=2, scale=False), 4 * rows(walk(8, 1, scale=False)), None),
    "second order": (sh.RandomWalk(YEARS, order=2, sigma=2), 4 * rows(walk(13, 2), YEARS - 2003), YEARS),
    "uneven walk": (
        sh.RandomWalk(X, sigma=2, scale=False),
        4 * (np.minimum.outer(X, X) - X.min()),
        None,
    ),
    "cyclic": (sh.RandomWalk(INDEX / 3, sigma=2, cyclic=True), 4 * rows(walk(8, 1, True)), None),
    "months": (
        sh.RandomWalk(YEARS, order=2, sigma=2, cyclic=12),
        4 * rows(walk(12, 2, True), YEARS % 12),
        None,
    ),
    "ar1": (sh.AR1(YEARS, sigma=2, correlation=-0.6), 4 * (-0.6) ** LAGS, None),
    "ar1 of month ends": (
        sh.AR1(pd.date_range("2001", periods=13, freq="ME")[YEARS - 2003], sigma=2, correlation=0.6),
        4 * 0.6**LAGS,
        None,
    ),
    "smooth": (
        sh.Smooth(5e6 + 3 * X, knots=5e6 + 3 * np.linspace(X.min(), X.max(), 6), sigma=2),
        4 * spline(X),
        X,
    ),
    "besag of polygons": (sh.Besag(POLYGONS, INDEX, sigma=2), 4 * parts(1), None),
    "besag of a matrix": (
        sh.Besag(ADJACENCY, INDEX, sigma=2, scale=False, islands="zero"),
        4 * parts(0, False),
        None,
    ),
    "bym2": (
        sh.BYM2(LISTS, INDEX, sigma=2, mixing=0.7),
        4 * (0.7 * parts(0) + rows(np.eye(8) - 0.7 * LINKED)),
        None,
    ),
    "labels": (sh.IID([f"plot {k}" for k in INDEX], sigma=2), 4 * rows(np.eye(8)), None),
    "years": (sh.Field(MATERN, A, replicate=YEARS, correlation=0.6), SPACE * 0.6**LAGS, None),
    "named copies": (sh.Field(MATERN, A, replicate=YEARS.astype(str)), SPACE * (LAGS == 0), None),
    "slope": (sh.VaryingSlope(sh.Field(MATERN, A), X), SPACE * np.outer(X, X), None),
    "shared": (sh.Shared(sh.Field(MATERN, A), X > 0, factor=-0.7), SPACE * np.outer(FACTORS, FACTORS), None),
    "a user's": (
        users(np.eye(8) + CHAIN.T @ CHAIN),
        4 * rows(np.linalg.inv(np.eye(8) + CHAIN.T @ CHAIN)),
        None,
    ),
    "a user's intrinsic": (users(CHAIN.T @ CHAIN, np.ones(8)), 4 * rows(walk(8, 1, scale=False)), None),
}


@pytest.mark.parametrize("name", CASES)
def test_a_gaussian_model_is_universal_kriging(name):
    component, prior, slope = CASES[name]
    posterior = sh.LatentModel([sh.FixedEffects(ONE), component], sh.Gaussian(0.5)).fit(Y)
    flat = np.ones((N, 1)) if slope is None else np.c_[np.ones(N), slope - slope.mean()]
    contrasts = linalg.null_space(flat.T)
    covariance = contrasts.T @ (prior + 0.25 * np.eye(N)) @ contrasts
    residuals = 0.25 * contrasts @ np.linalg.solve(covariance, contrasts.T)
    np.testing.assert_allclose(posterior.predictor.mean, Y - residuals @ Y, atol=1e-7)
    np.testing.assert_allclose(posterior.predictor.sd**2, 0.25 * (1 - residuals.diagonal()), atol=1e-7)
    np.testing.assert_allclose(np.cov(posterior.draws(10_000).T), 0.25 * (np.eye(N) - residuals), atol=0.015)
    volume = np.log(N) / 2 if slope is None else np.log(N * np.sqrt(2 * np.pi) * Y.std())
    evidence = stats.multivariate_normal(cov=covariance).logpdf(contrasts.T @ Y) - volume
    assert posterior.log_marginal_likelihood == pytest.approx(evidence, abs=1e-6)


def test_an_uneven_second_order_walk_is_near_an_integrated_wiener_process():
    times = np.cumsum(np.random.default_rng(1).uniform(0.5, 1.5, N))
    y, near, far = np.sin(times / 4) + 0.3 * Y, np.minimum.outer(times, times), np.maximum.outer(times, times)
    component = sh.RandomWalk(times, order=2, sigma=0.05, scale=False)
    found = sh.LatentModel([sh.FixedEffects(ONE), component], sh.Gaussian(0.3)).fit(y).predictor.mean
    prior = 0.05**2 * near**2 * (3 * far - near) / 6 + 1e4 * (1 + np.outer(times, times))
    np.testing.assert_allclose(found, prior @ np.linalg.solve(prior + 0.09 * np.eye(N), y), atol=0.005)


def test_years_make_one_copy_each_and_new_ones_are_listed():
    years = 2010 + INDEX % 3
    posterior = sh.LatentModel([sh.Field(MATERN, A, replicate=years)], sh.Gaussian(0.5)).fit(Y)
    assert len(posterior.effects("field").mean) == 3 * len(MESH.nodes)
    with pytest.raises(sh.InputError, match=r"2013 is not among .*`replicates`"):
        posterior.predict([(A, years + 1)])
    field = sh.Field(MATERN, A, replicate=years, replicates=range(2010, 2015), correlation=0.6)
    ahead = sh.LatentModel([field], sh.Gaussian(0.5)).fit(Y).predict
    np.testing.assert_allclose(ahead([(A, [2014] * N)]).mean, 0.36 * ahead([(A, [2012] * N)]).mean)


def test_a_smooth_goes_on_straight():
    posterior = sh.LatentModel([sh.FixedEffects(ONE), sh.Smooth(X)], sh.Gaussian()).fit(X**2 + 0.1 * Y)
    beyond = posterior.predict([ONE, X.max() + np.array([-1e-4, 0, 1, 2])]).mean
    np.testing.assert_allclose(np.diff(beyond) / [1e-4, 1, 1], beyond[3] - beyond[2], rtol=1e-3)
    assert posterior.predict([None, X]).mean.mean() == pytest.approx(0, abs=1e-9)


def test_a_shared_factor_is_recovered():
    rng = np.random.default_rng(3)
    points, is_count = rng.random((600, 2)), np.arange(600) % 2 == 1
    projector = MESH.point_projector(points)
    field = projector @ MATERN.draws(seed=1)[0]
    y = np.where(is_count, rng.poisson(np.exp(2 - 0.5 * field)), field + rng.normal(0, 0.2, 600))
    components = [sh.FixedEffects({"counts": is_count}), sh.Shared(sh.Field(MATERN, projector), is_count)]
    likelihood = sh.ByRows(
        {"level": sh.Gaussian(), "count": sh.Poisson()}, np.where(is_count, "count", "level")
    )
    posterior = sh.LatentModel(components, likelihood).fit(y)
    for name, truth in {"shared.factor": -0.5, "likelihood.level.sd": 0.2}.items():
        mode, lower, upper = posterior.hyperparameters[name]
        assert abs(mode - truth) < 0.75 * (upper - lower) < 0.15
    counts = posterior.predict([np.ones(300), (projector[is_count], np.ones(300))], response="count")
    np.testing.assert_allclose(counts, np.array(posterior.predict(response=True))[:, is_count])
    np.testing.assert_allclose(
        posterior.draws(2000, response=True).mean(axis=0)[is_count], counts.mean, rtol=0.02
    )


@pytest.mark.parametrize(
    ("component", "message"),
    [
        (sh.Besag([[1], [0, 2], []]), "not symmetric: it links 1 to 2"),
        (sh.Besag({"a": ["b"], "b": ["a", "c"]}), "neighbours c are no regions"),
        (sh.Besag([[2], [1]]), "count from 0"),
        (sh.BYM2(np.triu(ADJACENCY)), "not symmetric: it links 0 to 1, 1 to 2"),
        (sh.Besag(LISTS), "equally many rows, but fixed has 40, besag has 8"),
        (sh.Besag(LISTS, INDEX + 1), "region 8 is not among"),
        (sh.RandomWalk(np.c_[X, X]), "a label for each row"),
        (sh.RandomWalk(np.r_[X[1:], X[1] + 1e-7], order=2), "use a Smooth"),
        (sh.AR1(X), "whole steps"),
        (sh.Field(MATERN, A, replicate=["May", "June"] * 20, correlation=0.5), "no order in time"),
        (sh.IID(["a", None] * 20), "missing in rows 1, 3"),
        (sh.Smooth(X), r"fixed\[x\], smooth\[slope\] are collinear"),
        (
            sh.FixedEffects({"twice": 2 * X + 5}),
            r"fixed\[intercept\], fixed\[x\], fixed2\[twice\] are collinear",
        ),
        (sh.FixedEffects({"none": 0 * X}), r"no observed row depends on fixed2\[none\]"),
        (sh.VaryingSlope(sh.IID(INDEX), X[1:]), "each of the 40 rows"),
        (users(CHAIN.T @ CHAIN - 1e-9 * np.eye(8)), "not positive definite"),
        (users(np.triu(np.ones((8, 8)))), "not symmetric"),
        (users(np.eye(7)), "8 by 8"),
        (MATERN, "Matern is no component"),
    ],
)
def test_a_wrong_component_is_refused_by_its_cause(component, message):
    with pytest.raises(sh.InputError, match=message):
        sh.LatentModel([sh.FixedEffects({"intercept": 1, "x": X}), component], sh.Gaussian()).fit(Y)


@pytest.mark.parametrize(
    ("times", "steps"),
    [
        (2000 + 5 * np.arange(N), 5),
        (pd.date_range("2000", periods=N, freq="W"), 1),
        (pd.date_range("2000", periods=N, freq="YS-OCT"), 1),
        (pd.date_range("2000", periods=N, freq="MS") + pd.Timedelta(days=14), 1),
        (pd.date_range("2000-03-10 09:00", periods=N, tz="Europe/Oslo"), 1),
        (pd.period_range("2000", periods=N, freq="Q"), 1),
        (pd.to_timedelta(6 * np.arange(N), "h"), 1),
    ],
)
def test_a_correlation_is_found_at_any_step(times, steps):
    def correlation(times):
        model = sh.LatentModel([sh.AR1(times, sigma=1)], sh.Gaussian(sd=0.2))
        return model.fit(np.sin(np.arange(N) / 2), integration="mode").hyperparameters["ar1.correlation"].mode

    assert correlation(times) ** steps == pytest.approx(correlation(np.arange(N)), abs=0.01 * steps)


def test_dates_are_no_numbers():
    dates = pd.date_range("2000", periods=N, freq="MS")
    for kind in (lambda x: sh.RandomWalk(x, cyclic=12), sh.Smooth, lambda x: sh.FixedEffects({"date": x})):
        with pytest.raises(sh.InputError, match="not dates"):
            sh.LatentModel([kind(dates)], sh.Gaussian()).fit(Y)
