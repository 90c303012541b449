"""Floods and low flows come from whole days, sound values, and peaks as they are published."""

import warnings

import numpy as np
import pandas as pd
import pytest

import spde_hydro as sh

FLOODS = "--statistic", "max", "--year-start", 10
PEAKS = pd.Series(
    [40.0, 61, 55, 48], pd.to_datetime(["2001-02-03", "2001-11-20", "2003-05-01", "2003-10-01"])
)
BY_WATER_YEAR = {("39001", year): peak for year, peak in zip(range(2001, 2005), PEAKS, strict=True)}


def test_part_of_a_day_is_no_day(records):
    times = pd.date_range("2001-01-01", "2001-12-31 23:45", freq="15min")
    is_flood = times.day_of_year == 100
    flow = np.where(is_flood, 50.0, 2.0) + (times.day_of_year == 200)
    rows = pd.DataFrame({"date": times, "id": "a", "q_m3s": flow})
    flows = records(rows[~is_flood | (times.hour < 1)], "--statistic", "max")
    assert flows.tolist() == [3] and "only a part was measured" in flows.attrs["said"]
    assert records(rows[~is_flood | (times.hour != 3)], "--statistic", "max").tolist() == [50]


def test_daily_readings_among_hourly_ones_are_whole_days(records):
    times = pd.date_range("2001-01-01", "2001-06-30").append(
        pd.date_range("2001-07-01", "2001-12-31 23:00", freq="h")
    )
    flows = records(
        pd.DataFrame({"date": times, "id": "a", "q_m3s": 1 + 8 * (times == "2001-03-03")}),
        "--statistic",
        "max",
    )
    assert flows.tolist() == [9] and not flows.attrs["said"]


@pytest.mark.parametrize(("value", "flag"), [("Dry", ""), ("trocken", ""), ("ZFL", ""), ("", "dry")])
def test_dry_is_zero(records, days, value, flag):
    is_dry = days["date"].between("2002-08-01", "2002-08-15")
    table = days.astype(object).assign(remark=np.where(is_dry, flag, ""))
    table.loc[is_dry, "discharge_m3s"] = value
    assert records(table, "--statistic", "min7")["a", 2002] == 0


@pytest.mark.parametrize(
    "flags", [{"Rejected": [False, True]}, {"valid": ["yes", "no"]}, {"quality": ["good", "Rejected"]}]
)
def test_rejected_values_are_left_out(records, flags):
    flows = records(pd.DataFrame({"id": "a", "year": [2001, 2002], "peak_m3s": [5, 9]} | flags), *FLOODS)
    assert flows.to_dict() == {("a", 2001): 5} and "rejects are left out" in flows.attrs["said"]


def test_doubted_values_are_reported(records):
    table = pd.DataFrame(
        {"id": "a", "name": "Bad Ischl", "year": [2001, 2002], "q_m3s": 5, "flag": ["", "suspect"]}
    )
    flows = records(table)
    assert (
        len(flows) == 2
        and "1 values that the publisher doubts are used (flag suspect)" in flows.attrs["said"]
    )


@pytest.mark.parametrize(("length", "factor"), [(10, 1 / 1000), (1, 1000), (5, 35.3)])
def test_a_short_slip_of_units_is_reported(records, days, length, factor):
    days.loc[410 : 409 + length, "discharge_m3s"] *= factor
    assert "times at 2002-02-15" in records(days).attrs["said"]


def test_a_flash_flood_is_no_slip(records, days):
    days.loc[410:415, "discharge_m3s"] *= [1000, 300, 60, 15, 4, 2]
    assert not records(days).attrs["said"]


def test_ephemeral_rivers_do_not_slip(real_data):
    with warnings.catch_warnings(record=True, action="always") as warned:
        sh.read_gauges(real_data / "australia/catchments.gpkg", real_data / "australia/runoff.csv")
    assert not [warning for warning in warned if "jump" in str(warning.message)]


def test_dated_peaks(records):
    table = pd.DataFrame({"id": "39001", "date": PEAKS.index, "flow_m3s": PEAKS.to_numpy()})
    table.loc[4] = ["39001", pd.Timestamp("2005-01-01"), 70]
    assert records(table, *FLOODS).to_dict() == BY_WATER_YEAR | {("39001", 2005): 70}
    assert "such as --year-start 10" in records(table, "--statistic", "max").attrs["said"]


def test_peaks_of_tidyhydat(records):
    at = PEAKS.index
    highs = pd.DataFrame({"STATION_NUMBER": "08MF005", "Parameter": "Flow", "Date": at, "YEAR": at.year})
    highs = highs.assign(PEAK_CODE="MAX", MONTH=at.month, DAY=at.day, Value=PEAKS.to_numpy(), Symbol="")
    flows = records(pd.concat([highs, highs.assign(PEAK_CODE="MIN", Value=1)]), *FLOODS)
    assert flows.tolist() == PEAKS.tolist()


def test_usgs_peaks(records):
    lines = ["# peaks", "agency_cd\tsite_no\tpeak_dt\tpeak_tm\tpeak_va\tpeak_cd", "5s\t15s\t10d\t6s\t8s\t33s"]
    lines.append("USGS\t39001\t1889-00-00\t\t90000\t7,Bm")
    lines += [f"USGS\t39001\t{day:%Y-%m}-00\t\t{peak / 0.3048**3}\t2" for day, peak in PEAKS.items()]
    flows = records("\n".join(lines), "--statistic", "max")
    assert flows.to_dict() == pytest.approx(BY_WATER_YEAR)
    assert "historic" in flows.attrs["said"] and "an estimate" in flows.attrs["said"]
    assert "give --statistic max" in records("\n".join(lines)).attrs["said"]


def test_regulated_usgs_peaks_are_named_by_their_gauge(records, real_data):
    said = records(real_data / "formats/usgs_peaks_01594440.rdb", "--statistic", "max").attrs["said"]
    assert "peaks of gauges 01594440 are marked as regulated" in said


@pytest.mark.parametrize(
    ("columns", "historic", "regulated", "plain"),
    [
        ("remark", "Historic flood mark", "affected by regulation", ""),
        ("peak_type", "historical", "regulated", "systematic"),
        ("historic,regulated", "yes,no", "no,yes", "no,no"),
    ],
)
def test_peaks_of_any_table_may_be_historic_or_regulated(records, columns, historic, regulated, plain):
    lines = [
        f"id,year,peak_m3s,{columns}",
        f"a,1852,90,{historic}",
        f"a,2001,5,{plain}",
        f"b,2001,7,{regulated}",
    ]
    flows = records("\n".join(lines), "--statistic", "max")
    assert flows.to_dict() == {("a", 2001): 5, ("b", 2001): 7}
    assert "historic peaks of gauges a are left out" in flows.attrs["said"]
    assert "peaks of gauges b are marked as regulated" in flows.attrs["said"]


def test_historic_means_are_only_old(records):
    assert records("id,year,discharge_m3s,status\na,1952,3,historic\na,1953,4,historic").tolist() == [3, 4]


@pytest.mark.parametrize("stage", ["", ",   1.250"])
def test_nrfa_peaks(records, stage):
    head = "[STATION NUMBER]\n39001\n[END]\n[AM Details]\nYear Type,Water Year,Oct\n[End]\n"
    body = "".join(f"{day:%d %b %Y},{peak:9.3f}{stage}\n" for day, peak in PEAKS.items())
    flows = records(
        f"{head}[AM Rejected]\n2001,2002\n[END]\n[AM Values]\n{body}[end]\n", *FLOODS, name="x.AM"
    )
    assert flows.to_dict() == {("39001", 2001): 40, ("39001", 2004): 48}


def test_the_published_usgs_peaks(records, real_data):
    flows = (
        records(real_data / "formats/usgs_peaks_01594440.rdb", "--statistic", "max")["01594440"] / 0.3048**3
    )
    assert list(flows.index) == list(range(2000, 2020)) and flows[[2011, 2012]].tolist() == pytest.approx(
        [16_800, 4900]
    )
