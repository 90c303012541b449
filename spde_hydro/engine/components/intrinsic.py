"""Priors that penalise only differences, and are made proper by constraints."""

from dataclasses import dataclass

import numpy as np
from scipy import sparse

from spde_hydro.arrays import Ints
from spde_hydro.engine.gmrf import GMRF, pinned
from spde_hydro.fields.matern import MarkovBlock
from spde_hydro.lazy import cached_property
from spde_hydro.linalg.backends import factorize


@dataclass(frozen=True, eq=False)
class Intrinsic:
    """The precision `structure` / σ², whose flat directions are the rows of `sums`."""

    structure: sparse.csc_array
    sums: sparse.csr_array
    pin: float
    """About the inverse of a variance, for σ = 1."""

    def block(self, sigma: float) -> MarkovBlock:
        rank = self.sums.shape[1] - self.sums.shape[0]
        logdet = self._unit.logdet() - 2 * rank * np.log(sigma)
        return MarkovBlock(self.structure / sigma**2, logdet, self.pin / sigma**2)

    def scaled(self, parts: Ints | None = None) -> "Intrinsic":
        """So that the geometric mean of the variances is 1, in each of the `parts` (Sørbye and Rue, 2014)."""
        size = self.sums.shape[1]
        parts = np.zeros(size, int) if parts is None else parts
        logs = np.log(self._unit.variances(sparse.eye_array(size, format="csr")))
        scales = np.exp(np.bincount(parts, logs) / np.bincount(parts))[parts]
        return Intrinsic(sparse.csc_array(self.structure * scales), self.sums, 1.0)

    @cached_property
    def _unit(self) -> GMRF:
        pins = np.sqrt(self.pin) * pinned(self.sums)
        return GMRF(factorize(sparse.csc_array(self.structure + pins.T @ pins)), self.sums, pins)
