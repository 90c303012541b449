from dataclasses import replace

import numpy as np
import pytest

import spde_hydro as sh
from spde_hydro.fields import shifts
from spde_hydro.models.spde.solvers import choice, exact
from spde_hydro.models.spde.solvers.blocks import Blocks
from spde_hydro.models.spde.solvers.latent import LatentLikelihood
from spde_hydro.models.spde.solvers.system import GaugeSystem


@pytest.fixture(scope="module")
def small():
    made = sh.simulate_rivers(14, 80, 3, seed=1)
    return sh.read_gauges(made.catchments, made.records), made.units


def likelihood(fit, solver):
    problem = fit.model.pose(fit.gauges)[0]
    function = LatentLikelihood(problem) if solver == "latent" else Blocks.of(GaugeSystem.of(problem))
    return function(fit.state.design.points[0], (), False).value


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
