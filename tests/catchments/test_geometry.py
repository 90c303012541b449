import geopandas as gpd
import numpy as np
import pytest
import rasterio
import shapely

import spde_hydro as sh
from spde_hydro.catchments.catchments import Catchments
from spde_hydro.catchments.nesting import parents


def test_nesting_survives_borders_that_do_not_coincide(rivers):
    exact = parents(Catchments.from_frame(rivers.catchments))
    moved = [
        shapely.affinity.translate(shape, *shift)
        for shape, shift in zip(
            rivers.catchments.geometry, np.random.default_rng(0).normal(0, 100, (40, 2)), strict=True
        )
    ]
    np.testing.assert_array_equal(
        parents(Catchments.from_frame(rivers.catchments.set_geometry(moved, crs=3035))), exact
    )
    for child in np.flatnonzero(exact >= 0):
        assert rivers.catchments.geometry[exact[child]].contains(rivers.catchments.geometry[child])
    assert (exact >= 0).sum() > 20


def write(path, values, crs=3035, transform=None):
    profile = {"width": values.shape[1], "height": len(values), "count": 1, "dtype": values.dtype, "crs": crs}
    with rasterio.open(
        path, "w", "GTiff", transform=transform or rasterio.Affine(100, 0, 4e6, 0, -100, 3e6), **profile
    ) as file:
        file.write(values, 1)
    return path


@pytest.mark.parametrize("kind", ["d8", "ldd"])
def test_a_valley_is_delineated(tmp_path, kind):
    """Both slopes drain to the middle column, which drains south."""
    column = np.indices((40, 21))[1]
    side = np.sign(column - 10) + 1
    grids = {
        "d8": np.uint8([1, 4, 16])[side],
        "ldd": np.uint8([6, 2, 4])[side],
    }
    points = gpd.points_from_xy(4e6 + np.array([1350, 1050, 1050]), 3e6 - np.array([950, 2950, 1950]))
    outlets = gpd.GeoDataFrame(
        {"id": ["off", "blind", "wrong"], "area_km2": [2.1, np.nan, 90]}, geometry=points, crs=3035
    )
    with pytest.warns(sh.DataWarning, match="wrong miss"):
        catchments, units = sh.delineate(
            write(tmp_path / "flow.tif", grids[kind]), outlets.to_crs(4326), search_cells=4
        )
    np.testing.assert_allclose(catchments.area[:2] / 1e6, [2.1, 6.3])
    assert catchments["misses_area"].tolist() == [False, False, True]
    network = Catchments.from_frame(units)
    drained = dict(zip(units["gauge_id"], network.network.accumulate(network.areas), strict=True))
    np.testing.assert_allclose(catchments["id"].map(drained), catchments.area)


def test_a_dem_drains_to_its_lowest_point(tmp_path):
    row, column = np.indices((40, 21))
    outlet = gpd.GeoDataFrame(geometry=gpd.points_from_xy([4e6 + 1050], [3e6 - 3950]), crs=3035)
    found = sh.delineate(
        write(tmp_path / "dem.tif", np.float32(100 + 10 * abs(column - 10) - row)), outlet, search_cells=1
    )
    assert found.catchments.area.item() / 1e6 == pytest.approx(8.4, rel=0.03)


def test_new_hope(real_data, cli, tmp_path):
    assert (
        cli(
            "delineate",
            real_data / "new_hope/d8.tif",
            real_data / "new_hope/gauges.gpkg",
            "--out",
            tmp_path / "c.gpkg",
        ).exit_code
        == 0
    )
    found = gpd.read_file(tmp_path / "c.gpkg", layer=0).set_index("id")
    close = abs(found.area / 1e6 / found["area_km2"] - 1) < 0.1
    assert close.sum() >= 12 and close["0209741387"]
    assert "next_down" in gpd.read_file(tmp_path / "c.gpkg", layer=1)


def test_a_raster_covariate_is_the_polygons_mean_in_any_crs(tmp_path, squares, square_records):
    transform = rasterio.Affine(0.002, 0, 14.9, 0, -0.002, 58.9)
    longitude = np.tile(14.9 + 0.002 * (np.arange(400) + 0.5), (200, 1))
    gauges = sh.read_gauges(
        squares, square_records, covariates=[write(tmp_path / "lon.tif", longitude, 4326, transform), "area"]
    )
    np.testing.assert_allclose(
        gauges.covariate_values[:, 0], np.c_[squares.centroid.to_crs(4326).x, [np.log(100)] * 6], atol=1e-4
    )
