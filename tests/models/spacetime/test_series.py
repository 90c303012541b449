from dataclasses import replace

import numpy as np
import pandas as pd
import pytest

import spde_hydro as sh
from spde_hydro.models.series.flows import duration_curves

QUICK = sh.SpaceTimeKriging(point_models=("exponential",), starts=1)


@pytest.fixture(scope="module")
def made():
    return sh.simulate_hydrographs(9, 1500, seed=2)


def test_an_ungauged_hydrograph_has_honest_sds(made):
    fit = QUICK.fit(made.hide((np.arange(9) % 4 == 1)[:, None]))
    found = fit.predict(made.catchments.source[1::4].assign(id=["x", "y"]))
    truth = made.discharge_m3s[1::4].ravel()
    assert (
        found["mean"].min() >= 0 and 0.88 < np.mean(abs(found["mean"] - truth) < 1.96 * found["sd"]) <= 0.995
    )
    assert np.mean((found["mean"][:1500] - truth[:1500]) ** 2) < truth[:1500].var()


def test_duration_curves_are_less_flat_than_the_kriged_hydrographs(made):
    rows, flows = QUICK.fit(made).trials(0.95)
    truth = duration_curves(made.discharge_m3s[rows])
    corrected, kriged = (
        np.median(curves / truth, axis=0)
        for curves in (flows.duration.mean, duration_curves(flows.series.mean))
    )
    assert abs(corrected - 1).mean() < 0.8 * abs(kriged - 1).mean()
    assert np.mean((flows.duration.lower < truth) & (truth < flows.duration.upper)) > 0.85


@pytest.mark.slow
def test_gaps_are_filled_better_than_by_lines_or_a_donor(made):
    errors = sh.validate_gaps(made, QUICK).groupby("method")["relative_rmse"].mean()
    assert errors.idxmin() == "spacetime"


def test_a_held_out_record_does_not_reach_its_prediction(made):
    few = replace(
        made,
        catchments=made.catchments.take(np.arange(3)),
        discharge_m3s=made.discharge_m3s[:3],
        areas_km2=made.areas_km2[:3],
    )
    changed = replace(few, discharge_m3s=few.discharge_m3s * [[3], [1], [1]])
    before, after = (sh.validate_series(each, QUICK).predictions for each in (few, changed))
    pd.testing.assert_frame_equal(before[:1500], after[:1500], check_exact=True)
    assert not np.allclose(before["mean"][1500:], after["mean"][1500:])


def test_the_command_fills_gaps(made, cli, tmp_path):
    wide = pd.DataFrame(made.discharge_m3s.T, made.times.rename("time"), made.ids)
    table = wide.reset_index().melt("time", var_name="id", value_name="discharge_m3s")
    table = table[table["id"].isin(made.ids[:3])]
    table.drop(range(100, 148)).to_csv(tmp_path / "q.csv", index=False)
    made.catchments.source[:3].to_file(tmp_path / "c.gpkg")
    assert cli("series", tmp_path / "c.gpkg", tmp_path / "q.csv", "--out", tmp_path).exit_code == 0
    found = pd.read_csv(tmp_path / "series.csv")
    assert list(found.columns) == ["time", "id", "mean", "sd", "lower", "upper"]
    assert not (tmp_path / "fit.spde").exists()
    assert found["time"][1] == "2001-01-01T01:00:00Z"
    assert found.index[found["sd"] > 0].tolist() == list(range(100, 148))
    np.testing.assert_allclose(
        found["mean"].drop(range(100, 148)), table["discharge_m3s"].drop(range(100, 148))
    )


def local_table(start, periods=72, freq="h"):
    times = pd.date_range(start, periods=periods, freq=freq, tz="UTC")
    return times, pd.DataFrame(
        {"time": times.tz_convert("Europe/Oslo"), "id": "a", "q_m3s": np.arange(periods) + 1.0}
    )


@pytest.mark.parametrize("start", ["2020-03-28", "2020-10-24"])
def test_daylight_saving(squares, start):
    times, table = local_table(start)
    for given, zone in (
        (table.astype(str), None),
        (table.assign(time=table["time"].dt.tz_localize(None)), "Europe/Oslo"),
    ):
        found = sh.read_hydrographs(squares, given, timezone=zone)
        assert found.times.equals(times) and found.discharge_m3s[0].tolist() == table["q_m3s"].tolist()


def test_clocks_that_cannot_be_trusted_are_refused_by_name(squares):
    table = local_table("2020-10-24")[1]
    with pytest.raises(sh.InputError, match=r"a has 2020-10-25 02:00:00 twice.*--timezone"):
        sh.read_hydrographs(squares, table.assign(time=table["time"].dt.tz_localize(None)))
    times, table = local_table("2020-03-28")
    with pytest.raises(sh.InputError, match="02:00:00 does not exist in Europe/Oslo"):
        sh.read_hydrographs(squares, table.assign(time=times.tz_localize(None)), timezone="Europe/Oslo")
    table.loc[5, "time"] += pd.Timedelta(minutes=7)
    with pytest.raises(sh.InputError, match=r"irregular.*05:07:00.*--step"):
        sh.read_hydrographs(squares, table)
    assert sh.read_hydrographs(squares, table, step="1D").discharge_m3s[0].tolist() == [12.5, 36.5, 60.5]
