"""A Matérn field on a mesh."""

from collections.abc import Mapping
from dataclasses import KW_ONLY, dataclass
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from spde_hydro.arrays import Floats, floats
from spde_hydro.errors import InputError, listed
from spde_hydro.fields.priors import Normal
from spde_hydro.fields.rational import fractions
from spde_hydro.fields.shifts import NU_LIMITS, Shifts
from spde_hydro.fields.unknowns import Setting, Unknown, checked
from spde_hydro.given import Normalising
from spde_hydro.lazy import cached_property
from spde_hydro.linalg.backends import Factorizer, factorize
from spde_hydro.mesh.mesh import Mesh
from spde_hydro.text import Brief

_BARRIER_RANGE = 0.1
"""Of the range elsewhere."""
_WHOLE = 1e-3
"""A ν this near a whole number counts as that."""


class MarkovBlock(NamedTuple):
    """One Markov field."""

    precision: sparse.csc_array
    logdet: float
    pin: float = 0.0
    """If only constraints make it proper: a precision of the size that would hold one of its variables."""


@dataclass(frozen=True, eq=False)
class Matern(Normalising, Brief):
    """A smooth random field on a mesh (Lindgren et al., 2011).

    It solves (κ² - Δ)^((ν+1)/2) x = noise, with the range √(8ν)/κ. Its covariance at distance h is σ²
    2^(1-ν)/Γ(ν) (κh)^ν K_ν(κh). A parameter that is a number is fixed; one that is a prior is estimated by
    `LatentModel`.

    Args:
        mesh: With edges under a fifth of the range.
        range: The distance at which the correlation has fallen to about 0.1, in the mesh's unit.
        sigma: The standard deviation.
        nu: The smoothness ν, from 0.1 to 2.
        anisotropy: The range along `angle` over that across it; `range` is their geometric mean.
        angle: Degrees anticlockwise from the x axis.
        range_covariates: Shape (nodes, k): the range is multiplied by exp(covariates @ slopes).
        range_slopes: One number or prior for all of them, or one for each.
        sigma_covariates: Likewise, for `sigma`.
        sigma_slopes: Likewise.
        barrier: True for each triangle that correlation must go around (Bakka et al., 2019); for ν = 1.

    Example:
        `Matern(mesh, range=PCRange(5, 0.05), sigma=PCSigma(2, 0.05))`
    """

    mesh: Mesh
    _: KW_ONLY
    range: Setting
    sigma: Setting
    nu: float = 1.0
    anisotropy: Setting = 1.0
    angle: Setting = 0.0
    range_covariates: Any = None
    range_slopes: Setting | tuple[Setting, ...] = Normal(0, 1)  # noqa: RUF009 - frozen
    sigma_covariates: Any = None
    sigma_slopes: Setting | tuple[Setting, ...] = Normal(0, 1)  # noqa: RUF009
    barrier: Any = None

    def __post_init__(self) -> None:
        super().__post_init__()
        if not NU_LIMITS[0] <= self.nu <= NU_LIMITS[1]:
            raise InputError(f"nu must be from {NU_LIMITS[0]} to {NU_LIMITS[1]:g}, not {self.nu}")
        if self.barrier is not None and (
            self.nu != 1 or np.shape(self.barrier) != (len(self.mesh.triangles),)
        ):
            raise InputError("a barrier needs nu=1, and a true or false for each triangle")
        self.unknowns  # noqa: B018 - checks them

    def precision(self) -> sparse.csc_array:
        """Of the values at the nodes, for a whole ν."""
        first, *more = self.precisions()
        if more:
            raise InputError(f"only a whole ν has one sparse precision, not {self.nu}: use precisions()")
        return first

    def precisions(self) -> list[sparse.csc_array]:
        """Of independent Markov fields whose sum is this one: one for a whole ν, else four."""
        return [block.precision for block in self.blocks(self.numbers(), None)]

    def covariance(self, projector: Any) -> Floats:
        """The dense covariance of `projector @ x`."""
        projector, values = self._projector(projector), self.numbers()
        if values["anisotropy"] != 1 or self._covariates or self.barrier is not None:
            return np.sum(
                [projector @ factorize(q).solve(projector.T.toarray()) for q in self.precisions()], axis=0
            )
        shifts = Shifts(self.mesh, values["range"])
        return values["sigma"] ** 2 * np.tensordot(
            shifts.weights(values["range"], self.nu)[0], shifts.grams(projector), 1
        )

    def draws(self, count: int = 1, *, seed: int = 0) -> Floats:
        """Of the values at the nodes, shape (count, nodes)."""
        rng = np.random.default_rng(seed)
        factors = map(factorize, self.precisions())
        return np.sum(
            [factor.solve(factor.triangular().coloured(count, rng)).T for factor in factors], axis=0
        )

    @property
    def block_count(self) -> int:
        return 1 if abs(self.nu - round(self.nu)) < _WHOLE else 1 + len(fractions(self.nu)[1])

    @cached_property
    def _covariates(self) -> dict[str, Floats]:
        found = {}
        for name, given in (("range", self.range_covariates), ("sigma", self.sigma_covariates)):
            if given is not None:
                values = floats(given)
                if (
                    values.ndim not in (1, 2)
                    or len(values) != len(self.mesh.nodes)
                    or not np.isfinite(values).all()
                ):
                    raise InputError(f"{name}_covariates must be finite, with a row for each node")
                found[name] = values.reshape(len(values), -1)
        return found

    @cached_property
    def unknowns(self) -> dict[str, Unknown]:
        found = {
            "range": Unknown(self.range, usual=np.ptp(self.mesh.nodes, axis=0).max() / 5),
            "sigma": Unknown(self.sigma, is_sd=True),
            "anisotropy": Unknown(self.anisotropy),
            "angle": Unknown(self.angle, -np.inf, usual=0),
        }
        for name, covariates in self._covariates.items():
            slopes = getattr(self, f"{name}_slopes")
            slopes = list(slopes) if np.ndim(slopes) else [slopes] * covariates.shape[1]
            if len(slopes) != covariates.shape[1]:
                raise InputError(f"{name}_slopes must be one for all the covariates, or one for each")
            found |= {f"{name}_slope_{k}": Unknown(slope, -np.inf, usual=0) for k, slope in enumerate(slopes)}
        return checked(found)

    def numbers(self) -> dict[str, float]:
        if priors := [name for name, unknown in self.unknowns.items() if not unknown.is_fixed]:
            raise InputError(f"this needs numbers, not priors, for {listed(priors)}")
        return {name: unknown.value() for name, unknown in self.unknowns.items()}

    def _projector(self, projector: Any) -> sparse.csr_array:
        found = sparse.csr_array(projector if sparse.issparse(projector) else floats(projector), dtype=float)
        if found.ndim != 2 or found.shape[1] != len(self.mesh.nodes) or not np.isfinite(found.data).all():
            raise InputError(
                f"the projector must be finite, with a column for each of the {len(self.mesh.nodes)} nodes"
            )
        return found

    def _at_nodes(self, name: str, values: Mapping[str, float]) -> Floats:
        covariates = self._covariates.get(name, np.empty((len(self.mesh.nodes), 0)))
        return values[name] * np.exp(
            covariates @ [values[f"{name}_slope_{k}"] for k in range(covariates.shape[1])]
        )

    @cached_property
    def _kept(self) -> Floats:
        """What the barrier leaves of each triangle's stiffness and noise."""
        blocked = np.zeros(len(self.mesh.triangles)) if self.barrier is None else self.barrier
        return np.where(blocked, _BARRIER_RANGE**2, 1.0)

    @cached_property
    def _isotropic(self) -> sparse.csc_array:
        return self.mesh.stiffness(weights=self._kept)

    def _stiffness(self, values: Mapping[str, float]) -> sparse.csc_array:
        if (ratio := values["anisotropy"]) == 1:
            return self._isotropic
        cos, sin = np.cos(np.radians(values["angle"])), np.sin(np.radians(values["angle"]))
        axes = np.array([[cos, -sin], [sin, cos]])
        return self.mesh.stiffness(tensor=axes * [ratio, 1 / ratio] @ axes.T, weights=self._kept)

    def blocks(self, values: Mapping[str, float], factorizer: Factorizer | None) -> list[MarkovBlock]:
        """With M = κ²C and K = M + G, the precision is K (M⁻¹K)^ν / 4πν.

        A κ that varies in M stretches distances alike in all directions, so the variance stays σ². The
        log-determinants come from the factors of K, which cost far less; without a factorizer they are 0.
        """
        kappa2, sigma = 8 * self.nu / self._at_nodes("range", values) ** 2, self._at_nodes("sigma", values)
        mass = kappa2 * self.mesh.node_areas
        scale = 1 / (sigma * np.sqrt(4 * np.pi * self.nu))
        noise = mass
        if self.barrier is not None:
            noise = kappa2 * np.bincount(
                self.mesh.triangles.ravel(), np.repeat(self._kept * self.mesh.triangle_areas / 3, 3)
            )

        def operator(pole: float) -> MarkovBlock:
            matrix = sparse.csc_array(self._stiffness(values) + sparse.diags_array((1 + pole) * mass))
            return MarkovBlock(matrix, factorizer(matrix).logdet() if factorizer else 0.0)

        k, whole = operator(0), int(self.nu + _WHOLE)
        base = k.precision
        logdet = (whole + 1) * k.logdet - whole * np.log(noise).sum() + 2 * np.log(scale).sum()
        for _ in range(whole):
            base = k.precision @ _scaled(base, 1 / noise)
        terms = [(base, logdet, 1.0)]
        if self.block_count > 1:
            constant, residues, poles = fractions(self.nu)
            terms = [(base, logdet, constant)]
            for residue, shifted in zip(residues, map(operator, poles), strict=True):
                product = shifted.precision @ _scaled(base, 1 / mass)
                terms.append((product, logdet + shifted.logdet - np.log(mass).sum(), residue))
        return [MarkovBlock(_scaled(q, scale / w, scale), own - len(mass) * np.log(w)) for q, own, w in terms]


def _scaled(matrix: sparse.csc_array, rows: Floats, columns: Floats | None = None) -> sparse.csc_array:
    data = matrix.data * rows[matrix.indices]
    if columns is not None:
        data *= np.repeat(columns, np.diff(matrix.indptr))
    return sparse.csc_array((data, matrix.indices.copy(), matrix.indptr.copy()), matrix.shape)
