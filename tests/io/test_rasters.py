"""Rasters of covariates and of flow directions."""

import warnings

import geopandas as gpd
import numpy as np
import pandas as pd
import pyflwdir
import pytest
import rasterio
import shapely
from pyproj import Geod
from rasterio import Affine
from scipy import ndimage

import spde_hydro as sh
from spde_hydro import limits
from spde_hydro.catchments import rasters

WEST, SOUTH = 500_000, 6_500_000
NORTH_UP, FINE = Affine(1000, 0, WEST, 0, -1000, SOUTH + 20_000), Affine(100, 0, WEST, 0, -100, SOUTH + 6000)
MEANS = np.array([600, 700, 800, 900, 1000, 1100.0])
RAIN = np.kron(MEANS.reshape(2, 3)[::-1], np.ones((10, 10)))
pytestmark = pytest.mark.filterwarnings("error::spde_hydro.errors.DataWarning")


@pytest.fixture
def raster(tmp_path):
    def write(values, transform=NORTH_UP, crs=25833, scale=1, **options):
        with rasterio.open(
            tmp_path / "r.tif", "w", "GTiff", *values.shape[::-1], 1, crs, transform, values.dtype, **options
        ) as file:
            file.write(values, 1)
            file.scales = [scale]
        return tmp_path / "r.tif"

    return write


def means(path, shapes):
    return rasters.polygon_means(path, shapes.geometry, np.array(list("abcdef"))[: len(shapes)])


@pytest.mark.parametrize("tile", [7, 1024])
@pytest.mark.parametrize(
    "transform", [NORTH_UP, NORTH_UP @ Affine(1, 0, 0, 0, -1, 20), NORTH_UP @ Affine.rotation(20, (15, 10))]
)
def test_means_are_exact_on_any_grid(raster, monkeypatch, transform, tile):
    monkeypatch.setattr(rasters, "TILE", tile)
    values, centre = (
        np.random.default_rng(0).integers(1, 1000, (20, 30), "int16"),
        shapely.Point(WEST + 15e3, SOUTH + 1e4),
    )
    shapes = gpd.GeoSeries([centre.buffer(7e3) - centre.buffer(2e3), centre.buffer(30)], crs=25833)
    rows, columns = np.indices(values.shape).reshape(2, -1, 1)
    cells = shapely.polygons(
        np.stack(transform @ (columns + np.array([0, 1, 1, 0]), rows + np.array([0, 0, 1, 1])), -1)
    )
    expected = [
        np.average(values.ravel(), weights=shapely.area(shapely.intersection(own, cells))) for own in shapes
    ]
    np.testing.assert_allclose(
        means(raster(values, transform, scale=0.1), shapes), 0.1 * np.array(expected), rtol=1e-6
    )


@pytest.mark.parametrize(("west", "lon"), [(0, -120), (0, 0), (-180, 180), (-180, 10)])
def test_longitudes_go_round(raster, west, lon):
    values = np.tile(np.sin(np.radians(west + np.arange(360) + 0.5)), (10, 1))
    shapes = gpd.GeoSeries([shapely.box(lon - 1, 2, lon + 2, 3)], crs=4326).to_crs(f"+proj=laea +lon_0={lon}")
    expected = np.sin(np.radians(lon + np.array([-0.5, 0.5, 1.5]))).mean()
    assert means(raster(values, Affine(1, 0, west, 0, -1, 10), 4326), shapes) == pytest.approx(
        expected, abs=1e-6
    )


@pytest.mark.parametrize(
    ("code", "kind"),
    [(-9999, "float32"), (-32768, "int16"), (65535, "uint16"), (-3.4e38, "float32"), (9999, "int32")],
)
def test_undeclared_codes_are_missing(raster, squares, code, kind):
    values = RAIN.astype(kind)
    values[-3:, :3] = code
    with pytest.warns(sh.DataWarning, match="taken to have no value"):
        np.testing.assert_allclose(means(raster(values), squares), MEANS)


def test_doubtful_rasters_are_named(raster, squares):
    with pytest.warns(sh.DataWarning, match=r"covers only part of d \(20%\), e"):
        np.testing.assert_allclose(
            means(raster(RAIN[8:], NORTH_UP @ Affine.translation(0, 8)), squares), MEANS
        )
    for code, name in [(0, "zeros"), (-8888, "-8888"), (32766, "32766")]:
        with pytest.warns(sh.DataWarning, match=f"{name} far from"):
            means(raster(np.where(np.arange(30) > 2, RAIN, code)), squares)
    with pytest.raises(sh.InputError, match="look like degrees"):
        means(raster(RAIN, Affine(0.1, 0, 14, 0, -0.1, 60)), squares)


def test_a_code_in_the_polygons_column_is_no_covariate(squares, square_records):
    with pytest.warns(sh.DataWarning, match="-9999"), pytest.raises(sh.InputError, match="no value for a"):
        sh.read_gauges(squares.assign(rain=[-9999, *MEANS[1:]]), square_records, covariates="rain")


def test_grid_cells_beyond_a_rasters_values_stay_empty(raster, squares, square_records):
    values = RAIN.copy()
    values[:2, :2] = np.nan
    fit = sh.Regression().fit(sh.read_gauges(squares, square_records, covariates=raster(values)))
    assert np.argwhere(np.isnan(sh.predict_grid(fit, 2).mean)).tolist() == [[0, 0]]


def test_a_moved_raster_serves_the_grid_too(cli, raster, squares, square_records, tmp_path):
    sh.save_fit(
        sh.Regression().fit(sh.read_gauges(squares, square_records, covariates=raster(RAIN))),
        tmp_path / "fit",
    )
    squares.to_file(tmp_path / "t.gpkg")
    moved = (tmp_path / "r.tif").rename(tmp_path / "moved.tif")
    cli(
        "predict",
        tmp_path / "fit",
        tmp_path / "t.gpkg",
        "--covariate",
        moved,
        "--grid",
        10,
        "--out",
        tmp_path / "o",
    )
    with rasterio.open(tmp_path / "o/runoff.tif") as grid:
        np.testing.assert_allclose(
            grid.read(1)[::-1].ravel(),
            gpd.read_file(tmp_path / "o/runoff.gpkg", layer="runoff")["mean"],
            rtol=1e-5,
        )


@pytest.fixture(scope="module")
def island():
    """Elevations, ESRI directions, and the cell that drains most among those inside."""
    rows, columns = np.indices((60, 60))
    height = (
        500
        - 8 * np.hypot(rows - 30, columns - 30)
        + 150 * ndimage.gaussian_filter(np.random.default_rng(0).normal(size=(60, 60)), 2)
    )
    flow = pyflwdir.from_dem(height)
    drained = flow.upstream_area() * (np.hypot(rows - 30, columns - 30) < 22)
    row, column = np.unravel_index(drained.argmax(), drained.shape)
    return height, flow.to_array("d8"), (row, column), drained.max() / 100


def area(path, island, transform=FINE, **options):
    x, y = transform @ (island[2][1] + 0.5, island[2][0] + 0.5)
    outlets = pd.DataFrame({"id": ["A"], "x": [x], "y": [y], "area_ha": [100 * island[3]]})
    return sh.delineate(path, outlets, **options).catchments["polygon_km2"][0]


# From the east, clockwise; and a sink.
CODES = {
    "PCRaster": [6, 3, 2, 1, 4, 7, 8, 9, 5],
    "TauDEM": [1, 8, 7, 6, 5, 4, 3, 2, 0],
    "GRASS": [8, 7, 6, 5, 4, 3, 2, 1, 0],
    "degree": [360, 315, 270, 225, 180, 135, 90, 45, 0],
    "Whitebox": [2, 4, 8, 16, 32, 64, 128, 1, 0],
    "SAGA": [2, 3, 4, 5, 6, 7, 0, 1, -1],
    "AGNPS": [3, 4, 5, 6, 7, 8, 1, 2, 0],
}


@pytest.mark.parametrize("name", CODES)
def test_codes_are_told_apart(raster, island, name):
    codes = np.select([island[1] == own for own in (1, 2, 4, 8, 16, 32, 64, 128, 0)], CODES[name]).astype(
        "int16"
    )
    with pytest.warns(sh.DataWarning, match=f"hold {name} directions"):
        assert area(raster(codes, FINE), island) == pytest.approx(island[3], rel=0.002)


@pytest.mark.parametrize(
    "order", [[6, 9, 8, 7, 4, 1, 2, 3], [1, 2, 3, 4, 5, 6, 7, 8], [5, 6, 7, 8, 1, 2, 3, 4]]
)
def test_unknown_orders_of_known_codes_are_refused(raster, island, order):
    codes = np.select([island[1] == 2**k for k in range(8)], order, order[0]).astype("uint8")
    with pytest.raises(sh.InputError, match="turned or mirrored"):
        area(raster(codes, FINE), island)


def test_esri_codes_need_no_word_even_as_signed_bytes(raster, island):
    for codes in (island[1], island[1].view("int8"), island[1].astype("float32")):
        assert area(raster(codes, FINE), island) == pytest.approx(island[3], rel=0.002)


def test_only_elevations_are_taken_for_a_dem(raster, island):
    with pytest.warns(sh.DataWarning, match="elevations"):
        south_up = raster(island[0][::-1], FINE @ Affine(1, 0, 0, 0, -1, 60))
        assert area(south_up, island) == pytest.approx(island[3], rel=0.002)
    accumulated = pyflwdir.from_array(island[1]).upstream_area()
    for values, message in [
        (island[1] + 10, "flow directions"),
        (np.where(np.eye(60), 77, island[1]), "77"),
        (accumulated, "too rough"),
    ]:
        with pytest.raises(sh.InputError, match=message):
            area(raster(values, FINE), island)


def test_cycles_voids_and_the_edge_are_reported(raster, island):
    inside = np.argwhere(
        pyflwdir.from_array(island[1]).basins(idxs=np.ravel_multi_index(island[2], (60, 60))[None])
    )
    (row, column), cycle, void = (
        inside[np.hypot(*(inside - inside.mean(axis=0)).T).argmin()],
        island[1].copy(),
        island[1].copy(),
    )
    cycle[row, column : column + 2], void[row, column] = (1, 16), 247
    cut = slice(row, None) if row < island[2][0] else slice(row + 1)
    edge = island[1][cut], FINE @ Affine.translation(0, cut.start or 0)
    for given, message in [
        ((cycle, FINE), "cycles, at"),
        ((void, FINE), "A border on voids"),
        (edge, "A reach the raster's edge"),
    ]:
        with warnings.catch_warnings(action="ignore"), pytest.warns(sh.DataWarning, match=message):
            area(raster(*given), (*island[:3], np.nan))


@pytest.mark.parametrize(
    ("crs", "transform"),
    [
        (27572, Affine(100, 0, 6e5, 0, -100, 22e5)),
        (3857, Affine(100, 0, 1e6, 0, -100, 8e6)),
        (4807, Affine(1e-3, 0, 2, 0, -1e-3, 52)),
        (2263, Affine(300, 0, 1e6, 0, -300, 2e5)),
    ],
)
def test_cell_areas_are_true_in_any_crs(raster, island, crs, transform):
    x, y = transform @ (island[2][1] + 0.5, island[2][0] + 0.5)
    outlet = gpd.GeoDataFrame({"id": ["A"]}, geometry=[shapely.Point(x, y)], crs=crs)
    found = sh.delineate(raster(island[1], transform, crs), outlet).catchments
    expected = abs(Geod(ellps="WGS84").geometry_area_perimeter(found.to_crs(4326).geometry[0])[0])
    assert found["polygon_km2"][0] * 1e6 == pytest.approx(expected, rel=2e-4)
    assert sh.read_gauges(found.assign(q=1), value="q").catchments.areas[0] == pytest.approx(
        expected, rel=0.001 + 0.01 * (crs == 27572)
    )


def test_a_raster_too_large_for_the_memory_is_refused(raster, island, monkeypatch):
    assert limits.free_memory() > 1e6
    monkeypatch.setattr(limits, "free_memory", lambda: 1e4)
    with pytest.raises(sh.InputError, match=r"3,600 cells .* memory.* clip it"):
        area(raster(island[1], FINE), island)
