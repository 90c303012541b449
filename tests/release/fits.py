"""Stored fits of simulated rivers, with their predictions and parameters."""

from dataclasses import replace
from pathlib import Path

import geopandas as gpd
import numpy as np
import pandas as pd
import rasterio

import spde_hydro as sh
from spde_hydro.models.registry import METHODS, model_class

RASTER = "height.tif"


def write_fits():
    """Write the fits, their targets and their numbers to the working folder."""
    rivers = sh.simulate_rivers(20, 90, 4, seed=5)
    rivers.units.to_parquet("units.parquet")
    fits = _fits_of_each_method(rivers) | _fits_of_other_records(rivers) | _fits_with_settings(rivers)
    fits["categories"] = _fit_with_categories()
    fits["tiled-large"] = _fit_of_several_tiles()
    predicted = {}
    parameters = {}
    for name, fit in fits.items():
        sh.save_fit(fit, f"{name}.spde")
        predicted[name] = predictions(fit, name)
        parameters[name] = fit.parameters()[["value", "lower", "upper"]]
    all_predicted = pd.concat(predicted, names=["fit"]).reset_index("fit")
    all_predicted.to_parquet("predictions.parquet", index=False)
    all_parameters = pd.concat(parameters, names=["fit"]).reset_index()
    all_parameters.to_parquet("parameters.parquet", index=False)


def predictions(fit, name):
    """For the fit's network, for some of its units alone, for their years, and for the gauges.

    The working folder must be the release's, which has the networks and the raster.
    """
    network_file = Path(f"{name}-units.parquet")
    if not network_file.exists():
        network_file = Path("units.parquet")
    network = gpd.read_parquet(network_file)
    alone = network.drop(columns="next_down")[::6]
    tables = {
        "network": fit.predict(network).drop(columns="geometry"),
        "alone": fit.predict(alone).drop(columns="geometry"),
        "gauges": fit.predict().drop(columns="geometry"),
        "years": fit.predict_annual(alone),
    }
    return pd.concat(tables, names=["targets"]).reset_index("targets").reset_index(drop=True)


def daily_flows(catchments, first_year, last_year):
    """`id, date, discharge_m3s`: flows that grow with area and precipitation, under shared weather."""
    rng = np.random.default_rng(1)
    dates = pd.date_range(f"{first_year}-01-01", f"{last_year}-12-31")
    weather = rng.normal(0, 0.6, len(dates))
    tables = []
    for gauge in catchments.itertuples():
        typical_m3s = 2e-5 * gauge.area_km2 * gauge.precip_mm * rng.lognormal(0, 0.1)
        discharge = typical_m3s * rng.lognormal(weather, 0.2)
        tables.append(pd.DataFrame({"id": gauge.id, "date": dates, "discharge_m3s": discharge}))
    return pd.concat(tables, ignore_index=True)


def _fits_of_each_method(rivers):
    """With known errors, a transfer, and a covariate from each kind of source."""
    rng = np.random.default_rng(0)
    _write_raster(rivers.units, rng.uniform(100, 900, (12, 12)))
    ids = pd.DataFrame({"id": [*rivers.catchments["id"], *rivers.units["id"].astype(str)]})
    forest = ids.assign(forest=rng.random(len(ids)))
    snow = ids.merge(rivers.records[["year"]].drop_duplicates(), how="cross")
    snow["snow"] = rng.uniform(50, 300, len(snow))
    gauges = sh.read_gauges(
        rivers.catchments,
        rivers.records.assign(error=0.01 * rivers.records["runoff_mm"]),
        sd="error",
        covariates=["precip_mm", "area", forest, snow, RASTER],
        transfers=pd.DataFrame({"from": ["G03"], "to": ["G11"], "discharge_m3s": [0.05]}),
    )
    # A fit refers to its raster by an absolute path, which would hold on one machine only.
    *other_covariates, raster = gauges.covariates
    gauges = replace(gauges, covariates=(*other_covariates, replace(raster, path=RASTER)))
    return {name: model_class(name)().fit(gauges) for name in METHODS}


def _write_raster(units, heights):
    margin_m = 2000
    west, south, east, north = units.total_bounds + margin_m * np.array([-1, -1, 1, 1])
    rows, columns = heights.shape
    transform = rasterio.Affine((east - west) / columns, 0, west, 0, (south - north) / rows, north)
    with rasterio.open(
        RASTER, "w", width=columns, height=rows, count=1, dtype="float32", crs=units.crs, transform=transform
    ) as raster:
        raster.write(heights, 1)


def _fits_of_other_records(rivers):
    catchments = rivers.catchments
    june = rivers.records.assign(month=6, runoff_mm=rivers.records["runoff_mm"] / 9)
    means = rivers.records.groupby("id")["runoff_mm"].mean()
    with_means = catchments.assign(q=catchments["id"].map(means))
    flows = daily_flows(catchments, 2011, 2020)
    low_flows = sh.read_gauges(catchments, flows, statistic="q95", years=(2017, 2020))
    floods = sh.read_gauges(catchments, flows, statistic="max", return_period=50)
    return {
        "month": sh.Adaptive().fit(sh.read_gauges(catchments, june, month=6)),
        "one-value": sh.Adaptive().fit(sh.read_gauges(with_means, value="q", unit="mm")),
        "statistic": sh.Adaptive(integration="mode").fit(low_flows),
        "return-period": sh.Adaptive(integration="mode").fit(floods),
    }


def _fits_with_settings(rivers):
    gauges = sh.read_gauges(rivers.catchments, rivers.records)
    with_covariate = sh.read_gauges(rivers.catchments, rivers.records, covariates=["precip_mm"])
    return {
        "varying": sh.Adaptive(varying="precip_mm", integration="mode").fit(with_covariate),
        "untransformed": sh.Adaptive(transform=False, integration="mode").fit(gauges),
        "tiled": sh.Adaptive(solver="tiled", integration="mode").fit(gauges),
        "latent": sh.Centroid(solver="latent", integration="mode", max_edge_km=6).fit(gauges),
    }


def _fit_with_categories():
    """With enough gauges for the covariates to act beyond their slopes. It writes its own network."""
    rivers = sh.simulate_rivers(36, 150, 3, seed=6)
    rng = np.random.default_rng(2)
    yields = {"granite": 1.0, "limestone": 0.8, "shale": 1.1}
    units = rivers.units.assign(rock=rng.choice(list(yields), len(rivers.units)))
    units.to_parquet("categories-units.parquet")
    catchments = rivers.catchments.assign(rock=rng.choice(list(yields), len(rivers.catchments)))
    gauge_yields = catchments.set_index("id")["rock"].map(yields)
    records = rivers.records.copy()
    records["runoff_mm"] *= records["id"].map(gauge_yields)
    gauges = sh.read_gauges(catchments, records, covariates=["precip_mm", "area", "rock"])
    fit = sh.Adaptive(integration="mode").fit(gauges)
    assert "climate_covariates_sd" in fit.parameters().index
    return fit


def _fit_of_several_tiles():
    """With so many gauges that no tile sees them all. It writes its own network: one whole basin."""
    rivers = sh.simulate_rivers(600, 2400, 3, seed=7)
    outlets = _outlets(rivers.units)
    smallest_basin = rivers.units[outlets == outlets.value_counts().idxmin()]
    smallest_basin.to_parquet("tiled-large-units.parquet", index=False)
    gauges = sh.read_gauges(rivers.catchments, rivers.records)
    return sh.Adaptive(solver="tiled", integration="mode").fit(gauges)


def _outlets(units):
    """For each unit, the id of the one through which it drains to the sea."""
    next_down = dict(zip(units["id"], units["next_down"], strict=True))

    def outlet(unit):
        while next_down[unit] in next_down:
            unit = next_down[unit]
        return unit

    return units["id"].map(outlet)
