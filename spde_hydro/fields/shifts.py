"""Matérn covariances of linear functionals, for any range and smoothness, from a few sparse factors.

With lumped mass C and stiffness G, the covariance of the functionals A is σ² Σ w_k M(s_k), where
M(s) = A (G + sC)⁻¹ Aᵀ and the weights make Σ w_k / (s_k + λ) match 4πν/κ² (1 + λ/κ²)^-(ν+1) over the
eigenvalues λ of C⁻¹G. The M(s_k) do not depend on the parameters. Some weights are negative, so this gives
covariances, but neither a precision nor a way to draw.
"""

from collections.abc import Sequence
from dataclasses import InitVar, dataclass, field, replace
from types import EllipsisType
from typing import NamedTuple

import numpy as np
from scipy import linalg, sparse

from spde_hydro.arrays import Floats, Ints
from spde_hydro.errors import InputError
from spde_hydro.lazy import cached_property
from spde_hydro.linalg.factor import Triangular
from spde_hydro.linalg.projected import Projected
from spde_hydro.linalg.shifted import shifted_factors
from spde_hydro.mesh.mesh import Mesh
from spde_hydro.parallel import run_tasks

NU_LIMITS = (0.1, 2.0)
_SHIFTS_A_DECADE = 3.25
_ROWS_A_TASK = 64
_MARGIN = 5
"""How far the shifts reach beyond the smallest κ² and the largest eigenvalue."""
_FLOOR = 1e-5
"""The fit is relative down to this share of the variance; beyond it, rounding would take over."""
_NARROWED = 3e-3
"""The relative error in a spectrum up to which shifts are dropped."""


class _Laplacian(NamedTuple):
    """A mesh's stiffness G, and Gershgorin's bound on the largest eigenvalue of C⁻¹G."""

    stiffness: sparse.csc_array
    largest_eigenvalue: float

    @classmethod
    def of(cls, mesh: Mesh) -> "_Laplacian":
        stiffness = mesh.stiffness()
        return cls(stiffness, (abs(stiffness).sum(axis=1) / mesh.node_areas).max())


class _WeightEquations(NamedTuple):
    """A least-squares problem: `scales` times the solution of `design @ x ≈ targets` gives the weights."""

    design: Floats
    """Shape (eigenvalues, shifts), with columns of length 1."""
    targets: Floats
    """Shape (eigenvalues, 3): the spectrum, and its derivatives by log range and by log ν."""
    scales: Floats
    """One for each shift."""


class _NodeSolve(NamedTuple):
    """What all the tasks of `Shifts.at_nodes` share."""

    factors: list[Triangular]
    projector: sparse.csr_array
    weights: Floats
    nodes: Ints


@dataclass(eq=False)
class Shifts:
    """The shifts s_k by which a Matérn covariance on a mesh is written as Σ w_k (G + s_k C)⁻¹.

    G is the mesh's stiffness and C its lumped mass. Only the weights w_k depend on the range and on ν, and
    they are fitted over the eigenvalues λ of C⁻¹G. The shifts serve ranges up to `max_range`, and `kept`
    selects some of them.

    A copy by `dataclasses.replace` keeps the stiffness, but not the factors, which are large.
    """

    mesh: Mesh
    max_range: float
    kept: Ints | EllipsisType = ...
    known_factors: InitVar[list[Triangular] | None] = None
    """The factors of the kept shifts, if they are at hand."""
    _laplacian: _Laplacian | None = None
    _factors: list[Triangular] | None = field(init=False, repr=False)

    def __post_init__(self, known_factors: list[Triangular] | None) -> None:
        self._factors = known_factors
        if self._laplacian is None:
            self._laplacian = _Laplacian.of(self.mesh)

    @property
    def _limits(self) -> tuple[float, float]:
        """The interval that the shifts must span: from the smallest κ² = 8ν/range² to the largest λ."""
        assert self._laplacian is not None
        largest = self._laplacian.largest_eigenvalue
        # The interval is made to span a factor of 100 at least.
        return min(8 * NU_LIMITS[0] / self.max_range**2, largest / 100), largest

    @cached_property
    def values(self) -> Floats:
        """The shifts s_k: a geometric series that spans `_limits` with a margin, or its `kept` terms."""
        smallest, largest = self._limits
        low, high = smallest / _MARGIN, largest * _MARGIN
        count = int(np.ceil(_SHIFTS_A_DECADE * np.log10(high / low))) + 1
        return np.geomspace(low, high, count)[self.kept]

    @cached_property
    def _eigenvalues(self) -> Floats:
        """The λ at which the weights are fitted."""
        smallest, largest = self._limits
        return np.append(0, np.geomspace(smallest / 100, largest, 100))

    @property
    def factors(self) -> list[Triangular]:
        """The factors of G + s_k C, computed on first use.

        They are so sparse that a supernodal factorisation would not be quicker.
        """
        if self._factors is None:
            assert self._laplacian is not None
            self._factors = shifted_factors(self._laplacian.stiffness, self.mesh.node_areas, self.values)
        return self._factors

    def weights(self, range: float, nu: float) -> Floats:
        """Shape (3, shifts): the weights for σ = 1, and their derivatives by log range and by log ν."""
        equations = self._equations(range, nu)
        solution, *_ = linalg.lstsq(
            equations.design, equations.targets, lapack_driver="gelsy", check_finite=False
        )
        return solution.T * equations.scales

    def _equations(self, range: float, nu: float) -> _WeightEquations:
        """The equations Σ w_k / (s_k + λ) = 4πν/κ² (1 + x)^-(ν+1), with x = λ/κ², and their derivatives.

        Each is divided by about its right side, so that the fit's errors are relative.
        """
        # The limits have a slack of 0.1%, so that a value just beyond one is not refused.
        has_valid_nu = NU_LIMITS[0] * 0.999 <= nu <= NU_LIMITS[1] * 1.001
        if not (has_valid_nu and 0 < range <= self.max_range * 1.001):
            raise InputError(
                f"ν must be in {list(NU_LIMITS)} and the range in (0, {self.max_range:g}], "
                f"not {nu:g} and {range:g}"
            )
        kappa2 = 8 * nu / range**2
        x = self._eigenvalues / kappa2
        decay = (1 + x) ** -(nu + 1)
        # These are derivatives of the right side's logarithm.
        by_log_kappa2 = (nu + 1) * x / (1 + x) - 1
        by_log_range = -2 * by_log_kappa2
        by_log_nu = 1 + by_log_kappa2 - nu * np.log1p(x)
        targets = decay * np.array([np.ones_like(x), by_log_range, by_log_nu])

        row_scales = 1 / (decay + _FLOOR / (1 + x))
        design = row_scales[:, None] / (self.values + self._eigenvalues[:, None])
        norms = np.linalg.norm(design, axis=0)
        return _WeightEquations(design / norms, (targets * row_scales).T, 4 * np.pi * nu / kappa2 / norms)

    def narrowed(self, spectra: Sequence[tuple[float, float]]) -> "Shifts":
        """A copy with only the shifts that these pairs of a range and a ν need, which is about a third.

        Dropping shifts changes the small error of the approximation. So covariances that are subtracted from
        one another must all come from the same shifts.
        """
        # Only some pairs are tested: the first two, and those with the least and the greatest range and ν.
        table = np.array(spectra)
        examples = {0, min(1, len(table) - 1), *table.argmin(axis=0), *table.argmax(axis=0)}
        problems = [self._equations(*spectra[row]) for row in examples]
        designs = np.array([problem.design for problem in problems])
        targets = np.array([problem.targets[:, :1] for problem in problems])  # without the derivatives
        kept = _needed_columns(designs, targets)
        kept_factors = None if self._factors is None else [self._factors[k] for k in kept]
        return replace(self, kept=kept, known_factors=kept_factors)

    def grams(self, projector: sparse.csr_array) -> Floats:
        """The matrices M(s_k) = A (G + s_k C)⁻¹ Aᵀ for the projector A, of shape (shifts, rows, rows)."""
        size = projector.shape[0]
        grams = np.empty((len(self.values), size, size))
        projected = Projected.of(projector, self.factors[0])
        label = "Integrating over the catchments"
        for k, gram in enumerate(run_tasks(Projected.gram, projected, self.factors, label)):
            grams[k] = gram
        return grams

    def diagonals(self, projector: sparse.csr_array) -> Floats:
        """The diagonals of A (G + s_k C)⁻¹ Aᵀ for the projector A, of shape (shifts, rows)."""
        projected = Projected.of(projector, self.factors[0])
        return np.array(list(run_tasks(Projected.diagonal, projected, self.factors)))

    def at_nodes(self, projector: sparse.csr_array, weights: Floats, nodes: Ints) -> Floats:
        """Σ w_k (G + s_k C)⁻¹ Aᵀ at some nodes, for each row of `weights`: shape (weights, nodes, rows)."""
        sums = np.empty((len(weights), len(nodes), projector.shape[0]))
        # In the blocks' order, the rows of a task reach much the same nodes.
        order = np.argsort(Projected.of(projector, self.factors[0]).position)
        tasks = np.split(order, range(_ROWS_A_TASK, len(order), _ROWS_A_TASK))
        solutions = run_tasks(_solve_rows, _NodeSolve(self.factors, projector, weights, nodes), tasks)
        for rows, solution in zip(tasks, solutions, strict=True):
            sums[..., rows] = solution
        return sums


def _needed_columns(designs: Floats, targets: Floats) -> Ints:
    """Choose a few columns with which several least-squares problems still fit, by backward elimination.

    The shapes are (problems, rows, columns) and (problems, rows, 1). Columns are dropped one at a time, for
    as long as no residual exceeds `_NARROWED`. With a design QR and its solution x, dropping column k adds
    x_k² / Σ_j (R⁻¹)_kj² to the squared error. The column whose worst such increase is least goes first.
    """
    kept = trial = np.arange(designs.shape[2])
    while len(trial):
        q, r = np.linalg.qr(designs[..., trial])
        projections = q.mT @ targets
        if abs(q @ projections - targets).max() > _NARROWED:
            break
        kept = trial
        r_inverse = np.linalg.inv(r)
        x = (r_inverse @ projections)[..., 0]
        added_errors = x**2 / (r_inverse**2).sum(axis=2)
        trial = np.delete(kept, np.argmin(added_errors.max(axis=0)))
    return kept


def _solve_rows(shared: _NodeSolve, rows: Ints) -> Floats:
    """Compute Σ w_k (G + s_k C)⁻¹ Aᵀ at the shared nodes, for some rows of the shared projector A.

    The shape is (rows of the weights, nodes, rows).
    """
    projected = Projected.of(shared.projector[rows], shared.factors[0])
    return projected.solve(shared.factors, shared.weights, shared.nodes)
