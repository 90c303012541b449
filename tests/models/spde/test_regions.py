import pickle

import numpy as np
import pytest
import shapely

from spde_hydro.catchments.catchments import Catchments
from spde_hydro.mesh.grading import Grading
from spde_hydro.mesh.rings import Rings
from spde_hydro.models.spde.space import Cross, Domain, Regions


@pytest.fixture(scope="module")
def units(rivers):
    return Catchments.from_frame(rivers.units)


@pytest.fixture(scope="module", params=["basins", "crossing spans"])
def case(request, units):
    """Regions, and the same as polygons."""
    if request.param == "basins":
        rows = np.arange(0, len(units), 7)
        return Regions.drained_by(units).take(rows), units.network.dissolve(units.polygons, rows)
    rng = np.random.default_rng(0)
    start = rng.integers(0, 100, 30)
    stop = start + rng.integers(1, 40, 30)
    unions = [shapely.union_all(units.polygons[a:b]) for a, b in zip(start, stop, strict=True)]
    return Regions(Rings.of(units.polygons), start, stop), np.array(unions)


def domain_of(polygons, areal=True):
    return Domain(Regions.of(polygons), Grading.around(polygons, None, 0.3, None), areal, 1e6)


@pytest.mark.parametrize("change", [lambda regions: regions, Regions.trimmed, Regions.dissolved])
def test_regions_measure_what_their_unions_do(case, change):
    regions, unions = case
    np.testing.assert_allclose(change(regions).areas, shapely.area(unions), rtol=1e-12)
    np.testing.assert_array_equal(change(regions).bounds, shapely.bounds(unions))


def test_a_mirror_keeps_areas_positive(case):
    regions, unions = case
    mirrored = regions.transformed(lambda xy: xy * [-2, 1])
    np.testing.assert_allclose(mirrored.areas, 2 * shapely.area(unions), rtol=1e-12)


@pytest.mark.parametrize("areal", [True, False])
def test_placed_regions_have_their_unions_centroids_and_overlaps(case, gauges, areal):
    regions, unions = case
    polygons = gauges.catchments.polygons
    domain = domain_of(polygons, areal)
    placed = domain.place(regions, np.zeros((len(regions), 1, 0)))
    centroids = shapely.get_coordinates(shapely.centroid(unions))
    np.testing.assert_allclose(placed.projector @ domain.parts.mesh.nodes, centroids, rtol=1e-12)
    gauged = domain.gauges(np.arange(len(polygons)), np.zeros((len(polygons), 1, 0)))
    overlaps = shapely.area(shapely.intersection(unions[:, None], polygons))
    expected = overlaps / np.sqrt(np.outer(shapely.area(unions), shapely.area(polygons)))
    np.testing.assert_allclose(Cross(domain, placed, gauged, [(5e4, 1)]).pairs().shared, expected, atol=1e-11)


def test_gauges_are_recognised_among_targets(gauges):
    polygons = gauges.catchments.polygons
    placed = domain_of(polygons).place(Regions.of(polygons[[5, 2]]), np.zeros((2, 1, 0)))
    assert placed.gauges.tolist() == [5, 2]


def test_a_gauge_need_not_be_strictly_valid():
    pinched = shapely.Polygon([(0, 0), (4, 0), (4, 4), (2, -1e-9), (0, 4)])
    assert not pinched.is_valid
    parts = domain_of(np.array([pinched])).parts
    np.testing.assert_allclose(parts.projector @ parts.mesh.nodes, [[2, 4 / 3]])


def test_a_pickle_holds_neither_caches_nor_trimmed_parts(units):
    regions = Regions.drained_by(units).firsts().take(np.array([3, 200])).trimmed()
    size = len(pickle.dumps(regions))
    np.testing.assert_array_equal(regions.bounds, shapely.bounds(units.polygons[[3, 200]]))
    assert len(pickle.dumps(regions)) == size < 1500
    np.testing.assert_array_equal(pickle.loads(pickle.dumps(regions)).bounds, regions.bounds)
