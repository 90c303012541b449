import numpy as np
import pytest
import shapely
from scipy import integrate, linalg, special

import spde_hydro as sh
from spde_hydro.fields.shifts import Shifts

SQUARE = shapely.box(-1, -1, 1, 1)


def matern(h, nu):
    x = np.sqrt(8 * nu) * np.maximum(h, 1e-30)
    return 2 ** (1 - nu) / special.gamma(nu) * x**nu * special.kv(nu, x)


@pytest.mark.parametrize("nu", [0.1, 0.5, 1, 2])
def test_the_covariance_converges_to_the_analytic_matern(nu):
    side, gaps = 0.4, np.array([0, 0.4, 0.8])
    boxes = shapely.box(gaps - 0.6, -0.2, gaps - 0.2, 0.2)

    def exact(gap):
        def density(x, y):
            return matern(np.hypot(x + gap, y), nu) * (side - abs(x)) * (side - y) * 2 / side**4

        return sum(
            integrate.dblquad(density, 0, side, *half, epsabs=1e-6)[0] for half in ((-side, 0), (0, side))
        )

    expected, errors = [exact(gap) for gap in gaps], []
    for edge in (0.2, 0.1, 0.05):
        mesh = sh.Mesh.around([shapely.box(-2.5, -2, 2.5, 2)], max_edge=edge, extension=6)
        found = sh.Matern(mesh, range=1, sigma=1, nu=nu).covariance(mesh.areal_projector(boxes))[0]
        errors.append(abs(found - expected).max())
    assert errors[2] < errors[1] / 2.5 < errors[0] / 5
    assert errors[2] < 0.005


@pytest.mark.parametrize(("range_", "nu"), [(0.1, 0.1), (1, 0.37), (3, 1), (20, 2)])
def test_the_shifts_agree_with_an_eigendecomposition(range_, nu):
    mesh = sh.Mesh.around([SQUARE], max_edge=0.25, extension=1)
    projector = mesh.areal_projector([SQUARE, shapely.box(0, 0, 0.1, 0.1), shapely.box(-1, 0, 0.5, 0.5)])
    values, vectors = linalg.eigh(mesh.stiffness().toarray(), mesh.mass().toarray())
    kappa2, modes = 8 * nu / range_**2, projector @ vectors
    expected = 4 * np.pi * nu / kappa2 * modes * (1 + values / kappa2) ** -(nu + 1) @ modes.T
    shifts = Shifts(mesh, 30)
    found = np.tensordot(shifts.weights(range_, nu)[0], shifts.grams(projector), 1)
    np.testing.assert_allclose(found, expected, atol=1e-4 * expected.max())


@pytest.mark.parametrize("nu", [1, 2])
def test_the_precision_inverts_the_covariance(nu):
    mesh = sh.Mesh.around([SQUARE], max_edge=0.4, extension=1)
    field = sh.Matern(mesh, range=0.8, sigma=3, nu=nu)
    covariance = field.covariance(np.eye(len(mesh.nodes)))
    np.testing.assert_allclose(
        np.linalg.inv(field.precision().toarray()), covariance, atol=1e-4 * covariance.max()
    )


@pytest.mark.parametrize(
    ("prior", "limits"), [(sh.PCSigma(3, 0.1), (np.log(3), 10)), (sh.PCRange(3, 0.1), (-10, np.log(3)))]
)
def test_pc_priors_have_their_tail_probability(prior, limits):
    assert integrate.quad(lambda theta: np.exp(prior.log_density(theta)[0]), *limits)[0] == pytest.approx(0.1)
