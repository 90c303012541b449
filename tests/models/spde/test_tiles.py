"""Tiles at one set of parameters, against the exact solver."""

import pickle
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest

import spde_hydro as sh
from spde_hydro import scratch
from spde_hydro.models import prediction
from spde_hydro.models.estimate import Ask
from spde_hydro.models.spde import model, network
from spde_hydro.models.spde.solvers import tiled
from spde_hydro.models.tiling import Tiling


def in_tiles(fit):
    return replace(fit.model, solver="tiled").restore(fit.gauges, fit.state)


@pytest.fixture
def small_tiles(monkeypatch):
    monkeypatch.setattr(model, "_PLAIN_TILE_GAUGES", 14)
    monkeypatch.setattr(model, "_PLAIN_GIVEN_GAUGES", 36)


def test_tiles_agree_with_the_exact_solver_and_keep_the_balance(fit, rivers, small_tiles):
    approximate = in_tiles(fit)
    mapped, exact = approximate.predict(rivers.units), fit.predict(rivers.units)
    assert len(approximate.tiles()) == 3
    assert np.quantile(abs(mapped["mean"] - exact["mean"]) / exact["sd"], 0.95) < 0.1
    assert np.quantile(abs(mapped["sd"] / exact["sd"] - 1), 0.95) < 0.05
    mouths = rivers.units["next_down"] == 0
    yielded = mapped["local_mean"] @ mapped.area / 31_557.6e6
    assert mapped["discharge_m3s"][mouths].sum() == pytest.approx(yielded, rel=1e-9)
    np.testing.assert_allclose(approximate.leave_out()["mean"], fit.leave_out()["mean"], rtol=0.03)


@pytest.fixture(scope="module")
def wide():
    made = sh.simulate_rivers(200, 900, 3, seed=2)
    return made, sh.Adaptive(refinement=0.6).fit(sh.read_gauges(made.catchments, made.records))


@pytest.fixture
def half_sighted(monkeypatch):
    """Each tile sees half of `wide`'s gauges."""
    monkeypatch.setattr(tiled, "_JOINT_GAUGES", 60)
    monkeypatch.setattr(model, "_PLAIN_TILE_GAUGES", 25)
    monkeypatch.setattr(model, "_PLAIN_GIVEN_GAUGES", 100)


def test_a_region_that_is_alike_keeps_one_set_of_parameters(wide):
    made, fit = wide
    one_set = replace(fit.model, solver="observation").fit(fit.gauges)
    assert len(fit.tiles()) == 1
    pd.testing.assert_frame_equal(fit.predict(made.units), one_set.predict(made.units))


def test_tiles_that_see_half_of_the_gauges(wide, half_sighted):
    made, fit = wide
    mapped, exact = in_tiles(fit).predict(made.units), fit.predict(made.units)
    errors = abs(mapped["mean"] - exact["mean"]) / exact["sd"]
    assert 1e-3 < np.quantile(errors, 0.95) < 0.15 and errors.max() < 1
    assert np.quantile(abs(mapped["field_sd"] / exact["field_sd"] - 1), 0.95) < 0.05


def test_a_basin_over_all_the_tiles_has_nearly_the_exact_spread(wide, half_sighted):
    made, fit = wide
    island = made.units[["geometry"]].dissolve()
    mapped, exact = in_tiles(fit).predict(island).iloc[0], fit.predict(island).iloc[0]
    assert abs(mapped["mean"] - exact["mean"]) < exact["sd"]
    assert 1 <= mapped["sd"] / exact["sd"] < 1.5


def test_every_gauge_gets_its_own_record_from_the_tiles(wide, half_sighted):
    gauges = wide[1].gauges
    means = in_tiles(wide[1]).predict_annual()["mean"].to_numpy().reshape(gauges.known.shape)
    np.testing.assert_allclose(means[gauges.known], gauges.observed[gauges.known], rtol=1e-6)


@pytest.mark.slow
def test_tiled_draws_sites_and_groups(wide, half_sighted):
    made, fit = wide
    approximate = in_tiles(fit)
    some = made.units[["id", "geometry"]][::45]
    draws, annual = approximate.draws(some, 2000), approximate.predict_annual(some)
    errors = abs(draws.mean(axis=0).ravel() - annual["mean"] + annual["effect"]) / annual["field_sd"]
    assert np.quantile(errors, 0.9) < 0.06
    assert np.median(draws.std(axis=0).ravel() / annual["field_sd"]) == pytest.approx(1, abs=0.03)

    candidates = made.units[["id", "geometry"]][::3]
    sites, expected = (solved.site(candidates, 8).set_index("id") for solved in (approximate, fit))
    assert np.quantile(abs(sites["reduction"] / expected["reduction"] - 1), 0.9) < 0.15
    assert sites["cumulative"].max() == pytest.approx(expected["cumulative"].max(), rel=0.1)

    groups = {name: "out" if k < 3 else name for k, name in enumerate(fit.gauges.ids)}
    left_out, expected = (solved.leave_out(groups)[:9] for solved in (approximate, fit))
    assert (abs(left_out["mean"] - expected["mean"]) < 0.2 * expected["sd"]).all()


@pytest.mark.parametrize("end", [[1.1e5, 9e4, 500], [3e4, 2e4, 8e4]], ids=["moving", "growing"])
def test_the_weights_sum_to_one_and_never_jump(end):
    gauges = np.random.default_rng(0).random((1600, 3)) * [1e5, 1e5, 1e3]
    line = np.linspace([-1e4, 0, 500], end, 40_000)
    portions = Tiling.of(gauges, 50, 0.04).portions(line)
    weights = np.zeros((len(portions), len(line)))
    for k, portion in enumerate(portions):
        weights[k, portion.rows] = portion.weights
    np.testing.assert_allclose(weights.sum(axis=0), 1)
    assert len(portions) >= 4 and abs(np.diff(weights)).max() < 0.01


def test_estimates_that_wait_on_disk_are_the_same(fit, rivers, small_tiles, monkeypatch):
    def tables():
        mapped = in_tiles(fit).prediction(fit.targets(rivers.units), Ask())
        sent = pickle.loads(pickle.dumps(mapped))
        return (
            mapped.period_table(),
            pd.concat(mapped.annual_tables(), ignore_index=True),
            sent.annual_table(),
        )

    expected = tables()
    reads = []
    read = scratch.Scratch.read
    monkeypatch.setattr(scratch.Scratch, "read", lambda *given: reads.append(given) or read(*given))
    monkeypatch.setattr(scratch, "IN_MEMORY_BYTES", 0)
    monkeypatch.setattr(prediction, "_ROWS_AT_ONCE", 500)
    monkeypatch.setattr(network, "_VALUES_AT_ONCE", 1600)
    monkeypatch.setattr(tiled, "_VALUES_A_TASK", 1000)
    for table, whole in zip(tables(), expected, strict=True):
        pd.testing.assert_frame_equal(table, whole, rtol=1e-6, atol=1e-6)
    assert reads
