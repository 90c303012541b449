import numpy as np
import pytest
from scipy import sparse

import spde_hydro as sh
from spde_hydro.linalg.factor import QdldlFactor
from spde_hydro.linalg.projected import Projected
from spde_hydro.linalg.shifted import shifted_factors


@pytest.mark.parametrize("rows", [1, 16, 37])
def test_the_kernels_agree_with_dense_algebra(rows):
    rng = np.random.default_rng(rows)
    root = sparse.random_array((150, 150), density=0.015, rng=rng)
    matrix = root @ root.T + sparse.eye_array(150)
    projector = sparse.random_array((rows, 150), density=0.02, rng=rng, format="csr")
    factor = QdldlFactor(matrix).triangular()
    projected, solution = (
        Projected.of(projector, factor),
        np.linalg.solve(matrix.toarray(), projector.toarray().T),
    )
    wanted = np.arange(0, 150, rows % 5 + 1)
    np.testing.assert_allclose(
        projected.solve([factor] * 2, np.array([[3.0, -2]]), wanted)[0], solution[wanted], atol=1e-13
    )
    np.testing.assert_allclose(projected.gram(factor), projector @ solution, atol=1e-13)
    np.testing.assert_allclose(projected.diagonal(factor), np.diag(projector @ solution), atol=1e-13)


def test_shifted_factors_multiply_back():
    mesh = sh.Mesh.around(np.random.default_rng(0).random((30, 2)), max_edge=0.2)
    shifts = np.geomspace(1e-3, 1e4, 19)
    for shift, own in zip(shifts, shifted_factors(mesh.stiffness(), mesh.node_areas, shifts), strict=True):
        lower = np.eye(len(own.d)) + sparse.csc_array(
            (own.data, own.indices, own.indptr), shape=2 * own.d.shape
        )
        expected = (mesh.stiffness() + shift * mesh.mass()).toarray()[np.ix_(own.order, own.order)]
        np.testing.assert_allclose(lower * own.d @ lower.T, expected, atol=1e-12 * expected.max())
