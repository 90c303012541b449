"""Records give the same years in small batches, in any order, and from many files."""

import numpy as np
import pandas as pd
import pytest

import spde_hydro as sh
from spde_hydro import scratch
from spde_hydro.io.opening import decoding, frames
from spde_hydro.io.records import grouping, years


@pytest.fixture
def small_batches(monkeypatch):
    monkeypatch.setattr(decoding, "BLOCK_BYTES", 20_000)
    monkeypatch.setattr(frames, "BATCH_CELLS", 2500)
    monkeypatch.setattr(grouping, "CHUNK_ROWS", 700)
    monkeypatch.setattr(scratch, "IN_MEMORY_BYTES", 20_000)


@pytest.fixture
def nation(days):
    flows = days["discharge_m3s"]
    return pd.concat([days.assign(id=name, discharge_m3s=k * flows) for k, name in enumerate("abcdef", 1)])


@pytest.mark.parametrize("form", ["csv", "parquet", "german", "wide"])
@pytest.mark.parametrize("order", ["id", "date", "random"])
def test_any_order_gives_each_years_quantile(records, nation, small_batches, tmp_path, order, form):
    expected = nation.groupby(["id", nation["date"].dt.year])["discharge_m3s"].quantile(0.05)
    rows = (
        nation.sample(frac=1, random_state=0)
        if order == "random"
        else nation.sort_values(order, kind="stable")
    )
    path = tmp_path / "q"
    if form == "parquet":
        rows.to_parquet(path)
    elif form == "german":
        rows.to_csv(path, index=False, sep=";", decimal=",", date_format="%d.%m.%Y", encoding="utf-16")
    elif form == "wide":
        rows.pivot(index="date", columns="id", values="discharge_m3s").to_csv(path)
    else:
        rows.to_csv(path, index=False)
    flows = records(path, "--statistic", "q95", "--unit", "m3/s")
    np.testing.assert_allclose(flows, expected)
    assert list(flows.index) == list(expected.index) and not flows.attrs["said"]


def test_few_gauges_are_held_at_a_time(squares, nation, small_batches, monkeypatch):
    sizes = []

    def counted(readings, *others):
        sizes.append(sum(len(each.rows) for each in readings))
        return spans_of(readings, *others)

    spans_of = years.spans_of
    monkeypatch.setattr(years, "spans_of", counted)
    sh.read_gauges(squares, nation)
    assert sum(sizes) == len(nation) and max(sizes) <= len(nation) / 3


def test_late_lines_are_named(records, nation, small_batches):
    lines = nation.to_csv(index=False).splitlines()
    assert (
        "line 5001: '2x' is not a number"
        in records("\n".join([*lines[:5000], "2009-01-01,e,2x"])).attrs["said"]
    )
    said = records("\n".join([*lines, "", "2001-01-01,a,77"])).attrs["said"]
    assert f"3 in line 2 and 77 in line {len(lines) + 2}" in said


def test_what_only_late_rows_tell(records, days, yearly, small_batches):
    levels = days.assign(parameter="level", discharge_m3s=1)
    table = pd.concat([levels, levels.assign(id="b"), days.assign(parameter="flow")])
    np.testing.assert_allclose(records(table), yearly)
    whole = pd.concat([days.assign(id=name, discharge_m3s="2") for name in "bc"])
    table = pd.concat([whole, days.assign(discharge_m3s="1,5")]).to_csv(index=False, sep=";")
    assert records(table)["a"].tolist() == [1.5] * 3


@pytest.mark.parametrize("name", ["{id}_{year}.csv", "{year}/{id}.csv"])
def test_water_years_span_a_file_for_each_gauge_and_year(squares, nation, small_batches, tmp_path, name):
    for (gauge, year), rows in nation.groupby(["id", nation["date"].dt.year]):
        path = tmp_path / name.format(id=gauge, year=year)
        path.parent.mkdir(exist_ok=True)
        rows.drop(columns="id").to_csv(path, index=False)
    from_files, expected = (
        sh.read_gauges(squares, source, year_start=10).observed for source in (tmp_path, nation)
    )
    np.testing.assert_allclose(from_files, expected)


def test_a_folder_with_a_list_of_stations_and_gaps_in_every_file(records, nation, tmp_path):
    for gauge, rows in nation.groupby("id"):
        rows = rows.drop(columns="id")
        rows.iloc[5, 1] = -999
        rows.to_csv(tmp_path / f"{gauge}.csv", index=False)
    (tmp_path / "stations.csv").write_text("id,name,area_km2\na,Old Bridge,100\n")
    flows = records(tmp_path)
    assert len(flows) == 18 and "stations.csv has a row for each id" in flows.attrs["said"]
    assert "and 3 more: 6 values of -999 are taken to be missing" in flows.attrs["said"]


def test_a_copy_is_not_the_gauge_that_its_name_has(squares, days, tmp_path):
    days.drop(columns="id").to_csv(tmp_path / "a.csv", index=False)
    days.drop(columns="id").assign(discharge_m3s=1).to_csv(tmp_path / "a_old.csv", index=False)
    with pytest.warns(sh.DataWarning, match="a_old match no polygon"):
        np.testing.assert_allclose(
            sh.read_gauges(squares, tmp_path).observed, sh.read_gauges(squares, days).observed
        )


def test_running_out_of_memory_is_said_in_words(records, squares, days, monkeypatch):
    monkeypatch.setattr(years, "spans_of", lambda *_: np.empty(2**58))
    assert "error: the work does not fit in memory" in records(days).attrs["said"]
    with pytest.raises(sh.InputError, match="does not fit in memory"):
        sh.read_gauges(squares, days)


def test_a_column_for_each_year_is_no_list_of_stations(records, tmp_path):
    (tmp_path / "q.csv").write_text("id,flow_2001_m3s,flow_2002_m3s\na,1,2\n")
    assert records(tmp_path).tolist() == [1, 2]
