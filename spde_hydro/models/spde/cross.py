"""Covariances of the fields between some regions and a fixed set of them, such as the gauges."""

from dataclasses import dataclass

import numpy as np
from scipy import sparse

from spde_hydro.arrays import Floats, Ints
from spde_hydro.fields.shifts import Shifts


@dataclass(frozen=True, eq=False)
class Cross:
    """For each row w of weights, Σ w_k (G + s_k C)⁻¹ `fixed`ᵀ is `mixing @ at_nodes`, at these `nodes`."""

    mixing: Floats
    at_nodes: Floats
    nodes: Ints

    @classmethod
    def of(
        cls, shifts: Shifts, fixed: sparse.csr_array, weights: Floats, reached: sparse.csr_array
    ) -> "Cross":
        """For the nodes that `reached` has. Many rows of weights are mixed from each shift's own."""
        nodes, identity = np.unique(reached.indices), np.eye(min(weights.shape))
        mixing, basis = (identity, weights) if len(weights) <= weights.shape[1] else (weights, identity)
        return cls(mixing, shifts.at_nodes(fixed, basis, nodes), nodes)

    def to(self, projector: sparse.csr_array) -> Floats:
        """The covariances for row r of the weights are `mixing[r] @` this."""
        stack, local = (
            np.empty((len(self.at_nodes), projector.shape[0], self.at_nodes.shape[2])),
            projector[:, self.nodes],
        )
        for k, solution in enumerate(self.at_nodes):
            stack[k] = local @ solution
        return stack
