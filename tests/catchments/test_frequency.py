"""L-moments and the curves that they give, against SciPy and lmoments3."""

import lmoments3
import numpy as np
import pytest
from lmoments3 import distr
from scipy import stats

from spde_hydro.catchments.frequency import Curves, Extremes, LMoments, gev_shape


def extremes(values, is_low=False):
    return Extremes(np.atleast_2d(values).astype(float), np.arange(np.shape(values)[-1]), is_low)


def test_the_l_moments_of_records_with_gaps():
    values = np.random.default_rng(0).gamma(2, size=(4, 30))
    values[1, 3:20] = np.nan
    moments = LMoments.of(values)
    np.testing.assert_allclose(
        moments, stats.lmoment(values, [1, 2, 3], axis=1, standardize=False, nan_policy="omit")
    )
    ratios = moments.mean[0], moments.scale[0], moments.third[0] / moments.scale[0]
    np.testing.assert_allclose(ratios, lmoments3.lmom_ratios(values[0], 3))


@pytest.mark.parametrize("shape", [-0.4, -0.15, 0, 0.1, 0.25, 0.45])
def test_a_flood_is_that_of_a_gev_fitted_by_l_moments(shape):
    record = stats.genextreme(-shape, 20, 3).rvs(60, random_state=1)
    fitted = distr.gev.lmom_fit(record)
    assert gev_shape(extremes(record).curves.l_skew)[0] == pytest.approx(-fitted["c"], abs=1e-5)
    for period in (2, 10, 100, 1000):
        assert extremes(record).return_levels(period)[0] == pytest.approx(
            distr.gev.isf(1 / period, **fitted), rel=1e-5
        )


@pytest.mark.parametrize("power", [1.5, 3])
def test_a_low_flow_is_that_of_a_weibull_fitted_by_l_moments(power):
    record = stats.weibull_min(power, 1, 2).rvs(60, random_state=1)
    fitted = distr.wei.lmom_fit(record)
    for period in (2, 10, 50):
        expected = distr.wei.ppf(1 / period, **fitted)
        assert extremes(record, is_low=True).return_levels(period)[0] == pytest.approx(expected, rel=1e-5)


@pytest.mark.parametrize(("is_low", "period"), [(True, 2), (True, 3), (False, 2), (False, 50)])
def test_dry_years_are_a_share_of_the_distribution(is_low, period):
    flowing = stats.weibull_min(3) if is_low else stats.genextreme(-0.1, 10, 3)
    record = np.append(np.zeros(2500), flowing.ppf((np.arange(7500) + 0.5) / 7500))
    expected = np.quantile(record, 1 / period if is_low else 1 - 1 / period)
    assert extremes(record, is_low).return_levels(period)[0] == pytest.approx(expected, rel=0.005)


def test_a_river_that_is_dry_often_enough_has_no_flow():
    curves = Curves(np.full(3, 0.1), np.zeros(3), np.array([0.05, 0.3, 1]))
    assert (curves.factors(10, is_low=True) > 0).tolist() == [True, False, False]
    assert (curves.factors(1.2, is_low=False) > 0).tolist() == [True, False, False]
