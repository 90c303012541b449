from dataclasses import replace

import geopandas as gpd
import numpy as np
import pandas as pd
import pytest
import shapely

import spde_hydro as sh


def test_the_papers_water_balance_example():
    """Roksvåg et al., section 3.2.6: 1000 mm on 4 parts and 2000 on 8, with 2000 on all 20, leave 2500."""
    first, second, rest = (
        shapely.box(west * 1e3, 0, east * 1e3, 1e4) for west, east in ((0, 4), (4, 12), (12, 20))
    )
    shapes = gpd.GeoDataFrame(
        {"q": [1000, 2000, 2000]}, geometry=[first, second, shapely.box(0, 0, 2e4, 1e4)], crs=3035
    )
    fit = sh.Areal(fixed={"noise_factor": 0.01}).fit(sh.read_gauges(shapes, value="q", unit="mm"))
    assert fit.predict(gpd.GeoDataFrame(geometry=[rest], crs=3035))["mean"][0] == pytest.approx(2500, abs=1)


@pytest.mark.slow
def test_intervals_cover_data_from_the_model(rivers):
    shapes = pd.concat([rivers.catchments, rivers.units.iloc[::4]]).geometry.reset_index(drop=True)
    mesh = sh.Mesh.around(shapes, max_edge=2000)
    projector = mesh.areal_projector(shapes)
    climate, year = (
        sh.Matern(mesh, range=r, sigma=s).covariance(projector) for r, s in ((3e4, 250), (6e4, 100))
    )
    size, years, covered = len(rivers.catchments), 4, []
    gauges = sh.read_gauges(rivers.catchments, rivers.records, years=(2017, 2020))
    targets = gpd.GeoDataFrame(geometry=shapes[size:])
    for seed in range(16):
        rng, zero = np.random.default_rng(seed), np.zeros(len(shapes))
        truth = (
            1500
            + rng.multivariate_normal(zero, climate, check_valid="ignore")[:, None]
            + rng.normal(0, 100, years)
        )
        truth += rng.multivariate_normal(zero, year, years, check_valid="ignore").T
        observed = truth[:size] * (1 + 0.025 * rng.standard_normal((size, years)))
        found = (
            sh.Areal()
            .fit(replace(gauges, observed=np.where(gauges.known, observed, np.nan)))
            .predict_annual(targets)
        )
        covered.append(pd.Series(truth[size:].ravel()).between(found["lower"], found["upper"]).mean())
    assert 0.93 <= np.mean(covered) <= 0.97


@pytest.fixture(scope="module")
def areal(gauges):
    return sh.Areal().fit(gauges)


def test_a_network_closes_and_agrees_with_its_dissolved_basins(areal, rivers):
    table = areal.predict(rivers.units).set_index("id")
    basins = areal.predict(rivers.catchments[["geometry"]])
    at_gauges = table.loc[rivers.catchments["unit"].astype(str)]
    np.testing.assert_allclose(at_gauges[["mean", "sd"]], basins[["mean", "sd"]], rtol=1e-5)
    for basin, mean in zip(rivers.catchments.geometry, at_gauges["mean"], strict=True):
        inside = table[table.representative_point().within(basin)]
        assert np.average(inside["local_mean"], weights=inside.area) == pytest.approx(mean, rel=1e-9)


def test_the_fields_sum_to_runoff(areal, rivers):
    targets = rivers.units[["geometry"]].iloc[:5]
    fields = areal.fields(targets)
    np.testing.assert_allclose(fields["climate"] + fields["anomaly"], areal.predict_annual(targets)["mean"])
    assert fields.groupby("id")["climate"].std().max() < 1e-9 < fields.groupby("id")["anomaly"].std().min()
    assert 0.5 < areal.climate_share < 1


def test_draws_have_the_predicted_moments_and_keep_the_balance(areal, rivers):
    a, b = rivers.units.geometry.iloc[[10, 200]]
    targets = gpd.GeoDataFrame(geometry=[a, b, a.union(b)], crs=rivers.units.crs)
    draws, annual = areal.draws(targets, 4000, seed=1), areal.predict_annual(targets)
    assert (abs(draws.mean(axis=0).ravel() - annual["mean"]) < 0.06 * annual["sd"]).all()
    np.testing.assert_allclose(draws.std(axis=0).ravel(), annual["sd"], rtol=0.05)
    np.testing.assert_allclose(draws.mean(axis=2).std(axis=0), areal.predict(targets)["sd"], rtol=0.05)
    np.testing.assert_allclose(
        (a.area * draws[:, 0] + b.area * draws[:, 1]) / (a.area + b.area), draws[:, 2], atol=0.5
    )


def test_the_climate_field_raises_the_marginal_likelihood(areal, gauges):
    without = sh.Areal(climate=False).fit(gauges)
    assert without.climate_share == 0
    assert areal.log_marginal_likelihood > without.log_marginal_likelihood + 20


def test_the_centroid_model_sees_only_centroids(gauges, rivers):
    centre = rivers.units.geometry.iloc[200].centroid
    targets = gpd.GeoDataFrame(geometry=[centre.buffer(500), centre.buffer(9000)], crs=rivers.units.crs)
    small, large = sh.Centroid(integration="mode").fit(gauges).predict(targets)[["mean", "sd"]].to_numpy()
    np.testing.assert_allclose(small, large)


def test_a_grid_is_the_prediction_for_its_cells(areal):
    grid = sh.predict_grid(areal, 10)
    row, column = np.array(grid.mean.shape) // 2
    west, north = grid.west + column * 1e4, grid.north - row * 1e4
    cell = areal.predict(
        gpd.GeoDataFrame(geometry=[shapely.box(west, north - 1e4, west + 1e4, north)], crs=grid.crs)
    )
    assert (grid.mean[row, column], grid.sd[row, column]) == pytest.approx((cell["mean"][0], cell["sd"][0]))
    assert np.isnan(grid.mean).any()
