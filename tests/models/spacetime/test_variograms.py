import numpy as np
import pytest
import shapely

import spde_hydro as sh
from spde_hydro.models.spacetime import points
from spde_hydro.models.spacetime.regularise import FilterVariogram
from spde_hydro.models.spacetime.sites import SpaceTimeSites
from spde_hydro.models.spacetime.supports import square_pairs

FRACTAL = {"space_scale": 0.02, "space_power": 0.5, "time_scale": 0.01, "time_power": 0.7}
MODELS = [
    points.Fractal(**FRACTAL),
    points.Exponential(sill=1, speed_kmh=0.5, length_km=8, power=0.6, **FRACTAL),
    points.CressieHuang(sill=1, length_km=10, duration_hours=8, **FRACTAL),
    points.ProductSum(
        space_sill=1, length_km=10, time_sill=0.7, joint_sill=1.5, duration_hours=6, time_shape=0.8, **FRACTAL
    ),
]


def monte_carlo(variogram, first, second, lag):
    """For two boxes, in km. The three means share their random numbers, so their difference is precise."""
    u = np.random.default_rng(0).random((2, 400_000, 3))

    def mean(a, b, lag):
        (p, s), (q, t) = (
            (
                box[:2] + own[:, :2] * (box[2:] - box[:2]),
                -own[:, 2] * variogram.response_hours(np.prod(box[2:] - box[:2])),
            )
            for box, own in zip(np.array([a, b], dtype=float), u, strict=True)
        )
        return variogram.point(np.hypot(*(p - q).T), abs(s + lag - t)).mean()

    return mean(first, second, lag) - (mean(first, first, 0) + mean(second, second, 0)) / 2


@pytest.mark.parametrize("point", MODELS, ids=lambda point: type(point).__name__)
def test_regularisation_agrees_with_monte_carlo(point):
    variogram, lags = FilterVariogram(point=point, mu_hours=2, kappa=0.35), np.array([-6.0, 5, 40])
    square, moved, inner = (0, 0, 10, 10), (15, 0, 25, 10), (1, 2, 5, 5)
    found = variogram(square_pairs(100, np.array([np.nan, 15])), lags)
    np.testing.assert_allclose(
        found,
        [[monte_carlo(variogram, square, other, lag) for lag in lags] for other in (square, moved)],
        rtol=0.01,
    )
    sites = SpaceTimeSites.of(shapely.box(*1000.0 * np.array([square, moved, inner]).T))
    found = variogram(sites.pairs(np.array([2, 2]), np.array([0, 1])), lags)
    np.testing.assert_allclose(
        found,
        [[monte_carlo(variogram, inner, other, lag) for lag in lags] for other in (square, moved)],
        rtol=0.01,
    )


def test_negative_lags_are_folded():
    """For γ = |t|, the regularised variogram at a lag h < T is h²/T - h³/3T²."""
    variogram = FilterVariogram(point=points.Fractal(time_scale=1), mu_hours=8, kappa=0)
    assert variogram(square_pairs(1, np.array([np.nan])), np.array([2.0])).item() == pytest.approx(
        4 / 8 - 8 / 192
    )


def test_sample_variograms_with_gaps():
    made = sh.simulate_hydrographs(2, 40_000)
    made = made.hide(np.random.default_rng(0).random(made.known.shape) < 0.3)
    q, found = made.specific, sh.sample_variograms(made, 1)
    for row in found.itertuples():
        lag = int(row.lag_hours)
        differences = q[:, lag:] - (q[::-1] if row.distance_km else q)[:, : 40_000 - lag]
        assert row.count == np.isfinite(differences).sum()
        assert row.semivariance == pytest.approx(np.nanmean(differences**2) / 2, rel=1e-4)


@pytest.mark.parametrize(("mu", "kappa"), [(2, 0.35), (6, 0.15)])
@pytest.mark.slow
def test_the_fit_recovers_the_response_times(mu, kappa):
    samples = sh.sample_variograms(
        sh.simulate_hydrographs(30, 30_000, step_hours=0.5, mu_hours=mu, kappa=kappa)
    )
    fit = sh.fit_variogram(samples, "product-sum", starts=2)
    assert fit.variogram.mu_hours == pytest.approx(mu, rel=0.12)
    assert fit.variogram.kappa == pytest.approx(kappa, abs=0.025)
    assert len(sh.plot_space_time(samples, fit).axes) == 6
