"""The days' likelihood and kriging, against dense algebra on each day's known gauges."""

from dataclasses import replace

import numpy as np
import pytest
from scipy.stats import multivariate_normal

from spde_hydro.models.daily.kriging import ShapeKriging
from spde_hydro.models.daily.likelihood import Days
from spde_hydro.models.daily.shapes import shape_tiles
from spde_hydro.models.series.flows import EXCEEDED, duration_curves
from spde_hydro.models.spde.space import Regions


@pytest.fixture(scope="module")
def ragged(daily_fit):
    """Twelve days, from complete to nearly empty, and the fitted point."""
    (land,) = shape_tiles(daily_fit.hydrographs, daily_fit.annual.gauges, daily_fit.state.shapes).lands
    shapes = land.problem.records.values[:, :12].copy()
    is_missing = np.random.default_rng(0).random(shapes.shape) < np.linspace(0, 0.85, 12)
    is_missing[:2] = False
    shapes[is_missing] = np.nan
    return replace(land.problem, records=land.problem.records._replace(values=shapes)), land.design.points[0]


def test_the_likelihood_and_its_slopes(ragged):
    problem, point = ragged
    days = Days.of(problem)
    covariance = problem.prior.covariance(point, days.pairs, False) + np.diag(
        ShapeKriging.of(problem, point).noise
    )
    dense = 0
    for day in days.shapes.T:
        known = np.isfinite(day)
        dense += multivariate_normal(cov=covariance[np.ix_(known, known)]).logpdf(day[known])
        dense += known.sum() * np.log(2 * np.pi) / 2
    evaluation = days.likelihood(point, list(point))
    assert evaluation.value == pytest.approx(dense, rel=1e-6)
    for name, slope in zip(point, evaluation.slopes, strict=True):
        up, down = (days.likelihood(point | {name: point[name] * np.exp(h)}, ()).value for h in (1e-4, -1e-4))
        assert slope == pytest.approx((up - down) / 2e-4, rel=1e-3, abs=1e-3), name


def test_each_gauge_is_left_out_of_each_day(ragged):
    kriging = ShapeKriging.of(*ragged)
    left_out = kriging.survey().left_out
    covariance = kriging.covariance + np.diag(kriging.noise)
    for gauge, day in np.ndindex(kriging.shapes.shape):
        others = np.setdiff1d(np.flatnonzero(np.isfinite(kriging.shapes[:, day])), gauge)
        weights = np.linalg.solve(covariance[np.ix_(others, others)], covariance[others, gauge])
        variance = (
            kriging.covariance[gauge, gauge]
            + kriging.usual_noise[gauge]
            - weights @ covariance[others, gauge]
        )
        assert left_out.mean[gauge, day] == pytest.approx(weights @ kriging.shapes[others, day], abs=1e-7)
        assert left_out.variance[gauge, day] == pytest.approx(variance, abs=1e-7)


def test_a_gauged_polygon_gets_its_own_shape(ragged, hydrographs):
    problem, point = ragged
    kriging = ShapeKriging.of(problem, point)
    cross = kriging.cross(Regions.of(hydrographs.catchments.polygons), problem.records.covariates)
    shapes = kriging.at(cross.pairs(), kriging.survey().curves)
    known = np.isfinite(kriging.shapes)
    np.testing.assert_allclose(shapes.mean[known], kriging.shapes[known], atol=1e-6)
    assert shapes.variance[~known].min() > 1e-4


def test_duration_curves_are_quantiles_of_the_known_values():
    values = np.random.default_rng(0).gamma(1, size=(3, 50))
    values[1, 5:30] = np.nan
    np.testing.assert_allclose(duration_curves(values), np.nanquantile(values, 1 - EXCEEDED / 100, axis=1).T)
