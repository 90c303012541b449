from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import spde_hydro as sh
from spde_hydro.inference import tails
from spde_hydro.models.spde.prior.transform import Power
from spde_hydro.models.spde.solvers.system import GaugeSystem

QUICK = sh.Adaptive(integration="mode")


@pytest.mark.parametrize(
    "model", [sh.Areal(), sh.Adaptive(varying="precip_mm"), sh.Adaptive(heavy_tails=False)]
)
def test_gradients_agree_with_finite_differences(model, rivers, monkeypatch):
    monkeypatch.setattr(tails, "_SETTLED", 1e-10)
    rain = rivers.records.assign(precip_mm=lambda t: 500 + t["runoff_mm"] * np.cos(t.index) ** 2).drop(
        columns="runoff_mm"
    )
    covariates = [rain, "area"] if model.uses_covariates else []
    gauges = sh.read_gauges(rivers.catchments, rivers.records, covariates=covariates)
    problem, free, held = model.pose(gauges)
    point, likelihood = held | {p.name: 1.1 * p.start for p in free}, GaugeSystem.of(problem).likelihood
    names = [p.name for p in free]
    slopes = dict(zip(names, likelihood(point, names, False)[0].slopes, strict=True))
    for name in (p.name for p in free):
        up, down = (
            likelihood(point | {name: point[name] * np.exp(step)}, (), False)[0].value
            for step in (1e-3, -1e-3)
        )
        assert slopes[name] == pytest.approx((up - down) / 2e-3, rel=2e-3, abs=2e-3), name


def test_the_back_transform_gives_means_not_medians():
    transform = Power(100.0, 0.25)
    sample = transform.inverse(stats.norm(60, 70).ppf((np.arange(200_000) + 0.5) / 200_000))
    found = transform.moments(np.array([60.0]), np.array([70.0**2]))
    np.testing.assert_allclose(np.ravel(found), [sample.mean(), sample.std()], rtol=2e-3)
    assert sample.mean() > 1.2 * np.median(sample)


def test_the_map_is_near_the_truth_and_keeps_to_trusted_gauges(fit, rivers):
    annual = fit.predict_annual(rivers.units)
    truth = rivers.truth["runoff_mm"]
    assert truth.between(annual["lower"], annual["upper"]).mean() > 0.9
    assert np.sqrt(np.mean((annual["mean"] - truth) ** 2)) < 0.6 * truth.std()
    records = (
        rivers.records.merge(rivers.catchments[["id", "unit"]]).merge(fit.gauge_table()).query("not suspect")
    )
    mapped = annual.set_index(["id", "year"]).loc[
        list(zip(records["unit"].astype(str), records["year"], strict=True))
    ]
    assert np.median(abs(mapped["mean"].to_numpy() / records["runoff_mm"] - 1)) < 0.01


def test_the_balance_closes_and_nothing_is_negative(fit, rivers):
    table = fit.predict(rivers.units)
    flow, local = table["discharge_m3s"], table["local_mean"] * table.area / 1e3 / (365.25 * 86_400)
    inflow = (
        flow.groupby(rivers.units["next_down"]).sum().reindex(rivers.units["id"], fill_value=0).to_numpy()
    )
    np.testing.assert_allclose(flow, local + inflow, rtol=1e-9)
    assert table[["local_mean", "lower"]].min(axis=None) >= 0


def test_a_gauge_that_is_far_off_is_named(gauges):
    row = int(np.argmax(gauges.catchments.areas))
    observed = gauges.observed * np.where(np.arange(len(gauges)) == row, 0.5, 1)[:, None]
    with pytest.warns(sh.DataWarning, match=rf"suspect.*{gauges.ids[row]} \(-"):
        table = QUICK.fit(replace(gauges, observed=observed)).gauge_table()
    assert table["suspect"][row] and table["suspect"].sum() <= 3
    assert table["effect"][row] == pytest.approx(-table["observed"][row], rel=0.2)


def test_a_gauged_target_gets_its_record_extended(fit, rivers):
    annual = fit.predict_annual(rivers.catchments[["geometry"]].to_crs(4326))
    mean, sd = (annual[name].to_numpy().reshape(fit.gauges.known.shape) for name in ("mean", "sd"))
    np.testing.assert_allclose(mean[fit.gauges.known], fit.gauges.observed[fit.gauges.known])
    truth = (
        rivers.truth.pivot(index="id", columns="year", values="runoff_mm")
        .loc[rivers.catchments["unit"]]
        .to_numpy()
    )
    assert np.median(abs(mean / truth - 1)[~fit.gauges.known]) < 0.06
    assert sd[~fit.gauges.known].mean() > sd[fit.gauges.known].mean()


def test_the_unit_does_not_matter(fit, gauges, rivers):
    scaled = QUICK.fit(replace(gauges, observed=gauges.observed * 1e-5, unit="other")).predict(rivers.units)
    np.testing.assert_allclose(
        scaled[["mean", "sd"]] * 1e5, fit.predict(rivers.units)[["mean", "sd"]], rtol=0.01
    )


def test_halving_the_mesh_moves_little(fit, gauges, rivers):
    coarse, fine = fit.predict(rivers.units), replace(QUICK, refinement=2).fit(gauges).predict(rivers.units)
    assert np.quantile(abs(fine["mean"] - coarse["mean"]) / coarse["sd"], 0.95) < 0.1


def test_parts_can_be_fixed_or_switched_off(gauges):
    model = replace(QUICK, nugget=False, gauge_effect=False, fixed={"power": 0.5, "climate_range": 40})
    values = model.fit(gauges).parameters()["value"]
    assert (values["power"], values["climate_range"]) == (0.5, 40)
    assert not values.index.str.contains("nugget|gauge").any()
    with pytest.raises(sh.InputError, match="cannot fix 'range'"):
        replace(QUICK, fixed={"range": 1}).fit(gauges)


def test_it_falls_back_and_says_so(squares):
    with pytest.warns(sh.DataWarning) as caught:
        fit = sh.Adaptive().fit(sh.read_gauges(squares.assign(q=[4, 5, 6, 7, 8, 9]), value="q"))
    said = " ".join(str(warning.message) for warning in caught)
    assert "one value a gauge" in said and "fewer than 12 gauges" in said
    assert "year_sd" not in fit.parameters().index


def test_a_covariate_helps_and_must_exist_at_the_targets(fit, rivers):
    truth = rivers.truth.groupby("id")[["runoff_mm", "local_mm"]].mean()
    catchments = rivers.catchments.assign(
        precip_mm=400 + 0.9 * rivers.catchments["unit"].map(truth["runoff_mm"])
    )
    units = rivers.units.assign(precip_mm=400 + 0.9 * truth["local_mm"].to_numpy())
    informed = QUICK.fit(sh.read_gauges(catchments, rivers.records, covariates=["precip_mm"]))
    with_rain, without = (
        abs(f.predict(units)["mean"] - truth["runoff_mm"].to_numpy()).mean() for f in (informed, fit)
    )
    assert with_rain < 0.5 * without
    with pytest.raises(sh.InputError, match="'precip_mm' has no value for 8"):
        informed.predict(
            rivers.units.assign(precip_mm=rivers.units["precip_mm"].mask(rivers.units["id"] == 8))
        )


def test_a_varying_coefficient_corrects_a_process_model(rivers):
    rng, units = np.random.default_rng(0), rivers.units[["geometry"]].copy()
    units["modelled"] = rng.uniform(200, 1400, len(units))
    east = (units.centroid.x - units.centroid.x.mean()) / units.centroid.x.std()
    units["q"] = 800 + (units["modelled"] - 800) * (0.7 + 0.25 * east) + rng.normal(0, 5, len(units))
    gauges, rest = sh.read_gauges(units[::4], value="q", covariates=["modelled"]), units[2::4]
    fixed, varying = (
        abs(replace(QUICK, varying=name).fit(gauges).predict(rest)["mean"] - rest["q"].to_numpy()).mean()
        for name in (None, "modelled")
    )
    assert varying < fixed / 2


def test_known_transfers_enter_the_balance(fit, rivers):
    row = int(np.argmin(abs(rivers.catchments["area_km2"] - 150)))
    basin, taken = rivers.catchments.iloc[row], 0.9
    downstream = rivers.catchments[rivers.catchments.contains(basin.geometry.buffer(-10))].set_index("id")
    loss = rivers.records["id"].map(taken * 31_557.6e6 / downstream.area).fillna(0)
    records = rivers.records.assign(runoff_mm=rivers.records["runoff_mm"] - loss)
    transfers = pd.DataFrame({"from": [basin["id"]], "to": [None], "discharge_m3s": [taken]})
    found = QUICK.fit(sh.read_gauges(rivers.catchments, records, transfers=transfers)).predict(rivers.units)
    natural = fit.predict(rivers.units)
    np.testing.assert_allclose(found["local_mean"], natural["local_mean"], rtol=1e-3)
    difference = natural["discharge_m3s"] - found["discharge_m3s"]
    assert difference[basin["unit"] - 1] == pytest.approx(taken, rel=0.01)
    assert ((abs(difference) < 0.02) | (abs(difference - taken) < 0.02)).all()


def test_leaving_out_in_closed_form_equals_conditioning_again(gauges, rivers):
    """The closed form shares no yearly errors, so they are held near 1 mm here.

    It is at one mode, so the effects' size is held too, which leaves no second explanation.
    """
    fixed = {"noise_sd": 1, "noise_share": 1e-3, "gauge_area_factor": 1, "gauge_sd": 60}
    fit = replace(QUICK, heavy_tails=False, fixed=fixed).fit(gauges)
    found = fit.leave_out().set_index("id")
    most = found["effect"].abs().idxmax()
    assert abs(found["effect"][most]).min() > 5
    for name in (most, *gauges.ids[::10]):
        row = gauges.ids == name
        again = fit.model.restore(gauges.hide(row[:, None]), fit.state).predict_annual(rivers.catchments[row])
        for column in ("mean", "lower", "upper"):
            np.testing.assert_allclose(
                found[column][[name]],
                again[column][gauges.known[row][0]],
                atol=0.5,
            )


def test_a_group_is_left_out_together(fit, gauges, rivers):
    hidden = np.arange(len(gauges)) % 10 == 0
    found = fit.leave_out(dict(zip(gauges.ids, np.where(hidden, "out", gauges.ids), strict=True)))
    again = fit.model.restore(gauges.hide(hidden[:, None]), fit.state).predict_annual(
        rivers.catchments[hidden]
    )
    both, rest = found.merge(again, on=["id", "year"]), ~found["id"].isin(again["id"])
    assert len(both) == gauges.known[hidden].sum()
    np.testing.assert_allclose(both[["mean_x", "upper_x"]], both[["mean_y", "upper_y"]])
    pd.testing.assert_frame_equal(found[rest], fit.leave_out()[rest])


@pytest.mark.parametrize("transform", [True, False])
def test_reconciling_keeps_the_map_to_the_gauges(gauges, rivers, transform):
    fit = replace(QUICK, transform=transform).fit(gauges)
    plain, units = (
        replace(fit.model, reconcile=False).restore(gauges, fit.state),
        rivers.catchments["unit"] - 1,
    )
    kept, free = (
        np.median(abs(own.predict(rivers.units)["mean"][units].to_numpy() - fit.predict()["mean"]))
        for own in (fit, plain)
    )
    assert kept < free / 3


def test_a_parameter_at_its_bound_is_reported(gauges, cli, rivers, files, tmp_path):
    skewed = rivers.records.assign(runoff_mm=3000 - 1e-3 * rivers.records["runoff_mm"] ** 2)
    skewed.to_csv(tmp_path / "q.csv", index=False)
    cli("map", files / "catchments.gpkg", tmp_path / "q.csv", "--set", "integration=mode", "--out", tmp_path)
    notes = sh.load_fit(tmp_path / "fit.spde").parameters()["note"]
    assert notes["power"] == "at its upper bound" and notes["climate_sd"] == ""
    assert "at its upper bound" in (tmp_path / "report.html").read_text("utf-8")
