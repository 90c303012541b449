from dataclasses import replace

import numpy as np
import pytest

import spde_hydro as sh
from spde_hydro.fields import shifts
from spde_hydro.models.spde.solvers import blocks, choice, exact, tiled
from spde_hydro.models.spde.solvers.tiles import Tile


@pytest.fixture(scope="module")
def small():
    made = sh.simulate_rivers(14, 80, 3, seed=1)
    return sh.read_gauges(made.catchments, made.records), made.units


def likelihood(fit, solver):
    return choice.likelihood(solver, fit.model.pose(fit.gauges)[0])[0](
        fit.state.design.points[0], (), False
    ).value


def on(solver, fit):
    return replace(fit.model, solver=solver).restore(fit.gauges, fit.state)


@pytest.mark.parametrize(
    "model",
    [
        pytest.param(sh.Areal(max_edge_km=4), marks=pytest.mark.slow),
        sh.Areal(integration="mode", max_edge_km=4),
        sh.Centroid(integration="mode", max_edge_km=4),
        sh.Adaptive(
            integration="mode", max_edge_km=4, heavy_tails=False, fixed={"climate_nu": 1, "year_nu": 2}
        ),
        sh.Adaptive(integration="mode", max_edge_km=6, nugget=False, fixed={"climate_nu": 1, "year_nu": 1}),
    ],
    ids=lambda model: model.name,
)
def test_the_two_solvers_agree(small, model, monkeypatch):
    monkeypatch.setattr(shifts, "_NARROWED", 1e-5)
    gauges, units = small
    fit = model.fit(gauges)
    assert likelihood(fit, "latent") == pytest.approx(likelihood(fit, "observation"), abs=1e-3)
    for targets in (units, units.drop(columns="next_down"), None):
        for predict in ("predict", "predict_annual"):
            first, second = (
                getattr(own, predict)(targets).select_dtypes(float) for own in (fit, on("latent", fit))
            )
            np.testing.assert_allclose(second.drop(columns="effect"), first.drop(columns="effect"), rtol=2e-4)


def test_the_latent_solver_finds_the_same_parameters(small):
    first, second = (
        sh.Centroid(integration="mode", max_edge_km=6, solver=name).fit(small[0])
        for name in ("observation", "latent")
    )
    exact = first.parameters().dropna()
    sds = np.log(exact["upper"] / exact["lower"]) / 3.92
    assert (abs(np.log(second.parameters()["value"][exact.index] / exact["value"])) < 0.1 * sds).all()
    np.testing.assert_allclose(
        on("latent", first).fields(small[1][:1].assign(next_down=0)).iloc[:, 2:],
        first.fields(small[1][:1].assign(next_down=0)).iloc[:, 2:],
        rtol=1e-3,
    )


def test_the_choice_goes_by_size(small, monkeypatch):
    def chosen(model):
        with monkeypatch.context() as patch:
            patch.setattr(choice, "EXACT_GAUGES", 5)
            patch.setattr(choice, "TILE_GAUGES", 1)
            return choice.choose("auto", model.pose(small[0])[0])

    assert [chosen(kind(integration="mode", max_edge_km=6)) for kind in (sh.Areal, sh.Centroid)] == [
        "tiled",
        "latent",
    ]


@pytest.fixture
def small_tiles(monkeypatch):
    monkeypatch.setattr(tiled, "TILE_GAUGES", 14)
    monkeypatch.setattr(tiled, "FOR_SMALL", tiled.Given(30, 32, 4))
    monkeypatch.setattr(blocks, "_BLOCK", 14)


def test_blocks_given_all_before_them_are_the_exact_likelihood(gauges, small_tiles):
    fit = sh.Adaptive(integration="mode", heavy_tails=False, max_edge_km=3).fit(gauges)
    assert likelihood(fit, "tiled") == pytest.approx(likelihood(fit, "observation"), abs=1e-6)


def test_tiles_agree_with_the_exact_solver_and_keep_the_balance(fit, rivers, small_tiles):
    approximate = on("tiled", fit)
    found, exact = approximate.predict(rivers.units), fit.predict(rivers.units)
    assert np.quantile(abs(found["mean"] - exact["mean"]) / exact["sd"], 0.95) < 0.1
    assert np.quantile(abs(found["sd"] / exact["sd"] - 1), 0.95) < 0.05
    mouths = rivers.units["next_down"] == 0
    assert found["discharge_m3s"][mouths].sum() == pytest.approx(
        found["local_mean"] @ found.area / 31_557.6e6, rel=1e-9
    )
    np.testing.assert_allclose(approximate.leave_out()["mean"], fit.leave_out()["mean"], rtol=0.03)


@pytest.fixture(scope="module")
def wide():
    made = sh.simulate_rivers(200, 900, 3, seed=2)
    return made, sh.Adaptive(refinement=0.6).fit(sh.read_gauges(made.catchments, made.records))


@pytest.fixture
def half_sighted(monkeypatch):
    """Each tile sees about half of `wide`'s gauges."""
    monkeypatch.setattr(tiled, "_JOINT_GAUGES", 60)
    monkeypatch.setattr(tiled, "TILE_GAUGES", 25)
    monkeypatch.setattr(tiled, "FOR_SMALL", tiled.Given(50, 80, 20))
    monkeypatch.setattr(tiled, "FOR_LARGE", tiled.Given(0, 30, 90))


def test_tiles_that_see_half_of_the_gauges(wide, half_sighted):
    made, fit = wide
    found, exact = on("tiled", fit).predict(made.units), fit.predict(made.units)
    errors = abs(found["mean"] - exact["mean"]) / exact["sd"]
    assert 1e-3 < np.quantile(errors, 0.95) < 0.15 and errors.max() < 1
    assert np.quantile(abs(found["field_sd"] / exact["field_sd"] - 1), 0.95) < 0.05


@pytest.mark.slow
def test_tiled_draws_sites_and_groups(wide, half_sighted):
    (made, fit), approximate = wide, on("tiled", wide[1])
    some = made.units[["id", "geometry"]][::45]
    draws, annual = approximate.draws(some, 2000), approximate.predict_annual(some)
    assert (
        np.quantile(
            abs(draws.mean(axis=0).ravel() - annual["mean"] + annual["effect"]) / annual["field_sd"], 0.9
        )
        < 0.06
    )
    assert np.median(draws.std(axis=0).ravel() / annual["field_sd"]) == pytest.approx(1, abs=0.03)
    found, expected = (
        own.site(made.units[["id", "geometry"]][::3], 8).set_index("id") for own in (approximate, fit)
    )
    assert np.quantile(abs(found["reduction"] / expected["reduction"] - 1), 0.9) < 0.15
    assert found["cumulative"].max() == pytest.approx(expected["cumulative"].max(), rel=0.1)
    groups = {name: "out" if k < 3 else name for k, name in enumerate(fit.gauges.ids)}
    found, expected = (own.leave_out(groups)[:9] for own in (approximate, fit))
    assert (abs(found["mean"] - expected["mean"]) < 0.2 * expected["sd"]).all()


def test_fewer_shifts_change_no_prediction(fit, rivers, monkeypatch):
    found = on("observation", fit).predict_annual(rivers.units)
    monkeypatch.setattr(shifts, "_NARROWED", 0)
    expected = fit.model.restore(fit.gauges.take(np.arange(len(fit.gauges))), fit.state).predict_annual(
        rivers.units
    )
    assert 0 < (abs(found["mean"] - expected["mean"]) / expected["field_sd"]).max() < 0.02
    np.testing.assert_allclose(found["field_sd"], expected["field_sd"], rtol=3e-3)


def test_with_many_values_the_yearly_variances_are_the_modes(monkeypatch):
    made = sh.simulate_rivers(80, 400, 32, seed=1)
    fit, units = (
        sh.Areal(refinement=0.5).fit(sh.read_gauges(made.catchments, made.records)),
        made.units[["geometry"]][::9],
    )
    found = fit.predict_annual(units)
    monkeypatch.setattr(exact, "_MANY_VALUES", np.inf)
    assert 0 < abs(found["sd"] / fit.predict_annual(units)["sd"] - 1).max() < 0.005


def test_tiles_leave_no_seam():
    gauges = np.random.default_rng(0).random((400, 3)) * [1e5, 1e5, 1e3]
    line = np.linspace([-1e4, 0, 500], [1.1e5, 9e4, 500], 20_000)
    total, blended = np.zeros((2, len(line)))
    for k, (_, rows, weights) in enumerate(Tile.of(gauges, np.arange(400), 50).share(line)):
        total[rows] += weights
        blended[rows] += k * weights
    np.testing.assert_allclose(total, 1)
    assert abs(np.diff(blended)).max() < 0.05 and np.ptp(blended) >= 3
