import subprocess
import sys

import geopandas as gpd
import numpy as np
import pandas as pd
import pytest
import rasterio

from spde_hydro.models.registry import METHODS
from spde_hydro.workflows import map_files

QUICK = ("--set", "integration=mode")
INTERVAL = ["mean", "sd", "lower", "upper"]
PARTS = ["field_sd", "effect"]


@pytest.fixture(scope="module")
def inputs(files):
    return files / "catchments.gpkg", files / "runoff.csv"


@pytest.fixture(scope="module")
def mapped(cli, files, inputs, tmp_path_factory):
    out = tmp_path_factory.mktemp("map")
    result = cli("map", *inputs, "--targets", files / "units.gpkg", "--grid", 5, *QUICK, "--out", out)
    assert result.exit_code == 0 and not result.stdout
    return out


def test_a_map_has_its_files_and_columns(mapped):
    assert {path.name for path in mapped.iterdir()} == {
        "runoff.gpkg",
        "runoff.tif",
        "annual.csv",
        "gauges.csv",
        "fit.spde",
        "report.html",
    }
    layer, annual, gauges = (
        gpd.read_file(mapped / "runoff.gpkg", layer="runoff"),
        pd.read_csv(mapped / "annual.csv"),
        pd.read_csv(mapped / "gauges.csv"),
    )
    assert list(layer.columns) == [
        "id",
        *INTERVAL,
        "discharge_m3s",
        "local_mean",
        "local_sd",
        *PARTS,
        "geometry",
    ]
    assert list(annual.columns) == ["id", "year", *INTERVAL, *PARTS] and len(annual) == 400 * 6
    assert (
        list(gauges.columns) == ["id", "n_years", "observed", "effect", "suspect"]
        and gauges["suspect"].dtype == bool
    )
    np.testing.assert_allclose(annual.groupby("id")["mean"].mean(), layer["mean"])
    with rasterio.open(mapped / "runoff.tif") as raster:
        assert (
            raster.descriptions == ("mean", "sd") and raster.crs == layer.crs and raster.res == (5000, 5000)
        )
        cells = np.array(list(raster.sample(layer.centroid.get_coordinates().to_numpy())))
    assert np.corrcoef(cells[:, 0], layer["local_mean"])[0, 1] > 0.85


@pytest.mark.parametrize("method", METHODS)
def test_predict_equals_map(method, cli, squares, square_records, tmp_path):
    squares.to_file(tmp_path / "c.gpkg")
    square_records.to_csv(tmp_path / "q.csv", index=False)
    units = (
        squares.assign(next_down=[*"bcf", *"ef", None]).set_geometry(squares.translate(500, 0)).to_crs(4326)
    )
    units.to_file(targets := tmp_path / "units.gpkg")
    options = ("--method", method, *QUICK * (method in list(METHODS)[:3]))
    assert (
        cli(
            "map",
            tmp_path / "c.gpkg",
            tmp_path / "q.csv",
            "--targets",
            targets,
            *options,
            "--out",
            tmp_path / "a",
        ).exit_code
        == 0
    )
    assert cli("predict", tmp_path / "a/fit.spde", targets, "--out", tmp_path / "b").exit_code == 0
    assert (tmp_path / "a/annual.csv").read_bytes() == (tmp_path / "b/annual.csv").read_bytes()
    assert gpd.read_file(tmp_path / "b/runoff.gpkg", layer="runoff").crs == 4326


@pytest.mark.parametrize("method", METHODS)
def test_validate_equals_map_for_a_hidden_gauge(method, cli, inputs, rivers, tmp_path):
    shapes, records = rivers.catchments, rivers.records
    folds = shapes[["id"]].assign(fold=np.arange(len(shapes)) % 7 == 0)
    folds.astype({"fold": int}).to_csv(tmp_path / "folds.csv", index=False)
    shapes[folds["fold"]].to_file(tmp_path / "hidden.gpkg")
    records[~records["id"].isin(shapes["id"][folds["fold"]])].to_csv(tmp_path / "kept.csv", index=False)
    options = "--method", method, "--level", 0.8, *QUICK * (method in list(METHODS)[:3]), "--out", tmp_path
    assert (
        cli(
            "map", inputs[0], tmp_path / "kept.csv", "--targets", tmp_path / "hidden.gpkg", *options
        ).exit_code
        == 0
    )
    mapped = {
        (): pd.read_csv(tmp_path / "annual.csv"),
        ("--long-term",): gpd.read_file(tmp_path / "runoff.gpkg", layer="runoff"),
    }
    for more, table in list(mapped.items())[: 1 + (method in ("adaptive", "topkriging"))]:
        assert cli("validate", *inputs, "--folds", tmp_path / "folds.csv", *more, *options).exit_code == 0
        both = pd.read_csv(tmp_path / "predictions.csv").merge(table, on=["id", "year"][: 2 - len(more)])
        assert len(both) >= 3
        for name in INTERVAL:
            np.testing.assert_allclose(both[f"{name}_x"], both[f"{name}_y"], rtol=1e-6)


def test_the_level_sets_the_interval(cli, mapped, files, tmp_path):
    assert (
        cli("predict", mapped / "fit.spde", files / "units.gpkg", "--level", 0.5, "--out", tmp_path).exit_code
        == 0
    )
    half, most = (pd.read_csv(folder / "annual.csv") for folder in (tmp_path, mapped))
    pd.testing.assert_frame_equal(half[["mean", "sd"]], most[["mean", "sd"]])
    assert 0.25 < np.median((half["upper"] - half["lower"]) / (most["upper"] - most["lower"])) < 0.36


def test_several_months(cli, squares, square_records, tmp_path):
    squares.to_file(tmp_path / "c.gpkg")
    monthly = square_records.merge(pd.Series([1, 2, 7], name="month"), how="cross").eval(
        "runoff_mm = runoff_mm * month / 70"
    )
    monthly.to_csv(tmp_path / "q.csv", index=False)
    assert (
        cli(
            "map", tmp_path / "c.gpkg", tmp_path / "q.csv", "--month", "1,7", *QUICK, "--out", tmp_path
        ).exit_code
        == 0
    )
    january, july = (
        gpd.read_file(tmp_path / f"month-0{month}/runoff.gpkg", layer="runoff") for month in (1, 7)
    )
    np.testing.assert_allclose(july[["mean", "discharge_m3s"]], 7 * january[["mean", "discharge_m3s"]])
    assert july["discharge_m3s"][0] == pytest.approx(july["mean"][0] * 1e5 / (31 * 86_400))


def test_validate_repeats_with_its_seed(cli, inputs, tmp_path):
    def run(seed, jobs):
        result = cli(
            "validate",
            *inputs,
            "--method",
            "ordinary,mean",
            "--folds",
            4,
            "--record-length",
            2,
            "--seed",
            seed,
            "--jobs",
            jobs,
            "--out",
            tmp_path,
        )
        assert "ordinary" in result.stdout
        return pd.read_csv(tmp_path / "predictions.csv")

    first = run(1, 1)
    assert list(first.columns) == ["method", "id", "year", "observed", *INTERVAL, *PARTS, "pit"]
    assert first.equals(run(1, 2)) and not first.equals(run(2, 1))
    assert pd.read_csv(tmp_path / "scores.csv")["method"].tolist() == ["ordinary", "mean"]


def test_site(cli, mapped, files, tmp_path):
    for count in (1, 3):
        result = cli("site", mapped / "fit.spde", files / "units.gpkg", "--count", count, "--out", tmp_path)
    assert {path.name for path in tmp_path.iterdir()} == {"sites.csv", "sites.gpkg"}
    table = pd.read_csv(tmp_path / "sites.csv")
    assert result.stdout.startswith("id,rank,reduction,cumulative") and len(table) == 400
    assert table["rank"].count() == 3 and table["cumulative"][0] == pytest.approx(table["reduction"].max())


def test_karst(cli, inputs, rivers, tmp_path):
    assert (
        cli("map", *inputs, "--method", "hydrostochastic", "--karst", "G03", "--out", tmp_path).exit_code == 0
    )
    assert set(pd.read_csv(tmp_path / "karst.csv")["from"]) == {"G03"}


def test_check(cli, squares, square_records, tmp_path):
    whole = gpd.GeoDataFrame({"id": ["all"]}, geometry=[squares.union_all()], crs=squares.crs)
    pd.concat([squares, whole]).to_file(tmp_path / "c.gpkg")
    square_records.loc[30], square_records.loc[31] = ("all", 2001, 300.0), ("nowhere", 2001, 1.0)
    square_records.to_csv(tmp_path / "q.csv", index=False)
    said = cli("check", tmp_path / "c.gpkg", tmp_path / "q.csv").stdout
    assert (
        "Values: 31 at 7 gauges" in said
        and "all has 46% of the flow of a, b" in said
        and "nowhere match no polygon" in said
    )


def test_the_demo_says_that_it_is_simulated_and_is_a_template(cli, tmp_path):
    result = cli("demo", "--out", tmp_path)
    assert "simulated" in result.stdout and "simulated" in (tmp_path / "report.html").read_text(
        encoding="utf-8"
    )
    assert cli("check", tmp_path / "inputs/catchments.gpkg", tmp_path / "inputs/runoff.csv").exit_code == 0


@pytest.mark.parametrize(
    ("options", "message"),
    [
        (["--method", "best"], "must be one of adaptive"),
        (["--years", "1900:1910"], "the records run from 2015 to 2020"),
        (["--years", "recent"], "as in 2006:2015"),
        (["--month", "6"], "has annual values"),
        (["--level", "95"], "a share between 0 and 1"),
        (["--grid", "0.001"], "grid cells is over the limit"),
        (["--set", "max_edge_km=0.005"], "mesh nodes is over the limit"),
        (["--set", "refinement=much"], "must be a number"),
        (["--set", "colour=red"], "the settings here are"),
        (["--covariate", "rain"], "not a column"),
        (["--targets", "none.gpkg"], "does not exist"),
        (["--id", "station"], "the column 'station'"),
    ],
)
def test_bad_input_exits_2_and_leaves_nothing(cli, inputs, tmp_path, options, message):
    result = cli("map", *inputs, *options, "--out", tmp_path / "out")
    assert result.exit_code == 2 and message in result.stderr
    assert not (tmp_path / "out").exists()


def test_an_interrupted_run_keeps_the_earlier_result(cli, inputs, tmp_path, monkeypatch):
    def interrupt(*_, **__):
        raise KeyboardInterrupt

    (tmp_path / "annual.csv").write_text("earlier")
    monkeypatch.setattr(map_files, "write_map_page", interrupt)
    assert cli("map", *inputs, "--method", "mean", "--out", tmp_path).exit_code != 0
    assert [path.read_text() for path in tmp_path.iterdir()] == ["earlier"]


def test_help_loads_no_numerical_library():
    code = "import sys, spde_hydro.cli.app; print(sorted({'numpy', 'pandas', 'numba'} & set(sys.modules)))"
    assert subprocess.check_output([sys.executable, "-c", code], text=True).strip() == "[]"


def test_a_map_loads_no_library_that_it_does_not_use(inputs, tmp_path):
    code = (
        "import gc, sys; from spde_hydro.cli.app import app; app(standalone_mode=False); "
        "print(gc.isenabled(), {'matplotlib.figure', 'rasterio', 'scipy.stats'} & set(sys.modules))"
    )
    command = [sys.executable, "-c", code, "map", *map(str, inputs), "--out", str(tmp_path)]
    assert subprocess.check_output(command, text=True).strip() == "True set()"
