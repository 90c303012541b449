"""A Matérn field on a mesh."""

from dataclasses import KW_ONLY, dataclass
from typing import Any

import numpy as np
from scipy import sparse

from spde_hydro.arrays import Floats
from spde_hydro.errors import InputError, check_positive
from spde_hydro.fields.shifts import Shifts
from spde_hydro.mesh.mesh import Mesh


@dataclass(frozen=True, eq=False)
class Matern:
    """Solves (κ² - Δ)^((ν+1)/2) x = noise, with range √(8ν)/κ and variance σ² (Lindgren et al., 2011).

    Its covariance at distance h is σ² 2^(1-ν)/Γ(ν) (κh)^ν K_ν(κh), for 0.1 <= ν <= 2.
    """

    mesh: Mesh
    _: KW_ONLY
    range: float
    sigma: float
    nu: float = 1.0

    def __post_init__(self) -> None:
        check_positive(range=self.range, sigma=self.sigma, nu=self.nu)

    def precision(self) -> sparse.csc_array:
        """Of the values at the nodes, for a whole ν."""
        if self.nu != int(self.nu):
            raise InputError(f"only a whole ν has a sparse precision, not {self.nu}: use covariance()")
        kappa2 = 8 * self.nu / self.range**2
        operator = precision = self.mesh.mass() + self.mesh.stiffness() / kappa2
        for _ in range(int(self.nu)):
            precision = operator @ sparse.diags_array(1 / self.mesh.node_areas) @ precision
        return sparse.csc_array(precision * kappa2 / (4 * np.pi * self.nu * self.sigma**2))

    def covariance(self, projector: Any) -> Floats:
        """The dense covariance of `projector @ x`."""
        shifts = Shifts(self.mesh, self.range)
        weights = shifts.weights(self.range, self.nu)[0]
        return self.sigma**2 * np.tensordot(
            weights, shifts.grams(sparse.csr_array(projector, dtype=float)), 1
        )
