import numpy as np
import pytest
import shapely
from scipy import sparse

import spde_hydro as sh
from spde_hydro.mesh.chains import Chains
from spde_hydro.mesh.dissolve import dissolve
from spde_hydro.mesh.overlap import overlap_areas
from spde_hydro.mesh.rings import Rings


def cells(*corners):
    return shapely.union_all([shapely.box(x, y, x + 1, y + 1) for x, y in corners])


BLOCK = [(x, y) for x in range(4) for y in range(4)]
AWKWARD = np.array(
    [
        cells(*BLOCK),
        cells(*BLOCK).reverse(),
        cells(*BLOCK[:-1], (-1, 0), (-2, 0)),  # shares most edges with the block, without containing it
        cells(*(cell for cell in BLOCK if cell != (1, 1))),
        cells(*BLOCK, (6, 6)),
        cells((3, 3)),
        shapely.Point(2, 2).buffer(1.5),
    ]
)


@pytest.fixture(params=["rivers", "awkward"])
def polygons(request, rivers):
    return AWKWARD if request.param == "awkward" else rivers.catchments.geometry.to_numpy()


def test_rings_measure_what_geos_does(polygons):
    rows = np.arange(len(polygons))[::-2]
    rings = Rings.concatenate([Rings.of(polygons).take(rows), Rings.of(polygons[:2])])
    expected = np.concatenate([polygons[rows], polygons[:2]])
    np.testing.assert_allclose(rings.areas, shapely.area(expected), rtol=1e-12)
    np.testing.assert_array_equal(rings.bounds, shapely.bounds(expected))
    centroids = shapely.get_coordinates(shapely.centroid(expected))
    np.testing.assert_allclose(rings.centroids, centroids, rtol=1e-12)


def test_chains_have_fewer_vertices(polygons):
    rings = Rings.of(polygons)
    assert len(Chains.of(rings).rings.xy) < 0.8 * len(rings.xy)


def test_overlaps_of_nested_polygons_agree_with_geos(polygons):
    expected = shapely.area(shapely.intersection(polygons[:, None], polygons))
    among = overlap_areas(polygons, polygons).toarray()
    np.testing.assert_allclose(among, expected, rtol=1e-11)
    np.testing.assert_array_equal(among, among.T)
    np.testing.assert_allclose(overlap_areas(polygons[1:], polygons).toarray(), expected[1:], rtol=1e-11)


def test_no_polygons_have_no_overlaps():
    assert overlap_areas(AWKWARD[:0], AWKWARD).shape == (0, 7)
    assert overlap_areas(AWKWARD, AWKWARD[:0]).shape == (7, 0)


def test_nested_polygons_are_projected_as_each_alone(polygons):
    mesh = sh.Mesh.around(polygons, refinement=0.3)
    together = mesh.areal_projector(polygons)
    alone = sparse.vstack([mesh.areal_projector([polygon]) for polygon in polygons])
    np.testing.assert_allclose(together.toarray(), alone.toarray(), atol=1e-12)
    centroids = shapely.get_coordinates(shapely.centroid(polygons))
    np.testing.assert_allclose(together @ mesh.nodes, centroids, rtol=1e-12)


def test_dissolving_leaves_the_outline(rivers):
    units = rivers.units.geometry.to_numpy()
    union = shapely.union_all(units)
    whole = dissolve(Rings.of(units), sparse.csr_array(np.ones((1, len(units)))))
    assert whole.areas[0] == pytest.approx(union.area, rel=1e-12)
    assert set(map(tuple, whole.xy)) == set(map(tuple, shapely.get_coordinates(union)))
