"""Made-up rivers, moved to awkward places on Earth, keep their areas and overlaps."""

import geopandas as gpd
import numpy as np
import pandas as pd
import pytest
import rasterio
import shapely

import spde_hydro as sh
from spde_hydro.catchments.catchments import Catchments
from spde_hydro.catchments.nesting import parents
from spde_hydro.catchments.rasters import polygon_means

pytestmark = pytest.mark.filterwarnings("error::spde_hydro.DataWarning")


def in_degrees(shapes, lon, lat):
    """For shapes in metres around the origin."""
    return gpd.GeoSeries(shapes, crs=f"+proj=laea +lon_0={lon} +lat_0={lat} +datum=WGS84").to_crs(4326)


def catchments_of(shapes):
    return Catchments.from_frame(gpd.GeoDataFrame(geometry=list(shapes), crs=4326))


def past_180(shapes):
    return shapely.transform(shapes, lambda xy: np.c_[xy[:, 0] % 360, xy[:, 1]])


def split_at_180(shapes):
    west = shapely.intersection(past_180(shapes), shapely.box(0, -90, 180, 90))
    east = shapely.intersection(past_180(shapes), shapely.box(180, -90, 360, 90))
    return shapely.union(west, shapely.transform(east, lambda xy: xy - [360, 0]))


@pytest.fixture(scope="module")
def shapes(rivers):
    """The origin is inside the largest catchment."""
    polygons = rivers.catchments.geometry.to_numpy()
    origin = shapely.get_coordinates(polygons[np.argmax(shapely.area(polygons))].point_on_surface())
    return shapely.transform(polygons, lambda xy: xy - origin)


def assert_same_geometry(catchments, shapes):
    """Edges are straight in another projection, which moves them by a little."""
    areas = shapely.area(shapes)
    overlaps = shapely.area(shapely.intersection(shapes[:, None], shapes))
    np.testing.assert_allclose(catchments.areas, areas, rtol=1e-4)
    np.testing.assert_allclose(catchments.overlaps.toarray() / areas, overlaps / areas, atol=1e-4)
    flat = Catchments.from_frame(gpd.GeoDataFrame(geometry=shapes, crs=3035))
    np.testing.assert_array_equal(parents(catchments), parents(flat))
    assert catchments.source.is_valid.all()


@pytest.mark.parametrize("written", [np.asarray, past_180, split_at_180])
def test_across_the_date_line(shapes, written):
    assert_same_geometry(catchments_of(written(in_degrees(shapes, 180, -17).to_numpy())), shapes)


def test_across_greenwich_with_longitudes_up_to_360(shapes):
    assert_same_geometry(catchments_of(past_180(in_degrees(shapes, 0, 50).to_numpy())), shapes)


@pytest.mark.parametrize(("lon", "lat"), [(0, 90), (77, -90), (180, 89.8), (20, -89.5), (180, 83)])
def test_near_and_around_a_pole(shapes, lon, lat):
    catchments = catchments_of(in_degrees(shapes, lon, lat))
    assert_same_geometry(catchments, shapes)
    assert_same_geometry(catchments_of(catchments.source.geometry), shapes)


@pytest.mark.parametrize(("lon", "lat"), [(0, 90), (30, -90), (180, 60)])
def test_holes_corners_and_edges_on_a_pole_or_the_date_line(lon, lat):
    shapes = np.array(
        [
            shapely.box(-2e4, -2e4, 2e4, 2e4) - shapely.box(-1e3, -1e3, 1e3, 2e3),
            shapely.box(-1e4, -1e4, 1e4, 1e4) - shapely.box(-2e3, 3e3, 2e3, 5e3),
            shapely.box(0, 0, 5e3, 5e3),
            shapely.box(-6e3, -6e3, 0, 0),
            shapely.box(-7e3, 0, 7e3, 7e3),
            shapely.box(-8e3, -8e3, 8e3, 8e3) - shapely.box(0, 0, 8e3, 8e3),
        ]
    )
    assert_same_geometry(catchments_of(in_degrees(shapes, lon, lat)), shapes)


def test_a_polar_cap_and_a_band_drawn_as_boxes():
    boxes = gpd.GeoSeries([shapely.box(-180, 88, 180, 90), shapely.box(-180, 87, 180, 88)], crs=4326)
    cylindrical = boxes.to_crs("+proj=cea +datum=WGS84")
    np.testing.assert_allclose(catchments_of(boxes).areas, cylindrical.area, rtol=1e-5)


@pytest.mark.parametrize("copies", [1, 3])
def test_antipodal_regions(shapes, copies):
    spain = [in_degrees(shapes, -4, 40 + k) for k in range(copies)]
    catchments = catchments_of(pd.concat([*spain, in_degrees(shapes, 176, -40)]))
    assert np.hypot(*catchments.centroids.T).max() < 1.5 * 6.4e6
    assert_same_geometry(catchments.take(np.arange(-len(shapes), 0)), shapes)
    assert_same_geometry(catchments.take(np.arange(len(shapes))), shapes)


def test_one_region_is_projected_around_its_middle():
    crs = catchments_of([shapely.box(10, 50, 11, 51), shapely.box(12, 52, 13, 53)]).crs
    assert [parameter.value for parameter in crs.coordinate_operation.params[:2]] == [51.5, 11.5]


def test_a_polygon_that_crosses_itself_on_the_date_line_is_still_reported():
    with pytest.warns(sh.DataWarning, match="repaired"):
        catchments_of([shapely.Polygon([(179, 0), (-179, 1), (-179, 0), (179, 1)])])


def test_a_raster_is_averaged_around_a_pole(tmp_path):
    longitudes = np.tile(np.arange(-179.5, 180), (10, 1))
    profile = {"width": 360, "height": 10, "count": 1, "dtype": "float64", "crs": 4326}
    transform = rasterio.Affine(1, 0, -180, 0, -1, 90)
    with rasterio.open(tmp_path / "lon.tif", "w", "GTiff", transform=transform, **profile) as file:
        file.write(abs(longitudes), 1)
    cap = catchments_of(in_degrees([shapely.Point(0, 0).buffer(3e5)], 0, 90))
    np.testing.assert_allclose(
        polygon_means(tmp_path / "lon.tif", cap.source.geometry, cap.ids), 90, rtol=1e-4
    )


@pytest.mark.parametrize(("lon", "lat"), [(180, -17), (30, 89.9)])
def test_a_map_is_drawn_in_one_piece(shapes, lon, lat):
    table = catchments_of(in_degrees(shapes, lon, lat)).source.assign(mean=shapely.area(shapes), sd=1.0)
    drawn = sh.plot_map(table).axes[0].dataLim
    west, south, east, north = shapely.total_bounds(shapes)
    assert np.hypot(drawn.width, drawn.height) == pytest.approx(np.hypot(east - west, north - south), rel=0.3)
