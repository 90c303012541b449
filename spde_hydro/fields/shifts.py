"""Matérn covariances of linear functionals, for any range and smoothness, from a few sparse factors.

With lumped mass C and stiffness G, the covariance of the functionals A is σ² Σ w_k M(s_k), where
M(s) = A (G + sC)⁻¹ Aᵀ and the weights make Σ w_k / (s_k + λ) match 4πν/κ² (1 + λ/κ²)^-(ν+1) over the
eigenvalues λ of C⁻¹G. The M(s_k) do not depend on the parameters. Some weights are negative, so this gives
covariances, but neither a precision nor a way to draw.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Any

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
_COLUMNS = 64
_MARGIN = 5
"""How far the shifts reach beyond the smallest κ² and the largest eigenvalue."""
_FLOOR = 1e-5
"""The fit is relative down to this share of the variance; beyond it, rounding would take over."""
_NARROWED = 3e-3
"""The relative error in a spectrum up to which shifts are dropped."""


@dataclass(frozen=True, eq=False)
class Shifts:
    """The shifts s_k of a mesh, for ranges up to `max_range`: all of them, or those that are `kept`."""

    mesh: Mesh
    max_range: float
    kept: Any = Ellipsis
    _stiffness: Any = None
    _largest: float = 0.0
    """Gershgorin's bound on the largest eigenvalue. Copies keep these two, but not the factors."""

    def __post_init__(self) -> None:
        if self._stiffness is None:
            stiffness = self.mesh.stiffness()
            vars(self).update(
                _stiffness=stiffness, _largest=(abs(stiffness).sum(axis=1) / self.mesh.node_areas).max()
            )

    @property
    def _limits(self) -> tuple[float, float]:
        """The smallest κ², and the largest eigenvalue."""
        return min(8 * NU_LIMITS[0] / self.max_range**2, self._largest / 100), self._largest

    @cached_property
    def values(self) -> Floats:
        low, high = self._limits[0] / _MARGIN, self._limits[1] * _MARGIN
        return np.geomspace(low, high, int(np.ceil(_SHIFTS_A_DECADE * np.log10(high / low))) + 1)[self.kept]

    @cached_property
    def _spectrum(self) -> Floats:
        return np.append(0, np.geomspace(self._limits[0] / 100, self._limits[1], 100))

    def weights(self, range: float, nu: float) -> Floats:
        """Shape (3, shifts): the weights for σ = 1, and their derivatives by log range and by log ν."""
        design, targets, factors = self._equations(range, nu)
        return linalg.lstsq(design, targets, lapack_driver="gelsy", check_finite=False)[0].T * factors

    def _equations(self, range: float, nu: float) -> tuple[Floats, Floats, Floats]:
        if not (NU_LIMITS[0] * 0.999 <= nu <= NU_LIMITS[1] * 1.001 and 0 < range <= self.max_range * 1.001):
            raise InputError(
                f"ν must be in {list(NU_LIMITS)} and the range in (0, {self.max_range:g}], "
                f"not {nu:g} and {range:g}"
            )
        kappa2 = 8 * nu / range**2
        x = self._spectrum / kappa2
        decay = (1 + x) ** -(nu + 1)
        by_kappa2 = (nu + 1) * x / (1 + x) - 1
        targets = decay * np.array([np.ones_like(x), -2 * by_kappa2, 1 + by_kappa2 - nu * np.log1p(x)])
        scale = 1 / (decay + _FLOOR / (1 + x))
        design = scale[:, None] / (self.values + self._spectrum[:, None])
        norms = np.linalg.norm(design, axis=0)
        return design / norms, (targets * scale).T, 4 * np.pi * nu / kappa2 / norms

    def narrowed(self, spectra: Sequence[tuple[float, float]]) -> "Shifts":
        """With the third or so that these (range, ν) need, by dropping the least useful one at a time.

        Covariances that are subtracted from one another must all come from the same shifts.
        """
        table = np.array(spectra)
        extremes = {0, min(1, len(table) - 1), *table.argmin(axis=0), *table.argmax(axis=0)}
        equations = [self._equations(*spectra[k]) for k in extremes]
        design, targets = (
            np.array([own[0] for own in equations]),
            np.array([own[1][:, :1] for own in equations]),
        )
        kept = fewer = np.arange(len(self.values))
        while len(fewer):
            q, r = np.linalg.qr(design[..., fewer])
            if abs(q @ (turned := q.mT @ targets) - targets).max() > _NARROWED:
                break
            kept, solved = fewer, np.linalg.inv(r)
            fewer = np.delete(
                kept, np.argmin(((solved @ turned)[..., 0] ** 2 / (solved**2).sum(axis=2)).max(axis=0))
            )
        found = replace(self, kept=kept)
        if "factors" in vars(self):
            vars(found)["factors"] = [self.factors[k] for k in kept]
        return found

    @cached_property
    def factors(self) -> list[Triangular]:
        """Of G + s_k C, from one symbolic analysis. The fill is too small for supernodes to pay."""
        return shifted_factors(self._stiffness, self.mesh.node_areas, self.values)

    def grams(self, projector: sparse.csr_array) -> Floats:
        """M(s_k), of shape (shifts, rows, rows)."""
        size = projector.shape[0]
        grams = np.empty((len(self.values), size, size))
        for k, gram in enumerate(self._each("gram", projector, "Integrating over the catchments")):
            grams[k] = gram
        return grams

    def diagonals(self, projector: sparse.csr_array) -> Floats:
        """The diagonals of M(s_k), of shape (shifts, rows)."""
        return np.array(list(self._each("diagonal", projector)))

    def at_nodes(self, projector: sparse.csr_array, weights: Floats, nodes: Ints) -> Floats:
        """Σ w_k (G + s_k C)⁻¹ Aᵀ at some nodes, for each row of `weights`: shape (weights, nodes, rows)."""
        found = np.empty((len(weights), len(nodes), projector.shape[0]))
        order = np.argsort(Projected.of(projector, self.factors[0]).position)
        tasks = np.split(order, range(_COLUMNS, len(order), _COLUMNS))
        for rows, part in zip(
            tasks, run_tasks(_solve, (self.factors, projector, weights, nodes), tasks), strict=True
        ):
            found[..., rows] = part
        return found

    def _each(self, product: str, projector: sparse.csr_array, label: str = "") -> Iterator[Floats]:
        return run_tasks(_product, (product, Projected.of(projector, self.factors[0])), self.factors, label)


def _solve(shared: tuple[list[Triangular], sparse.csr_array, Floats, Ints], rows: Ints) -> Floats:
    factors, projector, weights, nodes = shared
    return Projected.of(projector[rows], factors[0]).solve(factors, weights, nodes)


def _product(shared: tuple[str, Projected], factor: Triangular) -> Floats:
    product, projected = shared
    return getattr(projected, product)(factor)
