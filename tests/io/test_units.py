"""Units, against conversions worked by hand."""

import numpy as np
import pandas as pd
import pytest

import spde_hydro as sh
from spde_hydro.io.units import stated_unit, unit_in

FOOT = 0.3048
# What 1 m³/s from 100 km², in a year of 365 days, is in each unit.
SPELLINGS = {
    "discharge_m3s": 1, "Q [m³ s⁻¹]": 1, "flow in cubic metres per second": 1, "Q_cumecs": 1, "q_l_s": 1000,
    "q (l/s/ha)": 0.1, "q_lskm2": 10, "q [L s-1 km-2]": 10, "q (l/(s·km²))": 10, "q (l/s/100 km2)": 1000,
    "Q (m3/s) per km2": 0.01, "discharge (1000 m3/s)": 1e-3, "discharge_1000m3s": 1e-3,
    "flow (10³ m³/day)": 86.4, "flow, thousands of cfs": 1e-3 / FOOT**3, "flow_kcfs": 1e-3 / FOOT**3,
    "q_cfsm": 0.025899881 / FOOT**3, "Q (m3/h)": 3600, "Q (l/min)": 60_000, "flow_ML_d": 86.4,
    "flow (GL)": 31.536, "flow (Mm3/yr)": 31.536, "flow (hm³/a)": 31.536, "flow (mill. m3)": 31.536,
    "flow (10^6 m3)": 31.536, "flow_acre_ft": 25_566.651, "runoff_mm": 315.36, "runoff_mm_obs": 315.36,
    "runoff (mm/a)": 315.36, "runoff (0.1 mm)": 3153.6, "runoff_mm_day": 0.864, "runoff (mm/month)": 26.298,
    "runoff_in": 12.415748, "runoff (inches)": 12.415748, "runoff (m/yr)": 0.31536,
    "runoff (kg m-2 s-1)": 1e-5, "Q100_m3s": 1, "q_m3s_2016": 1, "Q (cu m/s)": 1, "caudal (l/seg)": 1000,
    "debit (milliers de m3)": 31_536, "volume (mln m3)": 31.536, "runoff (tenths of mm)": 3153.6,
    "runoff (mm/water year)": 315.36, "discharge at stage recorder (m3/s)": 1,
}  # fmt: skip


def read(squares, table, **options):
    return sh.read_gauges(squares, pd.DataFrame({"id": ["a"], "year": [2001]} | table), **options)


@pytest.mark.parametrize("name", SPELLINGS)
def test_the_whole_unit_counts(squares, name):
    assert read(squares, {name: [SPELLINGS[name]]}).observed[0, 0] == pytest.approx(315.36)


@pytest.mark.parametrize(
    "name",
    [
        "q (m3/s/capita)",
        "q (m3/s x 1000)",
        "q (x1000 m3/s)",
        "q_m3s*10",
        "log_runoff_mm",
        "q (mm/km2)",
        "q (l/s/s)",
        "Q (106 m3)",
        "flow (M m3)",
        "q_l_s_km",
    ],
)
def test_what_is_left_over_is_refused_until_the_unit_is_given(squares, name):
    with pytest.raises(sh.InputError, match=r"not just .* give --unit"):
        stated_unit(name, "the table")
    assert read(squares, {name: [1]}, unit="m3/s").observed[0, 0] == pytest.approx(315.36)


@pytest.mark.parametrize(
    "name", ["La Loire", "M3", "M3771810", "flow in year", "yyyy-mm-dd", "level (m)", "Lay", "2016"]
)
def test_names_are_no_units(name):
    assert unit_in(name) is None


def test_each_row_and_column_keeps_its_own_unit(squares):
    rows = {
        "id": list("abcd"),
        "year": 2001,
        "value": [1, 1000, 315.36, 2],
        "unit": ["m3/s", "L/s", "mm", "m"],
    }
    with pytest.warns(sh.DataWarning, match="1 rows in m are no runoff"):
        np.testing.assert_allclose(read(squares, rows).observed[:4, 0], [315.36] * 3 + [np.nan])
    wide = pd.DataFrame({"year": [2001], "a (m3/s)": 1, "b (l/s/km2)": 10})
    np.testing.assert_allclose(sh.read_gauges(squares, wide).observed[:2, 0], 315.36)
    with pytest.raises(sh.InputError, match="L/s in its column of units, but q_m3s"):
        read(squares, {"q_m3s": [1], "unit": ["L/s"]})


@pytest.mark.parametrize(("name", "sd"), [("sd", 0.1), ("sd_l_s", 100), ("error (%)", 10)])
def test_errors_have_a_unit_too(squares, name, sd):
    assert read(squares, {"q_m3s": [1], name: [sd]}, sd=name).variances[0, 0] == pytest.approx(31.536**2)


@pytest.mark.parametrize(("step", "factor"), [("D", 1000), ("D", 1 / 35.3), ("MS", 1000), ("YS", 1 / 86.4)])
def test_a_jump_by_a_units_factor_is_reported(squares, step, factor):
    dates = pd.date_range("2001", "2008-12-31", freq=step)
    flow = np.exp(0.5 * np.sin(dates.day_of_year / 58) + np.random.default_rng(0).normal(0, 0.05, len(dates)))
    with pytest.warns(sh.DataWarning, match=r"jump.* a by about .* times at 2004"):
        sh.read_gauges(
            squares, pd.DataFrame({"date": dates, "id": "a", "q_m3s": flow * factor ** (dates.year > 2003)})
        )


@pytest.mark.parametrize(
    "columns", [{"discharge_l_s": 400}, {"discharge": 400, "unit": "L/s"}, {"volume (hm3/yr)": 12.62304}]
)
def test_transfers_are_converted(squares, square_records, columns):
    table = pd.DataFrame({"from": ["a"], "to": ["NA"]} | columns)
    found = sh.read_gauges(squares, square_records, transfers=table).transfers.discharge_m3s
    np.testing.assert_allclose(found, np.full((1, 5), -0.4))


def test_doubtful_transfers_are_named(squares, square_records):
    def given(**columns):
        sh.read_gauges(
            squares, square_records, transfers=pd.DataFrame({"from": ["a"], "to": ["b"]} | columns)
        )

    with pytest.warns(sh.DataWarning, match=r"larger than their rivers.*leaves a, more enters b"):
        given(discharge_m3s=400)
    with pytest.warns(sh.DataWarning, match="does not state its unit"):
        given(discharge=0.1)
    for columns, message in [
        ({"month": 3}, "yearly means"),
        ({"year": "2001-2005"}, "not one year"),
        ({"unit": "mm"}, "no discharge"),
    ]:
        with pytest.raises(sh.InputError, match=message):
            given(discharge=0.1, **columns)


@pytest.mark.parametrize(
    "rows", [",,[L/s]\na,2001,1000", ",,1000 L/s\na,2001,1", "a,2001,1000 L/s\nTotal,,1000"]
)
def test_units_below_the_header_or_in_the_cells(squares, tmp_path, rows):
    (tmp_path / "q.csv").write_text(f"id,year,flow\n{rows}\n")
    assert sh.read_gauges(squares, tmp_path / "q.csv").observed[0, 0] == pytest.approx(315.36)


@pytest.mark.parametrize(
    "columns",
    [
        {"obs_m3s": 1, "simulated_flow_m3s": 2},
        {"mean_m3s": 1, "max_flow_m3s": 9},
        {"q_m3s": 1, "baseflow_m3s": 0.3},
        {"value": 1, "unit": "m3/s", "zero_flow_days": 12},
        {"Discharge quality controlled (m3/s)": 1, "Discharge raw (m3/s)": 2},
        {"estimated_flow_m3s": 1, "n_obs": 24},
        {"q_m3s": 1, "statistic": "MQ"},
        {"q_m3s": 1, "aggregation": "annual", "unit": "Upper basin"},
        {"q_m3s": 1} | {f"P{month}": 50 for month in range(1, 13)},
    ],
)
def test_the_observed_flow_is_found_among_its_likes(squares, columns):
    assert read(squares, columns).observed[0, 0] == pytest.approx(315.36)


def test_names_that_cast_doubt(squares):
    with pytest.raises(sh.InputError, match="--value"):
        read(squares, {"gauged_m3s": 1, "max_flow_m3s": 9, "naturalised_m3s": 2})
    for columns, message in [
        ({"peak_flow_m3s": 1}, "extremes"),
        ({"q_m3s": 1, "scale_factor": 0.1}, "not applied"),
        ({"mean_daily_runoff_mm": 0.864}, "mm/day"),
    ]:
        with pytest.warns(sh.DataWarning, match=message):
            assert read(squares, columns).observed[0, 0] == pytest.approx(315.36)


def test_the_ends_of_transfers_have_other_names_too(squares, square_records):
    def flows(columns):
        return sh.read_gauges(squares, square_records, transfers=pd.DataFrame([columns])).transfers.places

    assert len(flows({"from_gauge": "a", "to_gauge": "b", "total_m3s": 0.01})) == 2
    with pytest.warns(sh.DataWarning, match="to_river is not used"):
        assert len(flows({"from": "a", "to_river": "b", "discharge_m3s": 0.01})) == 1
