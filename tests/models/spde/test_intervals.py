"""What a gauge would find: the field, the effect that is shared with gauges, and a new gauge's own."""

from dataclasses import replace

import geopandas as gpd
import numpy as np
import pandas as pd
import pytest
import shapely
from scipy import stats

import spde_hydro as sh
from spde_hydro.catchments.nesting import containment

QUICK = sh.Adaptive(integration="mode")


@pytest.fixture(scope="module")
def diverted(gauges):
    """A fit in which one gauge has lost half its water, and that gauge's row."""
    row = int(np.argsort(gauges.catchments.areas)[len(gauges) // 2])
    observed = gauges.observed * np.where(np.arange(len(gauges)) == row, 0.5, 1)[:, None]
    fit = QUICK.fit(replace(gauges, observed=observed))
    assert fit.gauge_table()["suspect"][row]
    return fit, row


@pytest.mark.parametrize("level", [0.5, 0.8, 0.95])
@pytest.mark.slow
def test_the_interval_has_the_quantiles_of_draws_of_the_field_plus_a_t(diverted, rivers, level):
    fit, rng, count = diverted[0], np.random.default_rng(0), 100_000
    point, centre = fit.state.design.points[0], fit.state.scale_centre
    targets = rivers.units[["geometry"]].iloc[[5, 120, 333]]
    period, annual = fit.predict(targets, level=level), fit.predict_annual(targets, level=level)
    assert (period["effect"] == 0).all() and point["gauge_df"] < 4

    power, logs = point["power"], np.log(fit.gauges.catchments.areas)
    ratio = (fit.draws(targets, count) / centre + 0.02) / 1.02
    size = np.log(targets.area.to_numpy()).clip(logs.min(), logs.max()) - logs.mean()
    effect = (
        point["gauge_sd"] * point["gauge_area_factor"] ** size * rng.standard_t(point["gauge_df"], (count, 3))
    )
    mean = period["mean"].to_numpy()
    share = point["noise_share"] * mean * ((mean / centre + 0.02) / 1.02) ** (power - 1)
    errors = effect[..., None] + np.hypot(point["noise_sd"], share)[:, None] * rng.standard_normal(
        ratio.shape
    )
    drawn = centre * (1.02 * (ratio**power + power * errors / centre / 1.02).clip(0) ** (1 / power) - 0.02)
    for table, values in ((period, drawn.mean(axis=2)), (annual, drawn.reshape(count, -1))):
        below = np.array([(values < table[end].to_numpy()).mean(axis=0) for end in ("lower", "upper")])
        np.testing.assert_allclose(below, np.array([[1 - level], [1 + level]]) / 2 + 0 * below, atol=0.007)


@pytest.mark.parametrize("keeps_id", [False, True])
def test_a_shrinking_polygon_loses_the_effect_without_a_jump(diverted, rivers, keeps_id):
    fit, row = diverted
    own = rivers.catchments.iloc[[row]]
    shrunk = [own.set_geometry(own.scale(f, f)) for f in np.sqrt(1 - np.arange(0, 60) / 100)]
    if keeps_id:
        found = pd.concat([fit.predict(one) for one in shrunk[:25]], ignore_index=True)
    else:
        found = fit.predict(pd.concat(shrunk, ignore_index=True)[["geometry"]])
        assert abs(found["effect"].iloc[-1]) < 0.01 * abs(found["effect"][0])
    effect = fit.gauge_table()["effect"][row]
    assert found["effect"][0] == pytest.approx(effect, rel=0.05)
    assert abs(found["mean"].diff()).max() < abs(effect) / 4
    assert np.ptp(found["mean"] - found["effect"]) < abs(effect) / 4


def test_on_a_network_the_effect_is_beside_the_balance_and_inside_the_interval(diverted, rivers):
    fit, row = diverted
    unit = fit.predict(rivers.units).iloc[rivers.catchments["unit"][row] - 1]
    record = fit.predict()["mean"][row]
    assert unit["mean"] > 1.6 * record and unit["mean"] + unit["effect"] == pytest.approx(record, rel=0.01)
    assert unit["lower"] < record < unit["mean"] < unit["upper"] and unit["sd"] > abs(unit["effect"])


def test_small_units_are_covered():
    covered = []
    for seed in range(3):
        made = sh.simulate_rivers(50, 700, 4, seed=seed)
        annual = QUICK.fit(sh.read_gauges(made.catchments, made.records)).predict_annual(made.units)
        small = ~made.truth["id"].isin(made.units["next_down"])
        covered.append(made.truth["runoff_mm"].between(annual["lower"], annual["upper"])[small].mean())
    assert min(covered) >= 0.92


def test_the_pit_agrees_with_each_interval(gauges):
    for level in (0.5, 0.8, 0.9):
        found = sh.validate(gauges, [QUICK, "ordinary"], folds=3, refit=False, level=level)
        table = found.predictions
        assert (
            table["observed"].between(table["lower"], table["upper"]) == (abs(2 * table["pit"] - 1) <= level)
        ).all()
        if level < 0.9:
            np.testing.assert_allclose(found.scores["coverage"], found.scores[f"coverage_{100 * level:.0f}"])
    normal = table.query("method == 'ordinary'")
    np.testing.assert_allclose(
        normal["pit"], stats.norm.cdf(normal["observed"], normal["mean"], normal["sd"])
    )
    curve = sh.plot_validation(table, level=0.9).axes[2].lines[1]
    assert np.interp(50, *curve.get_data()) == pytest.approx(100 * found.scores["coverage_50"][0])


def test_inside_means_the_same_for_nesting_and_for_transfers():
    def box(west, east):
        return shapely.box(west * 1e3, 0, east * 1e3, 1e4)

    shapes = gpd.GeoDataFrame(
        {"id": ["a", "mostly", "partly"], "q": 500},
        geometry=[box(0, 10), box(0.5, 30), box(1.5, 40)],
        crs=3035,
    )
    transfers = pd.DataFrame({"from": ["a"], "to": [None], "discharge_m3s": [0.1]})
    gauges = sh.read_gauges(shapes, value="q", unit="mm", transfers=transfers)
    inner, outer = containment(gauges.catchments)
    assert outer[inner == 0].tolist() == [1] and (gauges.values[:, 0] > 500).tolist() == [True, True, False]
