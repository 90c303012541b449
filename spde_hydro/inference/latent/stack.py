"""The components side by side, as one vector of latent variables."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from scipy import sparse

from spde_hydro.errors import InputError, listed
from spde_hydro.fields.matern import Block
from spde_hydro.inference.latent.components import IID, Component, Field, FixedEffects, matrix
from spde_hydro.inference.latent.gmrf import GMRF
from spde_hydro.inference.latent.predictor import Predictor
from spde_hydro.linalg.backends import Factorizer, factorize

_NAMES = {FixedEffects: "fixed", IID: "iid", Field: "field"}


class Stack:
    def __init__(self, components: tuple[Component, ...]) -> None:
        if not components or not all(isinstance(component, Component) for component in components):
            raise InputError("the components must be a list of FixedEffects, IID and Field")
        self.components: dict[str, Component] = {}
        for component in components:
            kind = next(name for kind, name in _NAMES.items() if isinstance(component, kind))
            usual = (
                name
                for k in range(len(components))
                if (name := f"{kind}{k + 1}" if k else kind) not in self.components
            )
            if (name := component.name or next(usual)) in self.components:
                raise InputError(f"two components are named {name!r}")
            self.components[name] = component
        self.unknowns = {
            f"{name}.{own}": u for name, c in self.components.items() for own, u in c._unknowns.items()
        }
        self.size = sum(component._basis.shape[1] for component in components)
        self._own_constraints = [_constraints(component) for component in components]
        self.constraints = sparse.csr_array(sparse.block_diag(self._own_constraints))

    def prior(
        self, values: Mapping[str, float], factorizers: Mapping[str, Factorizer] | None = None
    ) -> Block:
        blocks, logdet = [], 0.0
        for (name, component), constraints in zip(
            self.components.items(), self._own_constraints, strict=True
        ):
            own = {key: values[f"{name}.{key}"] for key in component._unknowns}
            block = component._prior(own, factorizers[name] if factorizers else Factorizer())
            blocks.append(block.precision)
            logdet += block.logdet
            if constraints.shape[0] and block.precision.nnz:
                logdet += GMRF(factorize(block.precision), constraints).constraint_logdet
        return Block(blocks[0] if len(blocks) == 1 else sparse.block_diag(blocks, format="csc"), logdet)

    def effects(self, name: str) -> sparse.csr_array:
        """From the latent variables to one component's effects."""
        if name not in self.components:
            raise InputError(f"the components are named {listed(self.components)}, not {name!r}")
        return self._side_by_side([c._basis if own == name else None for own, c in self.components.items()])

    def predictor(self, given: Sequence[Any] | None, offset: Any, mean_of_exp: Any) -> Predictor:
        """For the model's own rows, or for those `given` for each component; None leaves one out."""
        components = list(self.components.values())
        if given is None:
            parts = [component._own_rows @ component._basis for component in components]
        elif (
            not isinstance(given, list | tuple)
            or len(given) != len(components)
            or all(own is None for own in given)
        ):
            raise InputError(f"give a list with the rows, or None, for each of {listed(self.components)}")
        else:
            parts = [
                None if own is None else c._rows(own) @ c._basis
                for c, own in zip(components, given, strict=True)
            ]
        rows = self._side_by_side(parts)
        if np.shape(offset) not in ((), rows.shape[:1]) or not np.isfinite(offset).all():
            raise InputError(
                f"the offset must be one finite number, or one for each of the {rows.shape[0]} rows"
            )
        weights = None if mean_of_exp is None else matrix(mean_of_exp, "mean_of_exp", rows.shape[0])
        if weights is not None:
            weights.eliminate_zeros()
            if (weights.data < 0).any() or not np.diff(weights.indptr).all():
                raise InputError("mean_of_exp must have no negative weight, and a positive one in each row")
        return Predictor(rows, np.asarray(offset, dtype=float), weights)

    def _side_by_side(self, parts: Sequence[sparse.csr_array | None]) -> sparse.csr_array:
        counts = [part.shape[0] for part in parts if part is not None]
        if len(set(counts)) > 1:
            raise InputError(f"the components must have equally many rows, not {listed(counts)}")
        sizes = [component._basis.shape[1] for component in self.components.values()]
        filled = [
            sparse.csr_array((counts[0], size)) if part is None else part
            for part, size in zip(parts, sizes, strict=True)
        ]
        return sparse.csr_array(sparse.hstack(filled, format="csr"))


def _constraints(component: Component) -> sparse.csr_array:
    basis, given = component._basis, component.constraints
    if given is None:
        return sparse.csr_array((0, basis.shape[1]))
    return (
        matrix(given if sparse.issparse(given) else np.atleast_2d(given), "the constraints", basis.shape[0])
        @ basis
    )
