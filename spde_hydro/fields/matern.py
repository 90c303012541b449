"""A Matérn field on a mesh."""

from collections.abc import Mapping
from dataclasses import KW_ONLY, dataclass
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike
from scipy import sparse

from spde_hydro.arrays import Floats, floats
from spde_hydro.errors import InputError, listed
from spde_hydro.fields.priors import Normal
from spde_hydro.fields.rational import fractions
from spde_hydro.fields.shifts import NU_LIMITS, Shifts
from spde_hydro.fields.unknowns import Setting, Unknown
from spde_hydro.given import Normalising
from spde_hydro.lazy import cached_property
from spde_hydro.linalg.backends import Factorizer, factorize
from spde_hydro.mesh.mesh import Mesh
from spde_hydro.text import Brief

_BARRIER_RANGE = 0.1
"""The range inside a barrier, as a share of that elsewhere."""
_WHOLE = 1e-3
"""A ν this near a whole number counts as that."""


class MarkovBlock(NamedTuple):
    """One Markov field: its sparse precision, and the logarithm of that matrix's determinant."""

    precision: sparse.csc_array
    logdet: float
    pin: float = 0.0
    """For a singular precision: a typical size of its diagonal, for terms that make it invertible."""


@dataclass(frozen=True, eq=False)
class Matern(Normalising, Brief):
    """A smooth random field on a mesh (Lindgren et al., 2011).

    It solves (κ² - Δ)^((ν+1)/2) x = noise, with the range √(8ν)/κ. Its covariance at distance h is σ²
    2^(1-ν)/Γ(ν) (κh)^ν K_ν(κh). A parameter that is a number is fixed; one that is a prior is estimated by
    `LatentModel`.

    Args:
        mesh: The mesh that carries the field. Its edges should be under a fifth of the range.
        range: The distance at which the correlation has fallen to about 0.1, in the mesh's unit.
        sigma: The standard deviation.
        nu: The smoothness ν, from 0.1 to 2.
        anisotropy: The range along `angle` over that across it; `range` is their geometric mean.
        angle: The direction of the anisotropy, in degrees anticlockwise from the x axis.
        range_covariates: Covariates of shape (nodes, k), for which the range is multiplied by exp(covariates
            @ slopes).
        range_slopes: The slopes of `range_covariates`: one number or prior for all of them, or one for each.
        sigma_covariates: Covariates of shape (nodes, k), for which `sigma` is multiplied by exp(covariates @
            slopes).
        sigma_slopes: The slopes of `sigma_covariates`: one number or prior for all of them, or one for each.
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
    range_covariates: ArrayLike | None = None
    range_slopes: Setting | tuple[Setting, ...] = Normal(0, 1)  # noqa: RUF009 - frozen
    sigma_covariates: ArrayLike | None = None
    sigma_slopes: Setting | tuple[Setting, ...] = Normal(0, 1)  # noqa: RUF009
    barrier: ArrayLike | None = None

    def __post_init__(self) -> None:
        super().__post_init__()
        if not NU_LIMITS[0] <= self.nu <= NU_LIMITS[1]:
            raise InputError(f"nu must be from {NU_LIMITS[0]} to {NU_LIMITS[1]:g}, not {self.nu}")
        if self.barrier is not None:
            has_one_for_each = np.shape(self.barrier) == (len(self.mesh.triangles),)
            if self.nu != 1 or not has_one_for_each:
                raise InputError("a barrier needs nu=1, and a true or false for each triangle")
        for name, unknown in self.unknowns.items():
            unknown.check(name)

    def precision(self) -> sparse.csc_array:
        """The precision of the values at the nodes, for a whole ν."""
        precisions = self.precisions()
        if len(precisions) > 1:
            raise InputError(f"only a whole ν has one sparse precision, not {self.nu}: use precisions()")
        return precisions[0]

    def precisions(self) -> list[sparse.csc_array]:
        """The precisions of independent Markov fields whose sum is this one: one for a whole ν, else four."""
        return [block.precision for block in self.blocks(self.numbers(), factorizer=None)]

    def covariance(self, projector: sparse.sparray | ArrayLike) -> Floats:
        """The dense covariance of `projector @ x`."""
        rows = self._checked_projector(projector)
        values = self.numbers()
        if values["anisotropy"] != 1 or self._covariates or self.barrier is not None:
            parts = [rows @ factorize(precision).solve(rows.T.toarray()) for precision in self.precisions()]
            return np.sum(parts, axis=0)
        # A stationary, isotropic covariance is a weighted sum of the matrices A (G + sC)⁻¹ Aᵀ over shifts s.
        shifts = Shifts(self.mesh, max_range=values["range"])
        weights = shifts.weights(values["range"], self.nu)[0]  # the other rows are derivatives
        return values["sigma"] ** 2 * np.tensordot(weights, shifts.grams(rows), 1)

    def draws(self, count: int = 1, *, seed: int = 0) -> Floats:
        """Draw the values at the nodes, as an array of shape (count, nodes)."""
        rng = np.random.default_rng(seed)
        parts = []
        for precision in self.precisions():
            factor = factorize(precision)
            parts.append(factor.solve(factor.triangular().coloured(count, rng)).T)
        return np.sum(parts, axis=0)

    @property
    def block_count(self) -> int:
        """How many Markov fields add up to this one."""
        if abs(self.nu - round(self.nu)) < _WHOLE:
            return 1
        return 1 + len(fractions(self.nu).poles)

    @cached_property
    def unknowns(self) -> dict[str, Unknown]:
        """All the parameters by name, whether they are fixed or estimated. Each covariate adds a slope."""
        unknowns = {
            "range": Unknown(self.range, usual=np.ptp(self.mesh.nodes, axis=0).max() / 5),
            "sigma": Unknown(self.sigma, is_sd=True),
            "anisotropy": Unknown(self.anisotropy),
            "angle": Unknown(self.angle, low=-np.inf, usual=0),
        }
        for name, covariates in self._covariates.items():
            count = covariates.shape[1]
            slopes = getattr(self, f"{name}_slopes")
            if np.ndim(slopes) == 0:
                slopes = [slopes] * count
            if len(slopes) != count:
                raise InputError(f"{name}_slopes must be one for all the covariates, or one for each")
            for k, slope in enumerate(slopes):
                unknowns[f"{name}_slope_{k}"] = Unknown(slope, low=-np.inf, usual=0)
        return unknowns

    def numbers(self) -> dict[str, float]:
        """The value of each parameter. All of them must be fixed."""
        estimated = [name for name, unknown in self.unknowns.items() if not unknown.is_fixed]
        if estimated:
            raise InputError(f"this needs numbers, not priors, for {listed(estimated)}")
        return {name: unknown.value() for name, unknown in self.unknowns.items()}

    def blocks(self, values: Mapping[str, float], factorizer: Factorizer | None) -> list[MarkovBlock]:
        """The independent Markov fields whose sum is this one, at these values of the parameters.

        With the lumped mass C, the stiffness G, M = κ²C and K = M + G, the precision is K (M⁻¹K)^ν / 4πνσ².
        A κ that varies in M stretches distances alike in all directions, so the variance stays σ².

        For a fractional ν, let B be K (M⁻¹K)^n for its whole part n. The rest of the power is a constant c
        and fractions r / (x + p), which give the fields B / c and (K + pM) M⁻¹ B / r.

        The log-determinants come from the factors of K, which cost far less than the precisions' own.
        Without a factorizer those factors' share is left out.
        """
        # The range is defined as √(8ν) / κ.
        kappa2 = 8 * self.nu / self._at_nodes("range", values) ** 2
        mass = kappa2 * self.mesh.node_areas
        noise = mass if self.barrier is None else kappa2 * self._open_node_areas()
        scale = 1 / (self._at_nodes("sigma", values) * np.sqrt(4 * np.pi * self.nu))
        stiffness = self._stiffness(values)

        def shifted_operator(pole: float) -> MarkovBlock:
            """K + pM, with its log-determinant."""
            matrix = sparse.csc_array(stiffness + sparse.diags_array((1 + pole) * mass))
            return MarkovBlock(matrix, 0.0 if factorizer is None else factorizer(matrix).logdet())

        def scaled_block(matrix: sparse.csc_array, logdet: float, weight: float) -> MarkovBlock:
            """The field of precision matrix / (4πνσ² weight), whose `logdet` lacks only the weight."""
            return MarkovBlock(_scaled(matrix, scale / weight, scale), logdet - len(mass) * np.log(weight))

        operator = shifted_operator(pole=0)
        power = int(self.nu + _WHOLE)
        base = operator.precision
        for _ in range(power):
            base = operator.precision @ _scaled(base, 1 / noise)
        base_logdet = (power + 1) * operator.logdet - power * np.log(noise).sum() + 2 * np.log(scale).sum()
        if self.block_count == 1:
            return [scaled_block(base, base_logdet, weight=1.0)]

        constant, residues, poles = fractions(self.nu)
        blocks = [scaled_block(base, base_logdet, constant)]
        for residue, pole in zip(residues, poles, strict=True):
            shifted = shifted_operator(pole)
            product = shifted.precision @ _scaled(base, 1 / mass)
            blocks.append(scaled_block(product, base_logdet + shifted.logdet - np.log(mass).sum(), residue))
        return blocks

    @cached_property
    def _covariates(self) -> dict[str, Floats]:
        """The checked covariates, of shape (nodes, k), of whichever of "range" and "sigma" has any."""
        covariates = {}
        for name, given in (("range", self.range_covariates), ("sigma", self.sigma_covariates)):
            if given is None:
                continue
            values = floats(given)
            has_row_for_each_node = values.ndim in (1, 2) and len(values) == len(self.mesh.nodes)
            if not has_row_for_each_node or not np.isfinite(values).all():
                raise InputError(f"{name}_covariates must be finite, with a row for each node")
            covariates[name] = values.reshape(len(values), -1)
        return covariates

    def _checked_projector(self, projector: sparse.sparray | ArrayLike) -> sparse.csr_array:
        rows = sparse.csr_array(projector if sparse.issparse(projector) else floats(projector), dtype=float)
        if rows.ndim != 2 or rows.shape[1] != len(self.mesh.nodes) or not np.isfinite(rows.data).all():
            raise InputError(
                f"the projector must be finite, with a column for each of the {len(self.mesh.nodes)} nodes"
            )
        return rows

    def _at_nodes(self, name: str, values: Mapping[str, float]) -> Floats:
        """The "range" or the "sigma" at each node: its value times exp(covariates @ slopes)."""
        covariates = self._covariates.get(name, np.empty((len(self.mesh.nodes), 0)))
        slopes = [values[f"{name}_slope_{k}"] for k in range(covariates.shape[1])]
        return values[name] * np.exp(covariates @ slopes)

    @cached_property
    def _openness(self) -> Floats:
        """The share of each triangle's stiffness and noise that the barrier leaves."""
        if self.barrier is None:
            return np.ones(len(self.mesh.triangles))
        return np.where(self.barrier, _BARRIER_RANGE**2, 1.0)

    def _open_node_areas(self) -> Floats:
        """The area that belongs to each node, with the triangles in the barrier weighted down."""
        thirds = self._openness * self.mesh.triangle_areas / 3
        return np.bincount(self.mesh.triangles.ravel(), np.repeat(thirds, 3)).astype(float)

    @cached_property
    def _isotropic_stiffness(self) -> sparse.csc_array:
        return self.mesh.stiffness(weights=self._openness)

    def _stiffness(self, values: Mapping[str, float]) -> sparse.csc_array:
        """The stiffness for the tensor R diag(anisotropy, 1 / anisotropy) Rᵀ, where R turns by the angle."""
        ratio = values["anisotropy"]
        if ratio == 1:
            return self._isotropic_stiffness
        angle = np.radians(values["angle"])
        rotation = np.array([[np.cos(angle), -np.sin(angle)], [np.sin(angle), np.cos(angle)]])
        tensor = (rotation * [ratio, 1 / ratio]) @ rotation.T
        return self.mesh.stiffness(tensor=tensor, weights=self._openness)


def _scaled(matrix: sparse.csc_array, rows: Floats, columns: Floats | None = None) -> sparse.csc_array:
    """`diag(rows) @ matrix @ diag(columns)`, without the cost of sparse products."""
    data = matrix.data * rows[matrix.indices]
    if columns is not None:
        data *= np.repeat(columns, np.diff(matrix.indptr))
    return sparse.csc_array((data, matrix.indices.copy(), matrix.indptr.copy()), matrix.shape)
