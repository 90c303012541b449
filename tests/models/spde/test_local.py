"""A region that is rough in the west and smooth in the east, and regions far apart."""

from dataclasses import replace

import geopandas as gpd
import numpy as np
import pandas as pd
import pytest
import shapely

import spde_hydro as sh
from spde_hydro.simulate.terrain import matern_at

HALF = 4e3
LOCAL = "+proj=laea +lon_0={} +lat_0={} +datum=WGS84 +units=m"


def squares(xy, crs=3035, **columns):
    return gpd.GeoDataFrame(columns, geometry=shapely.box(*(xy - HALF).T, *(xy + HALF).T), crs=crs)


def rough_and_smooth():
    """1,200 squares, whose runoff varies five times as much in the west."""
    rng = np.random.default_rng(0)
    cells = rng.choice(80 * 40, 1200, replace=False)
    xy = 1e4 * np.column_stack([cells % 80, cells // 80])
    is_west = xy[:, 0] < 4e5
    pattern = matern_at(xy, 1.2e5, 0.7, 1, rng)[:, 0] + 0.3 * rng.standard_normal(len(xy))
    return squares(xy + np.array([4e6, 3e6]), q=2000 + np.where(is_west, 300, 60) * pattern, is_west=is_west)


@pytest.fixture(scope="module")
def halves():
    """300 squares to fit and 900 to check."""
    shapes = rough_and_smooth()
    return shapes[:300], shapes[300:].reset_index(drop=True)


@pytest.fixture(scope="module")
def local(halves):
    return sh.Adaptive(refinement=0.6).fit(sh.read_gauges(halves[0], value="q", unit="mm"))


def cover(fit, targets):
    mapped = fit.predict(targets)
    return targets["q"].between(mapped["lower"], mapped["upper"]).groupby(targets["is_west"]).mean()


def test_the_intervals_hold_in_each_half(local, halves):
    assert cover(local, halves[1]).between(0.9, 0.985).all()
    one_set = replace(local.model, solver="observation").fit(local.gauges)
    assert len(one_set.tiles()) == 1 and cover(one_set, halves[1])[True] < 0.9
    assert list(one_set.parameters().index) == list(local.parameters().index)


def test_each_tile_has_its_figures(local):
    tiles = local.tiles().sort_values("lon")
    assert len(tiles) == 4 and tiles["n_gauges"].sum() == 300
    assert tiles["sd"].iloc[0] > 3 * tiles["sd"].iloc[-1] and tiles["coverage"].min() > 0.85
    assert "4 tiles have parameters of their own" in " ".join(repr(local.summary()).split())


def test_a_polygon_that_slides_across_the_cuts_never_jumps(local):
    """A jump would stay as the steps get shorter, and a slope shrinks with them."""
    track = squares(np.linspace([4.1e6, 3.05e6], [4.7e6, 3.35e6], 2401))
    track.geometry = track.scale(2, 2)  # so that it is never nearly a gauge's catchment
    mapped = local.predict(track)[["mean", "sd", "lower", "upper"]]
    assert mapped["sd"].iloc[:200].mean() > 3 * mapped["sd"].iloc[-200:].mean()
    short, long = mapped.diff().abs().max(), mapped.diff(8).abs().max()
    assert (short < long / 4).all()


def test_what_is_fixed_holds_in_every_tile(local):
    tiles = replace(local.model, fixed={"climate_range": 120, "power": 0.8}).fit(local.gauges).tiles()
    assert len(tiles) == 4 and tiles["climate_sd"].nunique() == 4
    np.testing.assert_allclose(tiles[["climate_range", "power"]], [[120, 0.8]] * 4)


def test_draws_have_each_tiles_spread(local, halves):
    some = halves[1][:30]
    mapped, draws = local.predict(some), local.draws(some, 1500)[..., 0]
    np.testing.assert_allclose(draws.std(axis=0), mapped["field_sd"], rtol=0.12)
    assert (abs(draws.mean(axis=0) - mapped["mean"]) < 0.15 * mapped["field_sd"]).all()


def test_the_commands_write_the_tiles_figures(local, halves, cli, tmp_path):
    halves[0].to_file(tmp_path / "gauges.gpkg")
    given = tmp_path / "gauges.gpkg", "--value", "q", "--unit", "mm"
    cli("map", *given, "--set", "refinement=0.6", "--out", tmp_path / "map")
    pd.testing.assert_frame_equal(pd.read_csv(tmp_path / "map/tiles.csv"), local.tiles(), check_dtype=False)
    assert "From place to place" in (tmp_path / "map/report.html").read_text("utf-8")
    stored = sh.load_fit(tmp_path / "map/fit.spde")
    pd.testing.assert_frame_equal(stored.predict(halves[1][:50]), local.predict(halves[1][:50]))

    cli("validate", *given, "--method", "mean", "--out", tmp_path / "checked")
    scores = pd.read_csv(tmp_path / "checked/tile_scores.csv").sort_values("lon")
    assert scores["n_gauges"].sum() == 300 and scores["coverage"].iloc[0] < scores["coverage"].iloc[-1]


def land(seed, lon, lat, level, slope):
    """70 gauges and 40 targets in 300 km, in degrees. Their runoff follows the rain by a `slope`."""
    rng = np.random.default_rng(seed)
    cells = rng.choice(900, 110, replace=False)
    xy = 1e4 * np.column_stack([cells % 30, cells // 30]) - 1.45e5
    rain = rng.uniform(500, 1500, len(xy))
    runoff = level * np.exp(0.3 * matern_at(xy, 1e5, 1.0, 1, rng)[:, 0] + slope * (rain - 1000))
    ids = [f"{seed}-{k}" for k in range(len(xy))]
    return squares(xy, LOCAL.format(lon, lat), id=ids, q=runoff, rain=rain)


QUICK = sh.Adaptive(integration="mode", refinement=0.6)


def fitted(gauged):
    return QUICK.fit(sh.read_gauges(gauged, value="q", unit="mm", covariates=["rain"]))


def assert_alike(mapped, expected):
    assert (abs(mapped["mean"].to_numpy() - expected["mean"]) < 0.15 * expected["sd"]).all()
    np.testing.assert_allclose(mapped["sd"], expected["sd"], rtol=0.1)


@pytest.mark.parametrize(("lon", "lat"), [(176, -40), (-5, 48)], ids=["antipodal", "near"])
def test_far_regions_in_one_file_are_mapped_as_each_is_alone(lon, lat, tmp_path):
    lands = [land(1, -4, 40, 1500, 1e-3), land(2, lon, lat, 40, -1e-3)]
    together = fitted(pd.concat([shapes[:70].to_crs(4326) for shapes in lands], ignore_index=True))
    sh.save_fit(together, tmp_path / "fit.spde")
    stored = sh.load_fit(tmp_path / "fit.spde")
    for shapes in lands:
        assert_alike(stored.predict(shapes[70:]), fitted(shapes[:70]).predict(shapes[70:]))
    assert sorted(stored.tiles()["lat"].round()) == sorted([40, lat])
    assert "2 regions far apart" in " ".join(repr(stored.summary()).split())
    pd.testing.assert_frame_equal(stored.parameters(), together.parameters())


@pytest.mark.parametrize(
    ("lon", "lat", "crs"), [(180, -17, 4326), (30, 89.5, 4326), (180, 66, 6933), (20, 75, 6933)]
)
def test_a_region_is_mapped_alike_in_any_place_and_crs(lon, lat, crs):
    shapes = land(3, lon, lat, 800, 5e-4)
    gauged = shapes[:70].to_crs(crs)
    if crs == 6933:  # a square that the projection's edge cuts cannot be written in it
        gauged = gauged[gauged.length < 1e6]
    assert_alike(
        fitted(gauged).predict(shapes[70:].to_crs(4326)),
        fitted(shapes.loc[gauged.index]).predict(shapes[70:]),
    )


def test_one_set_of_parameters_for_far_regions_is_warned_of():
    lands = [land(1, -4, 40, 1500, 0)[:8], land(2, 140, -30, 40, 0)[:8]]
    gauges = sh.read_gauges(pd.concat([shapes.to_crs(4326) for shapes in lands]), value="q", unit="mm")
    with pytest.warns(sh.DataWarning, match="regions far apart"):
        replace(QUICK, solver="observation").fit(gauges)
