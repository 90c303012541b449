"""Which column has the values, the gauges and the ids: by whole words and by the data."""

import numpy as np
import pandas as pd
import pytest

import spde_hydro as sh

YEARS = pd.DataFrame({"id": "a", "year": [2001, 2002]})


@pytest.mark.parametrize(("statistic", "expected"), [("mean", 2), ("max", 9), ("q95", 0.5), ("min7", 0.3)])
def test_a_yearly_summary_gives_the_statistic_that_is_asked_for(records, statistic, expected):
    summary = YEARS.assign(mean_flow_m3s=2, peak_m3s=9, Q95_m3s=0.5, min7_m3s=0.3)
    assert records(summary, "--statistic", statistic).tolist() == [expected] * 2


@pytest.mark.parametrize(
    ("column", "statistic"),
    [
        ("mean_flow_m3s", "max"),
        ("peak_m3s", "q95"),
        ("low_flow_m3s", "max"),
        ("q95_m3s", "min7"),
        ("mean_annual_min_m3s", "max"),
    ],
)
def test_yearly_values_of_another_statistic_are_refused_unless_named(records, column, statistic):
    table = YEARS.assign(**{column: 2})
    refused = records(table, "--statistic", statistic)
    assert refused.empty and f"{column} says that it holds" in refused.attrs["said"]
    assert records(table, "--statistic", statistic, "--value", column).tolist() == [2, 2]


def test_days_are_taken_as_their_means_for_any_statistic(records, days):
    table = days.rename(columns={"discharge_m3s": "mean_m3s"}).assign(max_flow_m3s=99)
    assert records(table, "--statistic", "max").max() == days["discharge_m3s"].max()


@pytest.mark.parametrize("odd", ["Lake Outflow", "Outflow", "Flowerdale", "Aqualand", "Mill flow"])
def test_no_gauge_is_taken_for_the_values_by_its_name(records, days, yearly, odd):
    names = [odd, "Mill Brook", "Red River"]
    wide = days[["date"]].assign(**{name: k * days["discharge_m3s"] for k, name in enumerate(names, 1)})
    flows = records(wide, "--unit", "m3/s")
    for k, name in enumerate(names, 1):
        np.testing.assert_allclose(flows[name], k * yearly)


def test_the_polygons_settle_that_columns_are_gauges(squares):
    names = ["Flow", "Snow", "Code", "Notes", "Stage", "Error"]
    table = pd.DataFrame({"year": [2001]} | dict.fromkeys(names, 500))
    assert (sh.read_gauges(squares.assign(id=names), table, unit="mm").observed == 500).all()


def test_numbers_beside_one_gauges_flow_are_named(records, days, yearly):
    flows = records(days.drop(columns="id").assign(Brook=days["discharge_m3s"] / 7))
    np.testing.assert_allclose(flows["x"], yearly)
    assert "Brook are not used" in flows.attrs["said"]


def test_sediment_is_no_flow(records, days):
    rows = pd.DataFrame({"STATION_NUMBER": "08MF005", "Date": days["date"], "Parameter": "Load", "Value": 5})
    assert "holds another quantity (load" in records(rows).attrs["said"]


def test_the_records_choose_among_the_polygons_ids(squares, square_records):
    expected = sh.read_gauges(squares, square_records).observed
    for name in ("gauge_id", "EZG"):
        shapes = squares.rename(columns={"id": name}).assign(id=range(1, 7))
        gauges = sh.read_gauges(shapes, square_records.rename(columns={"id": name}))
        assert list(gauges.ids) == list("abcdef")
        np.testing.assert_array_equal(gauges.observed, expected)


def test_ids_are_not_taken_by_their_position(squares):
    table = pd.DataFrame({"river": "Ach", "key": list("abcdef"), "2001": 500, "2002": 600})
    assert (sh.read_gauges(squares, table, unit="mm").observed == [500, 600]).all()


@pytest.mark.parametrize("written", ["a\r", '"a\r"', " a ", "a\xa0", '"a\n"'])
def test_a_return_or_a_space_in_an_id(records, written):
    flows = records(f"id,year,q_m3s\n{written},2001,1\na,2002,2\n")
    assert flows.to_dict() == {("a", 2001): 1, ("a", 2002): 2}


def test_a_space_inside_an_id(records, squares):
    table = pd.DataFrame({"id": ["G 1", "G1"], "year": [2001, 2002], "q_m3s": 1})
    assert "'G 1' and 'G1' differ only in their spelling" in records(table).attrs["said"]
    assert sh.read_gauges(squares.assign(id=[f"G{k}" for k in range(1, 7)]), table).known[0].all()


def test_a_name_with_dollars_is_no_formula(cli, squares, tmp_path):
    squares.assign(**{"cost_$_per_$": [1.0, 2, 3, 5, 8, 9]}).to_file(tmp_path / "c.gpkg")
    given = tmp_path / "c.gpkg", "--value", "cost_$_per_$", "--method", "mean"
    assert cli("map", *given, "--out", tmp_path / "map").exit_code == 0
    assert cli("validate", *given, "--folds", 2, "--out", tmp_path / "scores").exit_code == 0


def test_check_and_the_report_show_every_plan(cli, squares, square_records, tmp_path):
    squares.to_file(polygons := tmp_path / "c.gpkg")
    squares[["geometry"]].to_file(targets := tmp_path / "t.gpkg")
    square_records.to_csv(runoff := tmp_path / "q.csv", index=False, sep=";", decimal=",")
    squares[["id"]].assign(fold=[1, 2] * 3).to_csv(folds := tmp_path / "f.csv", index=False)
    printed = cli("check", polygons, runoff, "--targets", targets, "--folds", folds).stdout
    assert "the ids are the row numbers" in printed and "fold: fold" in printed
    cli("map", polygons, runoff, "--method", "mean", "--out", tmp_path / "map")
    page = (tmp_path / "map/report.html").read_text("utf-8")
    assert "values: runoff_mm" in page and "the decimal mark is a comma" in page and str(tmp_path) not in page


def test_a_place_is_no_multiple_of_a_unit(records):
    wide = pd.DataFrame({"year": [2001], "Mill Brook (m3/s)": 2, "Thousand Springs (m3/s)": 2})
    assert records(wide).tolist() == [2, 2]
    for column in ("Old Mill (m3/s)", "old_mill_m3s"):
        assert records(YEARS.assign(**{column: 2})).tolist() == [2, 2]
    assert records(YEARS.assign(**{"flow (mill. m3)": 63.072})).tolist() == pytest.approx([2, 2])
