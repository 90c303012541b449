"""Where few gauges are nested, a nugget and the gauges' effects can each explain the local variation."""

import geopandas as gpd
import numpy as np
import pytest
import shapely

import spde_hydro as sh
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
    found = estimates(gauges := region("nugget", 4))
    assert found["climate_nugget"] > 100 and found["gauge_sd"] < 15
    monkeypatch.setattr(sh.Adaptive, "_rivals", lambda *_: [])
    assert estimates(gauges)["gauge_sd"] > 60


@pytest.mark.parametrize("seed", [0, 1])
def test_effects_are_kept_where_they_are_the_truth(seed):
    found = estimates(region("effect", seed))
    assert found["gauge_sd"] > max(25, found["climate_nugget"])
