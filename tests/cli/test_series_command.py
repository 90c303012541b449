"""The files of `series`, and of `predict` with the fit that it stores."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr

from spde_hydro import limits
from spde_hydro.workflows import series_files
from tests.daily_rivers import daily_rivers
from tests.report.test_pages import drive, needs_browser


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    made = daily_rivers(10, 60, 2, seed=5)
    folder = tmp_path_factory.mktemp("days")
    made.catchments.to_file(folder / "c.gpkg")
    made.units.to_file(folder / "units.gpkg")
    made.records.to_parquet(folder / "q.parquet")
    return folder


@pytest.fixture(scope="module")
def series(cli, folder):
    return lambda *options: cli("series", folder / "c.gpkg", folder / "q.parquet", *options)


@pytest.fixture(scope="module")
def mapped(series, folder):
    done = series(
        "--targets", folder / "units.gpkg", "--covariate", "snow", "--level", 0.8, "--out", folder / "out"
    )
    assert done.exit_code == 0 and "Chose the method spde, as it takes covariates" in done.stderr
    return folder / "out"


def test_a_stored_fit_writes_the_same_days_as_netcdf(cli, mapped, folder, tmp_path, monkeypatch):
    monkeypatch.setitem(limits.LIMITS, "series values", 1000)
    arguments = "predict", mapped / "fit.spde", folder / "units.gpkg", "--level", 0.8, "--out", tmp_path
    refused = cli(*arguments)
    assert refused.exit_code == 2 and "--format netcdf" in refused.stderr
    assert cli(*arguments, "--format", "netcdf").exit_code == 0
    assert {path.name for path in tmp_path.iterdir()} == {"series.nc", "duration.csv"}

    table = pd.read_csv(mapped / "series.csv", dtype={"id": str}, parse_dates=["time"])
    assert list(table) == ["time", "id", "mean", "sd", "lower", "upper"]
    with xr.open_dataset(tmp_path / "series.nc") as dataset:
        assert dataset.attrs["featureType"] == "timeSeries" and dataset["mean"].attrs["units"] == "m3 s-1"
        stored = dataset.to_dataframe(["id", "time"]).reset_index()
    assert stored["id"].tolist() == table["id"].tolist() and stored["time"].tolist() == table["time"].tolist()
    np.testing.assert_allclose(
        stored[["mean", "lower", "upper"]], table[["mean", "lower", "upper"]], rtol=1e-6
    )
    curves = pd.read_csv(tmp_path / "duration.csv")
    assert list(curves) == ["id", "exceeded", "mean", "lower", "upper"] and {5, 50, 95} <= set(
        curves["exceeded"]
    )
    pd.testing.assert_frame_equal(curves, pd.read_csv(mapped / "duration.csv"), rtol=1e-9)

    monkeypatch.undo()
    monkeypatch.setattr(series_files, "_MANY_ROWS", 1000)
    assert "43,860 rows: --format netcdf" in cli(*arguments).stderr
    assert {path.name for path in tmp_path.iterdir()} == {"series.csv", "duration.csv"}


def test_validation_scores_what_targets_would_get(cli, series, folder, tmp_path):
    import geopandas as gpd

    shapes = gpd.read_file(folder / "c.gpkg")
    shapes[["id"]].assign(fold=np.arange(10) % 2).to_csv(tmp_path / "folds.csv", index=False)
    options = "--method", "spde", "--years", "2020"
    assert (
        series(*options, "--validate", "--folds", tmp_path / "folds.csv", "--out", tmp_path / "v").exit_code
        == 0
    )
    scores = pd.read_csv(tmp_path / "v/scores.csv")
    assert list(scores)[:6] == ["method", "id", "nse", "kge", "coverage", "log_nse"]
    assert set(scores["method"]) == {"spde", "donor", "topkriging", "nearest"}
    assert pd.read_csv(tmp_path / "v/gaps.csv")["method"][0] == "spde"

    shapes[::2].to_file(tmp_path / "hidden.gpkg")
    records = pd.read_parquet(folder / "q.parquet")
    records[records["id"].isin(shapes["id"][1::2])].to_parquet(tmp_path / "rest.parquet")
    inputs = folder / "c.gpkg", tmp_path / "rest.parquet", "--targets", tmp_path / "hidden.gpkg"
    assert cli("series", *inputs, *options, "--out", tmp_path / "t").exit_code == 0
    for name in ("series.csv", "duration.csv"):
        validated = pd.read_csv(tmp_path / "v" / name)
        hidden = validated[validated["id"].isin(shapes["id"][::2])].reset_index(drop=True)
        pd.testing.assert_frame_equal(hidden, pd.read_csv(tmp_path / "t" / name), rtol=1e-6)

    first = pd.read_csv(tmp_path / "t/series.csv").query("id == 'G01'")["mean"].to_numpy()
    observed = records.query("id == 'G01' and date >= '2020'")["discharge_m3s"].to_numpy()
    assert scores["nse"][0] == pytest.approx(1 - np.mean((first - observed) ** 2) / observed.var(), abs=1e-5)


def test_a_map_does_not_lose_the_fit_of_hydrographs(cli, mapped, folder, tmp_path):
    (tmp_path / "fit.spde").write_bytes((mapped / "fit.spde").read_bytes())
    assert (
        cli("map", folder / "c.gpkg", folder / "q.parquet", "--method", "mean", "--out", tmp_path).exit_code
        == 0
    )
    assert (tmp_path / "fit.kept.spde").read_bytes() == (mapped / "fit.spde").read_bytes()


@pytest.mark.parametrize(
    ("options", "message"),
    [
        (("--method", "spacetime", "--covariate", "snow"), "takes no covariates"),
        (("--method", "best"), "auto, spde, spacetime"),
        (("--format", "zarr"), "csv, netcdf"),
        (("--folds", "3"), "--folds is for --validate"),
        (("--level", "95"), "between 0 and 1"),
        (("--years", "1990:1991"), "run from 2019 to 2020"),
    ],
)
def test_wrong_options_are_refused(series, tmp_path, options, message):
    done = series(*options, "--out", tmp_path)
    assert done.exit_code == 2 and message in done.stderr


@needs_browser
def test_the_report_shows_a_chosen_hydrograph_and_its_curve(mapped):
    shown = drive(
        mapped / "report.html",
        """
        const search = document.getElementById("search"), card = document.getElementById("unit");
        const points = () => [...card.querySelectorAll("polyline")].map((line) => line.points.length);
        search.value = "17";
        search.dispatchEvent(new Event("change"));
        found.whole = points();
        card.querySelector("select").value = "2019";
        card.querySelector("select").dispatchEvent(new Event("change"));
        found.year = points();
        found.title = card.querySelector("h3").textContent;
        found.flows = [...card.querySelectorAll("table > tr")].map((row) => row.cells[1].textContent)
        """,
    )
    assert shown["title"] == "Catchment 17" and shown["whole"] == [731, 27] and shown["year"] == [365, 27]
    curve = pd.read_csv(mapped / "duration.csv").query("id == 17")
    np.testing.assert_allclose(list(map(float, shown["flows"])), curve["mean"], rtol=0.01)
