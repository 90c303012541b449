"""The Python calls write what the commands write."""

import inspect
import re
import sqlite3
import warnings
from contextlib import closing

import geopandas as gpd
import pandas as pd
import pytest

import spde_hydro as sh
from spde_hydro.workflows.inputs import GaugeOptions, HydrographOptions
from tests.daily_rivers import daily_rivers
from tests.flood_regions import flood_region, gev


def content(path):
    """A file's bytes; for a GeoPackage, its rows without the times at which it was written."""
    if path.suffix != ".gpkg":
        return path.read_bytes()
    with closing(sqlite3.connect(path)) as database:
        return [re.sub(r"'[\d-]{10}T[\d:.]+Z'", "", row) for row in database.iterdump()]


def assert_same_files(done, of_command, written, of_call):
    assert done.exit_code == 0, done.output
    names = sorted(path.relative_to(of_command) for path in of_command.rglob("*") if path.is_file())
    assert sorted(path.relative_to(of_call) for path in written.files) == names
    assert [name for name in names if content(of_command / name) != content(of_call / name)] == []


def test_map_and_predict(cli, files, tmp_path):
    catchments, runoff, units = files / "catchments.gpkg", files / "runoff.csv", files / "units.gpkg"
    options = "--years 2016:2020 --grid 25 --level 0.8 --set integration=mode --set fixed.power=0.5"
    shapes = ["--targets", units, "--rivers", files / "rivers.gpkg"]
    done = cli("map", catchments, runoff, *shapes, *options.split(), "--out", tmp_path / "command")
    # The tests ignore the package's warnings, and the report must have them all the same.
    written = sh.run_map(
        str(catchments),
        runoff,
        out=str(tmp_path / "call"),
        targets=units,
        rivers=files / "rivers.gpkg",
        method=sh.Adaptive(integration="mode", fixed={"power": 0.5}),
        years=range(2016, 2021),
        grid=25,
        level=0.8,
    )
    assert "suspect" in done.stderr
    assert_same_files(done, tmp_path / "command", written, tmp_path / "call")

    done = cli("predict", tmp_path / "command/fit.spde", catchments, "--out", tmp_path / "predict")
    for fit in (tmp_path / "call/fit.spde", sh.load_fit(tmp_path / "call/fit.spde")):
        written = sh.run_predict(fit, catchments, out=tmp_path / "predicted")
        assert_same_files(done, tmp_path / "predict", written, tmp_path / "predicted")


def test_several_months_on_threads(cli, squares, square_records, tmp_path):
    months = square_records.merge(pd.DataFrame({"month": [6, 7]}), how="cross")
    months["runoff_mm"] /= months["month"]
    squares.to_file(tmp_path / "c.gpkg")
    months.to_csv(tmp_path / "q.csv", index=False)
    inputs = tmp_path / "c.gpkg", tmp_path / "q.csv"
    done = cli("map", *inputs, "--month", "6,7", "--set", "integration=mode", "--out", tmp_path / "command")
    written = sh.run_map(*inputs, out=tmp_path / "call", month=[6, 7], method=sh.Adaptive(integration="mode"))
    assert_same_files(done, tmp_path / "command", written, tmp_path / "call")
    assert "Fewer than 12 gauges" in (tmp_path / "call/month-06/report.html").read_text("utf-8")


def test_validate_with_return_periods(cli, tmp_path):
    region = flood_region(gev(0.1), gauges=14, years=12)
    region.rivers.catchments.to_file(tmp_path / "c.gpkg")
    region.records.to_csv(tmp_path / "q.csv", index=False)
    inputs = tmp_path / "c.gpkg", tmp_path / "q.csv"
    options = "--statistic max --return-period 2,10 --method mean,regression --folds 3 --seed 4 --no-refit"
    done = cli("validate", *inputs, *options.split(), "--out", tmp_path / "command")
    written = sh.run_validate(
        *inputs,
        out=tmp_path / "call",
        statistic="max",
        return_period=[2, 10],
        method=["mean", sh.Regression()],
        folds=3,
        seed=4,
        refit=False,
    )
    assert_same_files(done, tmp_path / "command", written, tmp_path / "call")
    assert [path.parent.name for path in written.scores] == ["return-period-2", "return-period-10"]
    for path, scores in written.scores.items():
        assert pd.read_csv(path)["rmse"].tolist() == pytest.approx(scores["rmse"].tolist(), rel=1e-4)


@pytest.mark.parametrize(
    ("flags", "keywords"),
    [("--format netcdf", {"format": "netcdf"}), ("--validate --folds 2", {"validate": True, "folds": 2})],
)
def test_series(flags, keywords, cli, tmp_path):
    made = daily_rivers(6, 60, 1)
    made.catchments.to_file(tmp_path / "c.gpkg")
    made.records.to_csv(tmp_path / "q.csv", index=False)
    inputs = tmp_path / "c.gpkg", tmp_path / "q.csv"
    done = cli("series", *inputs, "--method", "spde", *flags.split(), "--out", tmp_path / "command")
    written = sh.run_series(*inputs, out=tmp_path / "call", method=sh.DailyFlows(), **keywords)
    assert_same_files(done, tmp_path / "command", written, tmp_path / "call")


def test_tables_in_memory_are_mapped_and_warnings_reach_the_caller(squares, square_records, tmp_path):
    with pytest.warns(sh.DataWarning, match="catchments f have no values"):
        written = sh.run_map(squares, square_records[:25], targets=squares[:2], method="mean", out=tmp_path)
    assert len(gpd.read_file(tmp_path / "runoff.gpkg", layer="runoff")) == 2
    page = (tmp_path / "report.html").read_text("utf-8")
    assert "a GeoDataFrame" in page and "Catchments f have no values" in page
    assert repr(written) == "<Written: 5 files>"


@pytest.mark.parametrize(
    ("keywords", "error", "message"),
    [
        ({"method": "mean,donor"}, sh.InputError, "one method"),
        ({"method": sh.DailyFlows()}, sh.InputError, "a model such as Adaptive"),
        ({"month": []}, sh.InputError, "list of months is empty"),
        ({"yeers": (2001, 2003)}, TypeError, "yeers"),
    ],
)
def test_a_refused_call_writes_nothing(keywords, error, message, squares, square_records, tmp_path):
    with pytest.raises(error, match=message):
        sh.run_map(squares, square_records, out=tmp_path / "out", **keywords)
    assert not (tmp_path / "out").exists()


def test_an_input_in_a_list_is_never_replaced(squares, square_records, tmp_path):
    square_records.to_csv(tmp_path / "annual.csv", index=False)
    with pytest.raises(sh.InputError, match="would be lost"):
        sh.run_map(squares, [tmp_path / "annual.csv"], method="mean", out=tmp_path)


@pytest.mark.parametrize(
    ("options", "reader"), [(GaugeOptions, sh.read_gauges), (HydrographOptions, sh.read_hydrographs)]
)
def test_the_typed_keywords_are_the_readers(options, reader):
    parameters = inspect.signature(reader).parameters.values()
    keywords = {parameter.name for parameter in parameters if parameter.kind == parameter.KEYWORD_ONLY}
    assert set(options.__annotations__) == keywords


def test_the_targets_in_what_delineate_wrote_are_its_units(cli, files, rivers, fit, tmp_path):
    outlets = rivers.units.set_index("id").loc[rivers.catchments["unit"][:3]].representative_point()
    gpd.GeoDataFrame({"id": list("abc")}, geometry=outlets.to_numpy(), crs=outlets.crs).to_file(
        tmp_path / "o.gpkg"
    )
    made = tmp_path / "made.gpkg"
    assert cli("delineate", files / "units.gpkg", tmp_path / "o.gpkg", "--out", made).exit_code == 0
    with warnings.catch_warnings():
        warnings.simplefilter("error", sh.DataWarning)
        targets = fit.targets(made)
    assert targets.network is not None and list(targets.ids) == list(fit.targets(f"{made}:units").ids)
    assert list(fit.targets(f"{made}:catchments").ids) == list("abc")


def test_another_files_layer_of_units_is_not_preferred(squares, fit, tmp_path):
    squares[:2].to_file(tmp_path / "mine.gpkg", layer="basins")
    squares.to_file(tmp_path / "mine.gpkg", layer="units")
    with pytest.warns(sh.DataWarning, match="the first is read"):
        assert len(fit.targets(tmp_path / "mine.gpkg")) == 2
