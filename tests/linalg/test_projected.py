import numpy as np
import pytest
from scipy import sparse

from spde_hydro.linalg.factor import QdldlFactor
from spde_hydro.linalg.projected import Projected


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
