import subprocess
import sys
from types import SimpleNamespace

import numpy as np
import pytest
import shapely
from scipy import sparse

import spde_hydro as sh
from spde_hydro.linalg.backends import Factorizer, factorize, has_cholmod
from spde_hydro.linalg.selected import Selected

needs_cholmod = pytest.mark.skipif(not has_cholmod(), reason="scikit-sparse is not installed")
BACKENDS = ["qdldl", pytest.param("cholmod", marks=needs_cholmod)]
MESH = sh.Mesh.around([shapely.box(0, 0, 1, 1)], max_edge=0.07, extension=0.3)
Q = sh.Matern(MESH, range=0.3, sigma=1).precision()


def check_against_dense(factor):
    inverse, rhs = np.linalg.inv(Q.toarray()), np.random.default_rng(0).normal(size=(Q.shape[0], 3))
    assert factor.logdet() == pytest.approx(np.linalg.slogdet(Q.toarray())[1], abs=1e-9)
    np.testing.assert_allclose(factor.solve(rhs), inverse @ rhs, atol=1e-9)
    selected, triangular = Selected.of(factor.triangular()), factor.triangular()
    ordered = inverse[np.ix_(triangular.order, triangular.order)]
    columns = np.repeat(np.arange(len(ordered)), np.diff(triangular.indptr))
    np.testing.assert_allclose(selected.diagonal, ordered.diagonal(), atol=1e-9)
    np.testing.assert_allclose(selected.below, ordered[triangular.indices, columns], atol=1e-9)
    near, far = (
        MESH.point_projector([[0.5, 0.5], [0.1, 0.9]]),
        MESH.areal_projector([shapely.box(0, 0, 1, 1), shapely.box(0, 0, 0.9, 0.01)]),
    )
    rows = sparse.vstack([near, far], format="csr")
    np.testing.assert_allclose(selected.variances(rows), np.diag(rows @ inverse @ rows.T), atol=1e-9)


@pytest.mark.parametrize("backend", BACKENDS)
def test_solves_and_selected_inversion_agree_with_dense_algebra(backend):
    factorizer = Factorizer(backend)
    factorizer(2 * Q).triangular()
    check_against_dense(factorizer(Q))


@pytest.mark.parametrize("backend", BACKENDS)
def test_an_indefinite_matrix_is_refused(backend):
    factorizer = Factorizer(backend)
    factorizer(Q)
    with pytest.raises(np.linalg.LinAlgError):
        factorizer(Q - Q.diagonal().mean() * sparse.eye_array(Q.shape[0]))
    check_against_dense(factorizer(Q))


@needs_cholmod
def test_the_back_ends_give_one_likelihood():
    rng = np.random.default_rng(0)
    model = sh.LatentModel(
        [sh.Field(sh.Matern(MESH, range=0.3, sigma=1), MESH.point_projector(rng.random((200, 2))))],
        sh.Poisson(),
    )
    counts = rng.poisson(2, 200)
    first, second = (model.fit(counts, backend=name) for name in ("qdldl", "cholmod"))
    assert first.log_marginal_likelihood == pytest.approx(second.log_marginal_likelihood, abs=1e-9)
    np.testing.assert_allclose(first.predictor, second.predictor, atol=1e-9)


@needs_cholmod
def test_the_calls_for_scikit_sparse_05(monkeypatch):
    """On a dense stand-in with the signatures of 0.5.1, which does not build on Debian 12."""
    from spde_hydro.linalg import cholmod

    class CholeskyFactor:
        def __init__(self, matrix, *, lower=True, order="default", sym_kind=None, supernodal_mode=None):
            self.perm = np.arange(matrix.shape[0])[::-1]

        def factorize(self, matrix, ldl=None, beta=0.0):
            self.dense = matrix.toarray()

        def solve(self, b, system="A"):
            return np.linalg.solve(self.dense, b)

        def logdet(self):
            return np.linalg.slogdet(self.dense)[1]

        def copy(self):
            return self

        def get_factor(self, kind=None, lower=None):
            return sparse.csc_array(np.linalg.cholesky(self.dense[np.ix_(self.perm, self.perm)]))

        def get_perm(self):
            return self.perm

    module = SimpleNamespace(
        CholeskyFactor=CholeskyFactor, CholmodWarning=Warning, CholmodNotPositiveDefiniteError=OSError
    )
    monkeypatch.setattr(cholmod, "cholmod", module)
    check_against_dense(factorize(Q, "cholmod"))


def test_the_engine_loads_no_gis_stack():
    code = """
import sys, numpy as np, spde_hydro as sh
points = np.random.default_rng(0).random((20, 2))
mesh = sh.Mesh.around(points, max_edge=0.3)
field = sh.Field(sh.Matern(mesh, range=1, sigma=1), mesh.point_projector(points))
sh.LatentModel([field], sh.Poisson()).fit(np.arange(20)).predictor
print(sorted({"pandas", "geopandas", "matplotlib", "pyproj"} & set(sys.modules)))
"""
    assert subprocess.check_output([sys.executable, "-c", code], text=True).strip() == "[]"
