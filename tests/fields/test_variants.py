import meshio
import numpy as np
import pytest
import shapely
from scipy import special

import spde_hydro as sh
from spde_hydro.linalg.backends import Factorizer, factorize

SQUARE = shapely.box(-1, -1, 1, 1)
MESH = sh.Mesh.around([SQUARE], max_edge=0.04, extension=1.5)
COARSE = sh.Mesh.around([SQUARE], max_edge=0.3, extension=1)


def correlations(field, points):
    covariance = field.covariance(MESH.point_projector(points))
    return covariance[0] / np.sqrt(covariance[0, 0] * covariance.diagonal()), covariance.diagonal()


def whittle(h, range_):
    x = np.sqrt(8) * np.asarray(h) / range_
    return x * special.k1(x)


@pytest.mark.parametrize("nu", [0.1, 0.5, 0.8, 1.5])
def test_markov_fields_sum_to_a_fractional_one(nu):
    field, projector = (
        sh.Matern(MESH, range=0.8, sigma=2, nu=nu),
        MESH.point_projector([[0, 0], [0.1, 0], [0.5, 0.3]]),
    )
    summed = sum(projector @ factorize(q).solve(projector.T.toarray()) for q in field.precisions())
    np.testing.assert_allclose(summed, field.covariance(projector), atol=0.01 * 4)


@pytest.mark.parametrize(
    "options", [{"nu": 0.4}, {"nu": 1.6, "anisotropy": 2}, {"barrier": COARSE.within([SQUARE])}, {"nu": 2}]
)
def test_log_determinants(options):
    field = sh.Matern(
        COARSE, range=0.8, sigma=2, sigma_covariates=COARSE.nodes[:, 0], sigma_slopes=0.3, **options
    )
    for block in field.blocks(field.numbers(), Factorizer()):
        assert block.logdet == pytest.approx(np.linalg.slogdet(block.precision.toarray())[1], abs=1e-6)


def test_anisotropy_stretches_the_range():
    along, across = np.array([[np.cos(0.5), np.sin(0.5)], [-np.sin(0.5), np.cos(0.5)]])
    field = sh.Matern(MESH, range=0.9, sigma=1, anisotropy=4, angle=np.degrees(0.5))
    found = correlations(field, [[0, 0], 0.8 * along, 0.2 * across])[0]
    np.testing.assert_allclose(found[1:], whittle(0.4, 0.9), atol=0.03)


def test_range_and_sigma_follow_their_covariates():
    x = MESH.nodes[:, 0].clip(-1.5, 1.5)
    field = sh.Matern(
        MESH, range=0.5, sigma=2, range_covariates=x, range_slopes=0.4, sigma_covariates=x, sigma_slopes=-0.5
    )
    for east in (-0.7, 0.7):
        found, variances = correlations(field, [[east, 0], [east, 0.2]])
        assert found[1] == pytest.approx(whittle(0.2, 0.5 * np.exp(0.4 * east)), abs=0.03)
        assert variances[0] ** 0.5 == pytest.approx(2 * np.exp(-0.5 * east), rel=0.04)


def test_correlation_goes_around_a_barrier():
    field = sh.Matern(MESH, range=1, sigma=1, barrier=MESH.within([shapely.box(-0.15, -0.9, 0.15, 9)]))
    _, across, along = correlations(field, [[-0.2, 0], [0.2, 0], [-0.2, 0.4]])[0]
    assert across < 0.1 and along > 0.45


def test_draws_have_the_covariance():
    field, nodes = sh.Matern(COARSE, range=1, sigma=2, nu=0.6), np.arange(0, len(COARSE.nodes), 20)
    expected = field.covariance(np.eye(len(COARSE.nodes))[nodes])
    np.testing.assert_allclose(np.cov(field.draws(20_000)[:, nodes].T), expected, atol=0.04 * expected.max())


@pytest.mark.parametrize("suffix", ["vtu", "ply", "obj"])
def test_a_mesh_comes_from_a_file(tmp_path, suffix):
    points = np.pad(np.vstack([[9, 9], COARSE.nodes]), ((0, 0), (0, 1)))
    meshio.write_points_cells(
        tmp_path / f"m.{suffix}", points, [("triangle", (COARSE.triangles + 1).astype("i4"))]
    )
    found = sh.Mesh.read(tmp_path / f"m.{suffix}")
    np.testing.assert_allclose(found.nodes, COARSE.nodes)
    np.testing.assert_array_equal(found.triangles, COARSE.triangles)
