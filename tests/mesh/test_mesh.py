import numpy as np
import pytest
import shapely
from hypothesis import given
from hypothesis import strategies as st

import spde_hydro as sh
from spde_hydro.mesh.grading import Grading
from spde_hydro.mesh.overlap import overlap_areas

SQUARE = shapely.box(0, 0, 10, 10)
MESH = sh.Mesh.around([SQUARE], max_edge=0.9, extension=3)
LATTICE = sh.Mesh(np.array([[0, 0], [5, 0], [5, 5], [0, 5]]) * 1e3, [[0, 1, 2], [0, 2, 3]])


def blob(seed):
    """A star-shaped polygon of any size from far below a triangle's, with a hole in some."""
    rng = np.random.default_rng(seed)
    angle = np.linspace(0, 2 * np.pi, rng.integers(5, 40), endpoint=False)
    size, centre = 10 ** rng.uniform(-2, 0.6), rng.uniform(4, 6, 2)
    ring = size * rng.uniform(0.5, 1, (len(angle), 1)) * np.c_[np.cos(angle), np.sin(angle)]
    return shapely.Polygon(centre + ring[:: rng.choice([1, -1])], [centre + 0.3 * ring] * (seed % 2))


seeds = st.integers(0, 10**6)


@given(seeds)
def test_the_projector_integrates_linear_functions(seed):
    polygon = blob(seed)
    row = MESH.areal_projector([polygon])
    assert row.data.min() >= 0
    assert row.sum() == pytest.approx(1, abs=1e-12)
    np.testing.assert_allclose(row @ MESH.nodes, shapely.get_coordinates(polygon.centroid), rtol=1e-12)


@given(seeds, seeds)
def test_a_parent_is_the_weighted_sum_of_its_parts(first, second):
    parent = blob(first)
    knife = shapely.affinity.rotate(
        shapely.box(parent.centroid.x, -20, 30, 30), second % 360, parent.centroid
    )
    parts = [parent.intersection(knife), parent.difference(knife)]
    rows = MESH.areal_projector([parent, *parts]).toarray()
    np.testing.assert_allclose(shapely.area(parts) @ rows[1:] / parent.area, rows[0], atol=1e-11)


def test_the_projector_agrees_with_clipping_by_geos():
    polygon, expected = blob(7), np.zeros(len(MESH.nodes))
    for corners in MESH.triangles:
        if (piece := shapely.Polygon(MESH.nodes[corners]).intersection(polygon)).area:
            weights = np.linalg.solve(
                np.c_[MESH.nodes[corners], np.ones(3)].T, [*piece.centroid.coords[0], 1]
            )
            expected[corners] += piece.area / polygon.area * weights
    np.testing.assert_allclose(MESH.areal_projector([polygon]).toarray()[0], expected, atol=1e-12)


@given(seeds, seeds)
def test_overlaps_agree_with_geos(first, second):
    a, b = np.array([blob(first)]), np.array([blob(second)])
    assert overlap_areas(a, b).toarray()[0, 0] == pytest.approx(shapely.intersection(a, b)[0].area, abs=1e-9)


@pytest.mark.parametrize(
    "polygon",
    [shapely.box(3000, 500, 3030, 530), shapely.Polygon([(10, 10 + 1e-9), (4000, 100), (4000, 4000)])],
)
def test_tiny_polygons_and_edges_along_the_mesh(polygon):
    row = LATTICE.areal_projector([polygon]).toarray()[0]
    assert row.min() >= 0 and row.sum() == pytest.approx(1, abs=1e-12)


@pytest.mark.parametrize("reverse", [False, True])
def test_a_hole_and_a_second_part_count(reverse):
    shape = shapely.MultiPolygon([SQUARE - shapely.box(4, 4, 6, 6), shapely.box(10, 10, 11, 11)])
    row = MESH.areal_projector([shape.reverse() if reverse else shape])
    np.testing.assert_allclose(row @ MESH.nodes, [[(96 * 5 + 10.5) / 97] * 2], rtol=1e-12)


def test_points_are_interpolated_linearly():
    points = np.vstack([np.random.default_rng(0).uniform(0, 10, (50, 2)), MESH.nodes[:20]])
    np.testing.assert_allclose(MESH.point_projector(points) @ MESH.nodes, points, atol=1e-12)


def test_mass_and_stiffness_integrate_a_plane():
    plane = LATTICE.nodes @ [2.0, -3.0]
    assert plane @ LATTICE.stiffness() @ plane == pytest.approx(13 * 25e6)
    assert LATTICE.mass().sum() == pytest.approx(25e6)
    x = LATTICE.nodes[:, 0]
    assert x @ LATTICE.mass(lumped=False) @ x == pytest.approx(5e3**4 / 3)


def test_the_mesh_is_finer_at_small_catchments():
    small, large = shapely.box(0, 0, 2, 2), shapely.box(100, 0, 300, 200)
    mesh = sh.Mesh.around([small, large])
    fine, coarse = mesh.areal_projector([small, large]) @ mesh.node_areas
    assert fine < coarse / 10


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: sh.Mesh.around([shapely.box(0, 0, 3e4, 2e4)], max_edge=5), "mesh nodes is over the limit"),
        (lambda: sh.Mesh.around([SQUARE], min_angle=40), "between 0 and 33"),
        (lambda: sh.Mesh.around([[0, 0], [1, np.nan]]), "1 .* not finite"),
        (lambda: sh.Mesh.around([SQUARE, shapely.Polygon()]), "shapes 1"),
        (lambda: MESH.areal_projector([SQUARE, shapely.box(5, 5, 99, 6)]), "polygons 1 .* not inside"),
        (lambda: MESH.point_projector([[99, 99]]), "points 0 .* not inside"),
    ],
)
def test_bad_input_is_refused(call, message):
    with pytest.raises(sh.InputError, match=message):
        call()


def test_two_points_do_not_reach_triangle_alone():
    assert len(sh.Mesh.around([[0, 0], [1, 0]]).triangles) > 10


def test_a_hull_that_threads_share_is_never_prepared():
    """Two threads that use one prepared geometry corrupt the heap."""
    grading = Grading.around(np.array([shapely.box(0, 0, 10, 10)]), None, 1.0, None)
    corners = np.array([[[5.0, 5.0]], [[13.0, 5.0]]])
    np.testing.assert_allclose(grading.beyond(corners), [0, 3])
    assert not shapely.is_prepared(grading.hull)
