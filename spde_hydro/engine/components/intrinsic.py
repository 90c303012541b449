"""Priors that penalise only differences, and are made proper by constraints."""

from dataclasses import dataclass

import numpy as np
from scipy import sparse

from spde_hydro.arrays import Ints
from spde_hydro.engine.gmrf import GMRF, pins_for
from spde_hydro.fields.matern import MarkovBlock
from spde_hydro.lazy import cached_property
from spde_hydro.linalg.backends import factorize


@dataclass(frozen=True, eq=False)
class Intrinsic:
    """An intrinsic Gaussian prior, with the singular precision `structure` / σ².

    The rows of `sums` span the precision's null space, and the constraints `sums @ x = 0` make the prior
    proper.
    """

    structure: sparse.csc_array
    sums: sparse.csr_array
    pin: float
    """A precision that would hold one variable: about the inverse of its variance, for σ = 1."""

    def block(self, sigma: float) -> MarkovBlock:
        """The prior for this σ, with its log-determinant under the constraints `sums`."""
        rank = self.sums.shape[1] - self.sums.shape[0]
        logdet = self._unit_gmrf.logdet() - 2 * rank * np.log(sigma)
        return MarkovBlock(self.structure / sigma**2, logdet, self.pin / sigma**2)

    def sums_after(self, count: int) -> sparse.csr_array:
        """The constraint matrix `sums`, padded with `count` columns of zeros for earlier variables."""
        return sparse.hstack([sparse.csr_array((self.sums.shape[0], count)), self.sums], format="csr")

    def scaled(self, parts: Ints | None = None) -> "Intrinsic":
        """Rescale it so that its variances for σ = 1 have the geometric mean 1 (Sørbye and Rue, 2014).

        `parts` numbers each variable's connected part, and each part is scaled by itself.
        """
        size = self.sums.shape[1]
        parts = np.zeros(size, int) if parts is None else parts
        log_variances = np.log(self._unit_gmrf.variances(sparse.eye_array(size, format="csr")))
        scales = np.exp(np.bincount(parts, log_variances) / np.bincount(parts))[parts]
        return Intrinsic(sparse.csc_array(self.structure * scales), self.sums, 1.0)

    @cached_property
    def _unit_gmrf(self) -> GMRF:
        """The constrained prior for σ = 1, factorised.

        The singular precision is first made definite by adding `pin` to one diagonal entry for each
        constraint. `GMRF` takes that addition out again.
        """
        pins = np.sqrt(self.pin) * pins_for(self.sums)
        return GMRF(factorize(sparse.csc_array(self.structure + pins.T @ pins)), self.sums, pins)
