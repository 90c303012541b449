"""The folders and the report of return periods."""

import geopandas as gpd
import numpy as np
import pandas as pd
import pytest

from tests.flood_regions import flood_region, gev
from tests.report.test_pages import drive, needs_browser


@pytest.fixture(scope="module")
def run(cli, tmp_path_factory):
    folder = tmp_path_factory.mktemp("floods")
    region = flood_region(gev(0.1), gauges=12, years=20)
    region.rivers.catchments.to_file(folder / "c.gpkg")
    records = region.records.copy()
    records.loc[records["id"] == "G03", "discharge_m3s"] *= np.linspace(1, 5, 20)
    records.to_csv(folder / "q.csv", index=False)

    def run(command, periods, out, *options):
        inputs = folder / "c.gpkg", folder / "q.csv", "--statistic", "max", "--set", "integration=mode"
        return cli(command, *inputs, "--return-period", periods, "--out", out, *options)

    return run


def test_each_period_has_a_folder_and_one_has_none(run, cli, tmp_path):
    out = tmp_path / "out"
    assert run("map", "2,100", out, "--grid", 10).exit_code == 0
    assert {path.name for path in out.iterdir()} == {"return-period-2", "return-period-100"}
    names = {path.name for path in (out / "return-period-100").iterdir()}
    several = gpd.read_file(out / "return-period-100/runoff.gpkg", layer="runoff")
    stored = out / "return-period-100/fit.spde"
    assert (
        cli("predict", stored, out / "return-period-2/runoff.gpkg:runoff", "--out", tmp_path / "p").exit_code
        == 0
    )
    np.testing.assert_allclose(pd.read_csv(tmp_path / "p/annual.csv")["mean"], several["mean"], rtol=1e-6)

    assert run("map", "100", out, "--grid", 10).exit_code == 0
    assert {path.name for path in out.iterdir()} == names
    pd.testing.assert_frame_equal(gpd.read_file(out / "runoff.gpkg", layer="runoff"), several)


def test_validation_has_a_folder_for_each_period(run, tmp_path):
    done = run("validate", "2,10", tmp_path, "--folds", 2)
    assert done.exit_code == 0 and "quantile_score" in done.stdout
    scores = pd.read_csv(tmp_path / "return-period-10/scores.csv")
    assert list(scores)[-4:] == ["return_period", "exceeded", "expected", "quantile_score"]
    assert scores["expected"].tolist() == [0.1]
    assert "Years that pass it" in (tmp_path / "return-period-2/report.html").read_text("utf-8")


@pytest.mark.parametrize(("periods", "message"), [("2;10", "as in 100 or 2,10,100"), ("10,1", "over 1 year")])
def test_wrong_periods_are_refused(run, tmp_path, periods, message):
    done = run("map", periods, tmp_path)
    assert done.exit_code == 2 and message in done.stderr


@needs_browser
def test_the_report_draws_the_growth_curve_and_names_a_trend(run, tmp_path):
    assert "G03 (rising)" in run("map", "100", tmp_path).stderr
    shown = drive(
        tmp_path / "report.html",
        """
        const search = document.getElementById("search"), card = document.getElementById("unit");
        search.value = "G07";
        search.dispatchEvent(new Event("change"));
        found.dots = card.querySelectorAll("circle").length;
        found.card = card.textContent;
        found.factors = [...card.querySelectorAll("table > tr")].map((row) => row.cells[1].textContent);
        found.rows = [...document.querySelectorAll("tr")].map((row) => row.textContent)
        """,
    )
    assert shown["dots"] == 20 and "the years of gauge G07" in shown["card"]
    assert (np.diff(list(map(float, shown["factors"]))) > 0).all()
    assert any(row.startswith("G03") and "clearly rise" in row for row in shown["rows"])
