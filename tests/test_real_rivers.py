"""The accuracy that docs/scores.md reports must not fall below these limits."""

import geopandas as gpd
import numpy as np
import pandas as pd
import pytest

import spde_hydro as sh


def scores(folder, model="adaptive", covariates=(), **options):
    gauges = sh.read_gauges(
        folder / "catchments.gpkg", folder / "runoff.csv", years=(2006, 2015), covariates=covariates
    )
    return sh.validate(
        gauges, model, folds=pd.read_csv(folder / "folds.csv", dtype={"id": str}), **options
    ).scores.iloc[0]


@pytest.mark.parametrize(("region", "rmse", "crps"), [("switzerland", 225, 172), ("australia", 70, 44)])
@pytest.mark.slow
def test_the_default_model_in_ungauged_catchments(real_data, region, rmse, crps):
    found = scores(real_data / region)
    assert found["rmse"] <= rmse and found["crps"] <= crps
    assert 0.92 <= found["coverage"] <= 0.98 and found["n_negative"] == 0


@pytest.mark.slow
def test_precipitation_helps_in_australia(real_data):
    assert scores(real_data / "australia", covariates=[real_data / "australia/precip.csv"])["rmse"] <= 53


def test_the_swiss_unit_map(real_data):
    folder = real_data / "switzerland"
    fit = sh.Adaptive().fit(sh.read_gauges(folder / "catchments.gpkg", folder / "runoff.csv"))
    units, table = gpd.read_file(folder / "units.gpkg"), fit.gauge_table()
    suspects = set(table[table["suspect"]]["id"])
    assert {"2418", "2488", "3019", "3026"} <= suspects and len(suspects) <= len(table) / 5
    annual = fit.predict_annual(units)
    assert annual["mean"].min() > 0
    annual["id"] = annual["id"].map(dict(zip(units["id"].astype(str), units["gauge_id"], strict=True)))
    both = (
        annual.merge(pd.read_csv(folder / "runoff.csv", dtype={"id": str}))
        .groupby("id")[["mean", "runoff_mm"]]
        .mean()
    )
    assert np.median(abs(both["mean"] / both["runoff_mm"] - 1).drop(suspects, errors="ignore")) < 0.02


@pytest.mark.slow
def test_swiss_days_at_hidden_gauges(real_data):
    folder = real_data / "switzerland"
    hydrographs = sh.read_hydrographs(folder / "catchments.gpkg", folder / "daily.parquet")
    folds = pd.read_csv(folder / "folds.csv", dtype={"id": str})
    scores = sh.validate_series(
        hydrographs, sh.DailyFlows(), folds=folds.assign(fold=folds["fold"] % 10)
    ).scores
    scores = scores[scores["method"] == "spde"]
    assert scores["nse"].median() >= 0.82
    assert 0.92 <= scores["coverage"].mean() <= 0.97
    assert scores[["coverage_wet", "coverage_dry"]].mean().min() >= 0.91
    assert scores[["high_bias", "median_bias", "low_bias"]].median().abs().max() <= 0.05
