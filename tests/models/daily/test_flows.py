"""Daily flows against the simulated truth."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest

import spde_hydro as sh
from spde_hydro.models.daily import shapes
from spde_hydro.models.daily.shapes import learn_shapes
from spde_hydro.models.series_methods import choose_series_model
from tests.daily_rivers import daily_rivers


def by_target(table, column):
    return table[column].to_numpy().reshape(table["id"].nunique(), -1)


def ungauged(made):
    return ~made.units["id"].isin(made.catchments["unit"]).to_numpy()


def efficiencies(predicted, truth):
    return 1 - ((predicted - truth) ** 2).mean(axis=1) / truth.var(axis=1)


@pytest.fixture(scope="module")
def on_units(daily_fit, made):
    return daily_fit.predict(made.units)


def test_a_network_gets_its_days_within_honest_bounds(on_units, made):
    assert np.median(efficiencies(by_target(on_units, "mean"), made.truth)) > 0.8
    # The intervals are for a new gauge. Many units are smaller or snowier than any gauged catchment.
    gauged = made.truth * np.random.default_rng(0).lognormal(0, 0.03, made.truth.shape)
    inside = (by_target(on_units, "lower") <= gauged) & (gauged <= by_target(on_units, "upper"))
    assert 0.85 < inside[ungauged(made)].mean() < 0.99
    assert on_units["mean"].between(on_units["lower"], on_units["upper"]).all()
    assert on_units["lower"].min() >= 0


def test_the_means_are_those_of_the_map(on_units, made):
    gauges = sh.read_gauges(made.catchments, made.records, covariates=["snow", "dummy"])
    mapped = sh.Adaptive().fit(gauges).predict(made.units)
    np.testing.assert_allclose(by_target(on_units, "mean").mean(axis=1), mapped["discharge_m3s"], rtol=1e-4)


def test_duration_curves_fall_and_have_little_bias(daily_fit, made):
    curves = daily_fit.duration(made.units)
    assert (np.diff(by_target(curves, "mean")) <= 0).all()
    # The intervals are calibrated on gauges, and claim nothing for rivers beyond their range.
    is_like_a_gauge = ungauged(made) & ~daily_fit.annual.predict(made.units)["outside_range"].to_numpy()
    for percent in (5, 50, 95):
        rows = curves[curves["exceeded"] == percent]
        truth = np.quantile(made.truth, 1 - percent / 100, axis=1)
        assert np.median(rows["mean"] / truth) == pytest.approx(1, abs=0.1)
        assert ((rows["lower"] <= truth) & (truth <= rows["upper"]))[is_like_a_gauge].mean() > 0.85


def test_the_attribute_that_matters_gets_the_short_length(daily_fit):
    values = daily_fit.parameters()["value"]
    assert values["length_of_dummy"] > 3 * values["length_of_snow"]


def test_a_stated_area_turns_depth_into_discharge(daily_fit, made):
    plain = made.units.drop(columns="next_down")[:3]
    doubled = plain.assign(area_km2=2 * plain.area / 1e6)
    np.testing.assert_allclose(daily_fit.predict(doubled)["mean"], 2 * daily_fit.predict(plain)["mean"])


def test_a_stored_fit_gives_the_same_days(daily_fit, on_units, made, tmp_path):
    sh.save_fit(daily_fit, tmp_path / "fit.spde")
    pd.testing.assert_frame_equal(sh.load_fit(tmp_path / "fit.spde").predict(made.units), on_units, rtol=1e-9)


def test_ragged_records_are_completed(hydrographs):
    hidden = np.random.default_rng(0).random(hydrographs.known.shape) < 0.01
    hidden[0, 366:] = True
    hidden[1, ~np.isin(hydrographs.times.month, [6, 7, 8])] = True
    hidden[:, 100:104] = True
    with pytest.warns(sh.DataWarning, match=f"{hydrographs.ids[1]} have no complete year"):
        fit = sh.DailyFlows().fit(hydrographs.hide(hidden))
    filled = fit.predict()
    mean, sd, lower, upper = (by_target(filled, name) for name in ("mean", "sd", "lower", "upper"))
    truth = hydrographs.discharge_m3s
    np.testing.assert_allclose(mean[~hidden], truth[~hidden])
    assert (sd[~hidden] == 0).all() and (sd[hidden] > 0).all()
    assert (efficiencies(mean, truth)[:2] > 0.8).all()
    assert ((lower <= truth) & (truth <= upper))[2:, 100:104].mean() > 0.8
    depth = mean[0].mean() / hydrographs.areas_km2[0] / fit.annual.gauges.m3s_per_km2
    assert depth == pytest.approx(fit.annual.predict()["mean"][0], rel=0.02)


def test_a_record_of_wet_days_does_not_make_a_wet_gauge(hydrographs):
    regional = hydrographs.specific.mean(axis=0)
    hidden = np.zeros(hydrographs.known.shape, dtype=bool)
    hidden[3] = regional < np.median(regional)
    ragged = hydrographs.hide(hidden)
    true_mean = hydrographs.specific[3].mean()
    assert np.nanmean(ragged.specific[3]) > 1.25 * true_mean
    assert learn_shapes(ragged, ragged.yearly()).means[3] == pytest.approx(true_mean, rel=0.08)


def test_a_regulated_gauge_gets_little_weight(hydrographs):
    discharge = hydrographs.discharge_m3s.copy()
    discharge[5] = discharge[5].mean() * np.where(hydrographs.times.day_of_week < 5, 1.35, 0.125)
    regulated = replace(hydrographs, discharge_m3s=discharge)
    excess = learn_shapes(regulated, regulated.yearly()).excess
    assert excess[5] > 5 * np.delete(excess, 5).max()


def test_dry_rivers_are_dry(hydrographs, made):
    specific = hydrographs.specific
    discharge = (
        np.maximum(specific - np.quantile(specific, 0.3, axis=1)[:, None], 0) * hydrographs.areas_km2[:, None]
    )
    discharge[2] = 0
    discharge[2, :5] = np.nan
    fit = sh.DailyFlows().fit_fold(replace(hydrographs, discharge_m3s=discharge))
    assert np.median((by_target(fit.predict(made.units), "mean") == 0).mean(axis=1)) == pytest.approx(
        0.3, abs=0.08
    )
    assert fit.duration(made.units).query("exceeded == 95")["mean"].median() == 0
    assert (by_target(fit.predict(), "mean")[2] == 0).all()


def test_no_hidden_day_reaches_its_prediction(made):
    few = sh.read_hydrographs(made.catchments[:6], made.records[made.records["date"].dt.year == 2020])
    discharge = few.discharge_m3s.copy()
    discharge[::2] = 3 * discharge[::2, ::-1]
    folds = pd.DataFrame({"id": few.ids, "fold": np.arange(6) % 2})
    before, after = (
        sh.validate_series(each, sh.DailyFlows(), folds=folds)
        for each in (few, replace(few, discharge_m3s=discharge))
    )
    for old, new in ((before.predictions, after.predictions), (before.duration, after.duration)):
        is_hidden = old["id"].isin(few.ids[::2])
        pd.testing.assert_frame_equal(old[is_hidden], new[is_hidden], check_exact=True)
        assert not np.allclose(old["mean"][~is_hidden], new["mean"][~is_hidden])


@pytest.mark.parametrize(
    ("count", "hours", "method"),
    [(9, 24, "spacetime"), (10, 24, "spde"), (30, 1, "spacetime"), (10, 168, "spde")],
)
def test_auto_chooses_by_the_gauges_and_the_step(count, hours, method):
    choice = choose_series_model("auto", sh.simulate_hydrographs(count, 10, step_hours=hours), None, 0)
    assert choice.model.name == method and choice.reason


def test_records_that_cannot_be_kriged_are_refused(hydrographs):
    with pytest.raises(sh.InputError, match="fewer than two gauges ever flow"):
        sh.DailyFlows().fit(replace(hydrographs, discharge_m3s=0 * hydrographs.discharge_m3s))
    in_turn = np.arange(len(hydrographs.times)) % len(hydrographs) != np.arange(len(hydrographs))[:, None]
    with pytest.raises(sh.InputError, match="at the same times"):
        sh.DailyFlows().fit(hydrographs.hide(in_turn))


@pytest.mark.slow
def test_tiles_give_nearly_the_days_of_one_system(monkeypatch, tmp_path):
    made = daily_rivers(320, 1400, 1, seed=2)
    hydrographs = sh.read_hydrographs(made.catchments, made.records, covariates="snow")
    fit = sh.DailyFlows().fit_fold(hydrographs)
    assert len(fit.state.shapes.lands[0].tiling.leaves) > 2
    tiled = fit.predict(made.units)
    sh.save_fit(fit, tmp_path / "fit.spde")
    pd.testing.assert_frame_equal(sh.load_fit(tmp_path / "fit.spde").predict(made.units), tiled, rtol=1e-6)
    monkeypatch.setattr(shapes, "_ONE_SYSTEM_GAUGES", 400)
    whole = sh.DailyFlows().fit_fold(hydrographs).predict(made.units)
    assert np.quantile(abs(tiled["mean"] - whole["mean"]) / (whole["sd"] + 0.01 * whole["mean"]), 0.95) < 0.3


@pytest.mark.slow
def test_regions_far_apart_are_each_as_if_alone():
    here, there = daily_rivers(12, 80, 1, seed=3), daily_rivers(12, 80, 1, seed=4)
    far = there.catchments.set_geometry(there.catchments.translate(3e6, -1e6)).assign(
        id="F" + there.catchments["id"]
    )
    shapes = pd.concat([here.catchments, far], ignore_index=True).to_crs(4326)
    records = pd.concat([here.records, there.records.assign(id="F" + there.records["id"])])
    fit = sh.DailyFlows().fit(sh.read_hydrographs(shapes, records))
    assert len(fit.state.shapes.lands) == 2
    together = by_target(fit.predict(here.units), "mean")
    alone = sh.DailyFlows().fit(sh.read_hydrographs(here.catchments, here.records)).predict(here.units)
    assert np.median(efficiencies(together, by_target(alone, "mean"))) > 0.98
