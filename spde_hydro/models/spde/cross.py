"""Covariances of the fields between any regions and a fixed set of them, such as the gauges."""

from dataclasses import dataclass

import numpy as np
from scipy import sparse

from spde_hydro.arrays import Floats
from spde_hydro.fields.shifts import Shifts


@dataclass(frozen=True, eq=False)
class Cross:
    """For each row w of `weights`, `projector` Σ w_k (G + s_k C)⁻¹ `fixed`ᵀ.

    For a few rows the sums are formed once, at the nodes. For many, each call goes through the shifts.
    """

    shifts: Shifts
    fixed: sparse.csr_array
    weights: Floats
    at_nodes: Floats | None

    @classmethod
    def of(cls, shifts: Shifts, fixed: sparse.csr_array, weights: Floats) -> "Cross":
        return cls(shifts, fixed, weights, shifts.at_nodes(fixed, weights) if len(weights) <= 3 else None)

    @property
    def depth(self) -> int:
        """The matrices held for a projector."""
        return len(self.weights if self.at_nodes is not None else self.shifts.values)

    def to(self, projector: sparse.csr_array) -> tuple[Floats, Floats]:
        """`mixing` and `stack`: the covariances for the rows r of the weights are `mixing[r] @ stack`."""
        stack = np.empty((self.depth, projector.shape[0], self.fixed.shape[0]))
        solutions = self.shifts.solutions(self.fixed) if self.at_nodes is None else self.at_nodes
        for k, solution in enumerate(solutions):
            stack[k] = projector @ solution
        return self.weights if self.at_nodes is None else np.eye(self.depth), stack
