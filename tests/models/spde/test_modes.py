"""Where few gauges are nested, a nugget and the gauges' effects can each explain the local variation."""

from dataclasses import replace

import geopandas as gpd
import numpy as np
import pandas as pd
import pytest
import shapely

import spde_hydro as sh
from spde_hydro.models.spde import explanations
from spde_hydro.models.spde.solvers.blocks import Blocks
from spde_hydro.models.spde.solvers.system import GaugeSystem
from spde_hydro.simulate.terrain import matern_at


def region(kind, seed, size=120, nested=8):
    """Scattered squares with one value each, a few of them with a second gauge just upstream."""
    rng = np.random.default_rng(seed)
    xy, half = rng.uniform(0, 1e6, (size, 2)), np.exp(rng.normal(np.log(8e3), 0.5, size))
    field = 3000 + 250 * matern_at(xy, 6e5, 0.7, 1, rng)[:, 0]
    xy, half, field = np.r_[xy, xy[:nested]], np.r_[half, 0.99 * half[:nested]], np.r_[field, field[:nested]]
    if kind == "nugget":
        local = 120 * rng.standard_normal(size)
        local = np.r_[local, local[:nested] + 6 * rng.standard_t(2, nested)]
    else:
        local = 40 * rng.standard_t(2, size + nested)
    shapes = gpd.GeoDataFrame(
        {"q": field + local}, geometry=shapely.box(*xy.T - half, *xy.T + half), crs=3035
    )
    return sh.read_gauges(shapes, value="q", unit="mm")


def estimates(gauges):
    return sh.Adaptive().fit(gauges).parameters()["value"]


def test_a_nugget_is_found_though_the_first_search_ends_at_effects(monkeypatch):
    problem, free, held = sh.Adaptive().pose(region("nugget", 4))

    def mode_with_effects():
        return explanations.explain(
            Blocks.of(GaugeSystem.of(problem)), free, held, "mode", predictions_only=True
        ).modes[0]

    mode = mode_with_effects()
    assert mode["climate_nugget"] > 100 and mode["gauge_sd"] < 15
    monkeypatch.setattr(explanations, "_other_mode_starts", lambda *_: [])
    assert mode_with_effects()["gauge_sd"] > 60


@pytest.mark.parametrize("seed", [0, 1])
def test_effects_are_kept_where_they_are_the_truth(seed):
    found = estimates(region("effect", seed))
    assert found["gauge_sd"] > max(25, found["climate_nugget"])


def said(fit):
    return " ".join(repr(fit.summary()).split())


def test_both_explanations_get_the_weights_of_their_evidence():
    gauges = region("nugget", 1, size=100, nested=0)
    both = sh.Adaptive(integration="mode", transform=False).fit(gauges)
    without = replace(both.model, gauge_effect=False).fit(gauges)
    weight = both.tiles()["effect_weight"].item()
    assert 0.02 < weight < 0.98
    # The mixture's evidence is the mean of the two, and the weights follow the cube root of their ratio.
    bayes_factor = 2 * np.exp(both.log_marginal_likelihood - without.log_marginal_likelihood) - 1
    assert weight / (1 - weight) == pytest.approx(bayes_factor ** (1 / 3), rel=0.2)
    assert f"gives the effects a weight of {weight:.0%}" in said(both)


def test_one_value_a_gauge_carries_the_parameters_uncertainty_well_beyond_60_gauges():
    gauges = region("effect", 0)
    targets = gauges.catchments.source[:40]
    targets = targets.set_geometry(targets.translate(4e4, 0))
    mapped = sh.Adaptive(refinement=0.6).fit(gauges).predict(targets)
    at_mode = sh.Adaptive(refinement=0.6, integration="mode").fit(gauges).predict(targets)
    assert (mapped["sd"] > at_mode["sd"]).mean() > 0.9


def test_odd_rivers_that_nested_gauges_confirm_are_followed():
    gauges = region("nugget", 2, size=90, nested=0)
    shapes = gauges.catchments.source
    springs = shapes.assign(q=shapes["q"] + 900 * (shapes.index % 15 == 0))
    upstream = springs[::5].set_geometry(springs[::5].scale(0.97, 0.97))
    fit = sh.Adaptive().fit(
        sh.read_gauges(pd.concat([springs, upstream], ignore_index=True), value="q", unit="mm")
    )
    assert "favour odd rivers" in said(fit) and not fit.gauge_table()["suspect"].any()
    inside = springs[::15].set_geometry(springs[::15].scale(0.9, 0.9))
    np.testing.assert_allclose(fit.predict(inside)["mean"], inside["q"], atol=250)


@pytest.mark.parametrize("factor", [1000, 35.3, 1 / 31.6])
def test_a_slip_of_units_is_suspect_and_does_not_bend_the_map(factor):
    gauges = region("nugget", 3, size=100, nested=0)
    slipped = replace(gauges, observed=gauges.observed * np.where(np.arange(100) == 7, factor, 1)[:, None])
    fit = sh.Adaptive().fit(slipped)
    assert np.flatnonzero(fit.gauge_table()["suspect"]).tolist() == [7]
    assert "overwhelmingly favour gauge effects" in said(fit)
    beside = gauges.catchments.source[7:8]
    beside = beside.set_geometry(beside.translate(25e3, 0))
    expected = sh.Adaptive().fit(gauges).predict(beside)
    assert abs(fit.predict(beside)["mean"] - expected["mean"]).item() < expected["sd"].item()
