import subprocess
import sys

import numpy as np
import pytest
import shapely
from scipy import sparse

import spde_hydro as sh
from spde_hydro.linalg import backends
from spde_hydro.linalg.backends import Factorizer, factorize, has_cholmod
from spde_hydro.linalg.selected import Selected

needs_cholmod = pytest.mark.skipif(not has_cholmod(), reason="scikit-sparse is not installed")
BACKENDS = ["qdldl", "supernodal", pytest.param("cholmod", marks=needs_cholmod)]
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


@pytest.mark.parametrize("backend", BACKENDS[1:])
def test_the_back_ends_give_one_likelihood(backend):
    rng = np.random.default_rng(0)
    model = sh.LatentModel(
        [sh.Field(sh.Matern(MESH, range=0.3, sigma=1), MESH.point_projector(rng.random((200, 2))))],
        sh.Poisson(),
    )
    counts = rng.poisson(2, 200)
    first, second = (model.fit(counts, backend=name) for name in ("qdldl", backend))
    assert first.log_marginal_likelihood == pytest.approx(second.log_marginal_likelihood, abs=1e-9)
    np.testing.assert_allclose(first.predictor, second.predictor, atol=1e-9)


@pytest.mark.parametrize("backend", BACKENDS[1:])
@pytest.mark.parametrize("seed", range(6))
def test_the_supernodal_factor_of_any_pattern(seed, backend):
    """Forests, a dense row, one variable alone, and entries that are zero."""
    size = [1, 2, 40, 40, 300, 300][seed]
    root = sparse.random_array(
        (size, size), density=min(1, (0.5 + seed % 2) / size), random_state=seed
    ).toarray()
    root[:, 0] += seed == 5
    dense = root.T @ root + np.eye(size)
    places = (dense + (seed == 4) * (np.eye(size, k=1) + np.eye(size, k=-1))).nonzero()
    factor = factorize(sparse.csc_array((dense[places], places)), backend)
    np.testing.assert_allclose(factor.solve(dense), np.eye(size), atol=1e-10)
    found = Selected.of(factor.triangular()).entries(*places)
    np.testing.assert_allclose(found, np.linalg.inv(dense)[places], atol=1e-10)


@needs_cholmod
def test_cholmod_prints_nothing():
    code = """
import numpy as np, scipy.sparse, spde_hydro.linalg.backends as backends
try: backends.factorize(-scipy.sparse.eye_array(3, format="csc"), "cholmod")
except np.linalg.LinAlgError: print("refused")
backends.factorize(scipy.sparse.diags_array([1, 1e-30], format="csc"), "cholmod").solve(np.ones(2))
"""
    assert (
        subprocess.check_output([sys.executable, "-c", code], text=True, stderr=subprocess.STDOUT)
        == "refused\n"
    )


@needs_cholmod
def test_scikit_sparse_050_is_not_used(monkeypatch):
    monkeypatch.setattr(backends, "version", lambda name: "0.5.0")
    assert not has_cholmod.__wrapped__()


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


def test_nested_dissection_fills_a_cube_less_and_solves_it_alike(monkeypatch):
    pytest.importorskip("pymetis")
    chain = sparse.diags_array([-1, 2.1, -1], offsets=[-1, 0, 1], shape=(20, 20))
    cube = sparse.csc_array(sparse.kronsum(sparse.kronsum(chain, chain), chain))
    dissected = Factorizer("supernodal")(cube)
    monkeypatch.setitem(sys.modules, "pymetis", None)
    by_degree = Factorizer("supernodal")(cube)
    assert dissected.size < 0.9 * by_degree.size
    np.testing.assert_allclose(cube @ dissected.solve(np.ones(8000)), 1)
    np.testing.assert_allclose(cube @ by_degree.solve(np.ones(8000)), 1)
