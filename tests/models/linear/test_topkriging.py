from dataclasses import replace

import geopandas as gpd
import numpy as np
import pandas as pd
import pytest
import shapely
from scipy import stats

import spde_hydro as sh
from spde_hydro.catchments.distances import LAGS, cells_of, ghosh_distances, mean_within
from spde_hydro.models.topkriging.variograms import SHAPES

PLAIN = {"error_variance": 0, "neighbours": None, "weight_cap": None}


@pytest.fixture(scope="module")
def austria(real_data):
    return sh.read_gauges(real_data / "austria/observations.shp", id="EZGID", value="obs")


def agrees(found, stored, median, rtol=0, atol=0):
    found, stored = np.asarray(found), np.asarray(stored)
    np.testing.assert_allclose(found, stored, rtol, atol)
    assert np.median(abs(found[stored != 0] / stored[stored != 0] - 1)) < median


def test_rtops_distances(austria, real_data):
    folder, cells = real_data / "austria/reference", cells_of(austria.catchments)
    agrees(
        ghosh_distances(cells, cells),
        pd.read_csv(folder / "ghosh_distance.csv", index_col=0),
        0.001,
        rtol=0.015,
    )
    within = mean_within(cells, 2.5e-5 * (1 - np.exp(-LAGS / 2e4)))
    np.testing.assert_allclose(within, pd.read_csv(folder / "within.csv")["gamma_within"], 0.01)


@pytest.mark.parametrize(
    ("name", "nugget", "tolerances"),
    [("nonugget", 0, (0.012, 0.06, 0.035)), ("nugget", 1e-4, (0.01, 0.03, 0.02))],
)
def test_rtops_kriging(austria, real_data, name, nugget, tolerances):
    model = sh.TopKriging(variogram="exponential", sill=2.5e-5, range_km=20, nugget=nugget, **PLAIN)
    gamma, left_out, targets = (
        pd.read_csv(real_data / f"austria/reference/{kind}_{name}.csv", index_col=0)
        for kind in ("semivariance", "loo", "targets")
    )
    fit = model.fit(austria)
    agrees(fit.semivariances(), gamma, 0.001, atol=1.3e-7)
    found = sh.validate(austria, model, folds="loo", refit=False).predictions
    agrees(found["mean"], left_out["pred"], 0.0025, rtol=tolerances[0])
    agrees(found["sd"] ** 2, left_out["var"], 0.025, rtol=tolerances[1])
    found = fit.predict(gpd.read_file(real_data / "austria/predictionLocations.shp"))
    agrees(found["mean"], targets["pred"], 0.0025, rtol=tolerances[2])
    agrees(found["sd"] ** 2, targets["var"], 0.025, atol=2.5e-7)


@pytest.mark.slow
def test_every_kriging_method_beats_the_mean_in_austria(austria):
    methods = ["adaptive", "topkriging", "topreml", "hydrostochastic", "ordinary", "universal"]
    rmse = sh.validate(austria, methods, folds="loo", refit=False).scores.set_index("method")["rmse"]
    assert rmse.max() < 0.0038 and rmse["topkriging"] < 1.05 * 0.002767 and rmse["adaptive"] < 0.002767


def test_the_mean_distance_in_a_square(squares):
    cells = cells_of(sh.read_gauges(squares.assign(q=range(6)), value="q").catchments)
    assert ghosh_distances(cells, cells)[0, 0] == pytest.approx(
        1e4 * (2 + 2**0.5 + 5 * np.arcsinh(1)) / 15, rel=0.002
    )


@pytest.mark.parametrize("fitting", ["reml", "binned", "cloud"])
def test_a_variogram_is_recovered(gauges, fitting):
    truth = sh.TopKriging(variogram="exponential", sill=1e4, range_km=15, nugget=0, error_variance=0)
    gamma = truth.fit(gauges).semivariances().to_numpy()
    values = (
        np.random.default_rng(0)
        .multivariate_normal(np.zeros(40), gamma[0] + gamma[:, :1] - gamma, 300, check_valid="ignore")
        .T
    )
    made = replace(
        gauges,
        observed=values + np.random.default_rng(1).normal(0, 10, values.shape),
        years=np.arange(300) + 1,
    )
    found = sh.TopKriging(variogram="exponential", nugget=0, fitting=fitting, calibrate=False).fit(made)
    np.testing.assert_allclose(
        found.point_variogram([5, 15, 40]), 1e4 * (1 - np.exp(-np.array([5, 15, 40]) / 15)), rtol=0.15
    )


@pytest.mark.parametrize("regularisation", ["full", "ghosh"])
@pytest.mark.parametrize("variogram", SHAPES)
def test_every_point_model_predicts(gauges, variogram, regularisation):
    model = sh.TopKriging(variogram=variogram, regularisation=regularisation, fitting="binned")
    kriged, mean = sh.validate(gauges, [model, "mean"], refit=False).scores["rmse"]
    assert kriged < mean


def test_capped_weights_have_their_own_variance(rivers):
    gauges = sh.read_gauges(rivers.catchments, rivers.records, years=(2018, 2018))
    model = sh.TopKriging(
        variogram="power", sill=100, exponent=1.5, nugget=0, error_variance=0, neighbours=6, weight_cap=1.2
    )
    fit, targets = model.fit(gauges), rivers.units[["geometry"]][::20]
    weights, found = fit.weights(targets), fit.predict(targets)
    assert weights.abs().sum(axis=1).max() == pytest.approx(1.2) and (weights != 0).sum(axis=1).max() == 6
    among, cross = (
        fit.semivariances().loc[weights.columns, weights.columns],
        fit.semivariances(targets)[weights.columns],
    )
    np.testing.assert_allclose(
        found["sd"] ** 2, ((2 * cross - weights @ among) * weights).sum(axis=1), rtol=1e-6
    )
    np.testing.assert_allclose(found["mean"], weights @ gauges.values[gauges.recorded, 0])


def test_a_gauge_with_a_large_error_counts_for_little(squares):
    target = gpd.GeoDataFrame(geometry=[squares.geometry[0].buffer(-2000)], crs=squares.crs)
    model = sh.TopKriging(variogram="exponential", sill=1, range_km=20, nugget=0, **PLAIN)
    sure, unsure = (
        model.fit(sh.read_gauges(squares.assign(q=range(6), e=[sd, 0, 0, 0, 0, 0]), value="q", sd="e"))
        .weights(target)["a"]
        .item()
        for sd in (0, 10)
    )
    assert sure > 0.9 and unsure < 0.01


def test_an_exact_drift_is_reproduced(rivers):
    gauges = sh.read_gauges(
        rivers.catchments.assign(q=lambda t: 2 * t["precip_mm"] - 7), value="q", covariates=["precip_mm"]
    )
    units = rivers.units.drop(columns="next_down")[::10]
    np.testing.assert_allclose(
        sh.TopKriging().fit(gauges).predict(units)["mean"], 2 * units["precip_mm"] - 7, rtol=1e-6
    )


def test_simulations_are_conditional_and_joint(gauges, rivers):
    fit, shape = sh.TopKriging().fit(gauges), rivers.units.geometry[100]
    targets = gpd.GeoDataFrame(
        geometry=[shape, shapely.affinity.translate(shape, 30), rivers.units.geometry[390]],
        crs=rivers.units.crs,
    )
    draws, annual = fit.draws(targets, 5000), fit.predict_annual(targets)
    np.testing.assert_allclose(draws.std(axis=0).ravel(), annual["sd"], rtol=0.04)
    np.testing.assert_allclose(draws.mean(axis=2).std(axis=0), fit.predict(targets)["sd"], rtol=0.1)
    _, near, far = np.corrcoef(draws[..., 0].T)[0]
    assert near > 0.95 and abs(far) < 0.2


def test_gumbel_quantiles_have_their_sampling_sd(squares):
    floods = stats.gumbel_r(100, 30)
    gauges = sh.read_gauges(squares.assign(q=1), value="q").take(np.zeros(4000, dtype=int))
    table = sh.gumbel_quantiles(
        replace(gauges, observed=floods.rvs((4000, 80), random_state=0), years=np.arange(80) + 1)
    )
    assert table["quantile"].mean() == pytest.approx(floods.ppf(0.99), rel=0.005)
    assert table["sd"].mean() == pytest.approx(table["quantile"].std(), rel=0.04)
    assert np.log(table["quantile"]).std() == pytest.approx(
        (table["sd"] / table["quantile"]).mean(), rel=0.05
    )


def test_floods_scale_with_area(rivers):
    floods, rng = stats.gumbel_r(1, 0.3), np.random.default_rng(0)
    maxima = rivers.catchments[["id", "area_km2"]].merge(
        pd.Series(range(1961, 2021), name="year"), how="cross"
    )
    maxima["discharge_m3s"] = maxima.pop("area_km2") ** 0.67 * floods.rvs(len(maxima), random_state=rng)
    targets = rivers.units[["geometry"]][::40]
    found = sh.krige_floods(sh.read_gauges(rivers.catchments, maxima), targets)
    np.testing.assert_allclose(found["median"], (targets.area / 1e6) ** 0.67 * floods.ppf(0.99), rtol=0.08)


@pytest.mark.parametrize(
    ("column", "unit"), [("discharge_m3s", "m3/s"), ("q_cfs", "ft3/s"), ("q_mm_day", "mm/day")]
)
def test_gumbel_quantiles_are_in_the_unit_of_the_maxima(squares, column, unit):
    values = np.array([30.0, 55, 41, 72, 38, 47])
    maxima = squares[["id"]].merge(pd.DataFrame({"year": range(2003, 2009), column: values}), how="cross")
    table = sh.gumbel_quantiles(sh.read_gauges(squares, maxima))
    scale = values.std(ddof=1) * np.sqrt(6) / np.pi
    np.testing.assert_allclose(
        table["quantile"], stats.gumbel_r(values.mean() - np.euler_gamma * scale, scale).ppf(0.99)
    )
    assert set(table["unit"]) == {unit}


@pytest.mark.parametrize("kind", ["column", "table", "yearly"])
def test_floods_follow_a_covariate_on_a_network(rivers, kind):
    """A unit's flood depends on the covariate of all that drains to it."""
    rng, years, units = (
        np.random.default_rng(0),
        pd.Series(range(1961, 2021), name="year"),
        rivers.units.copy(),
    )
    units["steep"] = rng.uniform(0, 2, len(units))
    basins = rivers.catchments.copy()
    inside = [units.representative_point().within(basin) for basin in basins.geometry]
    basins["steep"] = [np.average(units["steep"][own], weights=units.area[own]) for own in inside]
    maxima = basins.drop(columns="geometry").merge(years, how="cross")
    usual = np.tile(stats.gumbel_r(1, 0.3).rvs(len(years), random_state=rng), len(basins))
    maxima["discharge_m3s"] = maxima["area_km2"] ** 0.67 * np.exp(maxima["steep"]) * usual
    table = pd.concat([basins[["id", "steep"]], units[["id", "steep"]].astype({"id": str})])
    source = {"column": "steep", "table": table, "yearly": table.merge(years, how="cross")}[kind]
    gauges = sh.read_gauges(basins, maxima[["id", "year", "discharge_m3s"]], covariates=[source])
    found = sh.krige_floods(gauges, units).set_index("id")["median"][basins["unit"].astype(str)]
    np.testing.assert_allclose(found, sh.gumbel_quantiles(gauges)["quantile"], rtol=0.02)
