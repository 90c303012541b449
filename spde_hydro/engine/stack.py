"""The components side by side, as one vector of latent variables."""

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
from scipy import linalg, sparse

from spde_hydro.arrays import Floats
from spde_hydro.engine.coefficients import whitening
from spde_hydro.engine.components.base import Effects, effects_of, matrix, numbers, side_by_side
from spde_hydro.engine.gmrf import GMRF, pinned
from spde_hydro.engine.predictor import Predictor
from spde_hydro.errors import InputError, listed
from spde_hydro.fields.matern import MarkovBlock
from spde_hydro.linalg.backends import Factorizer


class LatentPrior(NamedTuple):
    """As `GMRF` takes it."""

    precision: sparse.csc_array
    logdet: float
    constraints: sparse.csr_array
    pins: sparse.csr_array
    mean: Floats

    def pull(self, x: Floats) -> Floats:
        """Minus the gradient of the log density."""
        return self.precision @ (x - self.mean)


class _Part:
    """One component, with its last few priors: a gradient moves one parameter at a time."""

    def __init__(self, name: str, component: Effects, backend: str) -> None:
        self.name, self.component = name, component
        self.pins = pinned(component._all_constraints)
        self._factorizers = Factorizer(backend), Factorizer(backend)
        self._recent: dict[tuple[float, ...], MarkovBlock] = {}

    def prior(self, values: Mapping[str, float]) -> MarkovBlock:
        own = {key: values[f"{self.name}.{key}"] for key in self.component._unknowns}
        found = self._recent.pop(key := tuple(own.values()), None) or self._prior(own)
        self._recent = dict([*self._recent.items(), (key, found)][-2:])
        return found

    def _prior(self, values: Mapping[str, float]) -> MarkovBlock:
        block = self.component._prior(values, self._factorizers[0])
        if self.component._is_normalised:
            return block
        pins = np.sqrt(block.pin) * self.pins
        factor = self._factorizers[1](block.precision + pins.T @ pins)
        return block._replace(logdet=GMRF(factor, self.component._all_constraints, pins).logdet())


class Stack:
    """One thread may use it."""

    def __init__(self, components: Any, backend: str = "auto") -> None:
        if not isinstance(components, Sequence | np.ndarray) or not len(components):
            raise InputError("the components must be a list of FixedEffects, Field and the like")
        self.components: dict[str, Effects] = {}
        for component in map(effects_of, components):
            usual = (f"{component._kind}{k + 1 if k else ''}" for k in range(len(components)))
            name = component.name or next(own for own in usual if own not in self.components)
            if name in self.components:
                raise InputError(f"two components are named {name!r}")
            self.components[name] = component
        each = self.components.items()
        self.parts = [_Part(name, component, backend) for name, component in each]
        self.unknowns = {f"{name}.{own}": u for name, c in each for own, u in c._unknowns.items()}
        self._starts = np.cumsum([0, *(component._basis.shape[1] for _, component in each)])
        self.size = int(self._starts[-1])
        self.coefficients = {
            int(start) + k: f"{name}[{own}]"
            for start, (name, component) in zip(self._starts, each, strict=False)
            for k, own in enumerate(component._coefficients)
        }
        """Their names, by their places among the latent variables."""
        self.constraints = sparse.block_diag([c._all_constraints for _, c in each], format="csr")
        self._pins = sparse.block_diag([part.pins for part in self.parts], format="csr")
        self.change = sparse.eye_array(self.size, format="csr")
        """From the latent variables that are solved for to the components' own."""
        self._change_logdet = 0.0
        self._mean = np.concatenate([component._prior_means for _, component in each])
        self.used_size = self.size - sum(component._unused_count for _, component in each)
        """Without the effects that only fill the gaps between positions."""

    def whiten(self, observed: sparse.csr_array, values: Mapping[str, float]) -> None:
        """Change the coefficients' coordinates to suit the `observed` rows. Call it once, before all else."""
        if not (places := list(self.coefficients)):
            return
        ridge = sparse.diags_array(np.sqrt(self.prior(values).precision.diagonal()), format="csr")[places]
        design = sparse.vstack([observed, ridge, self.constraints], format="csr")[:, places]
        change = whitening(design, list(self.coefficients.values()))
        picked = sparse.csr_array(self.change[places])
        self.change = self.change - picked.T @ picked + picked.T @ sparse.csr_array(change) @ picked
        if self._mean.any():
            self._mean[places] = linalg.solve(change, self._mean[places])
        self._change_logdet = 2 * np.log(abs(change.diagonal())).sum()
        self.constraints, self._pins = self.constraints @ self.change, self._pins @ self.change

    def prior(self, values: Mapping[str, float]) -> LatentPrior:
        blocks = [part.prior(values) for part in self.parts]
        precision, logdet, _ = side_by_side(blocks)
        if self._change_logdet and precision.diagonal()[list(self.coefficients)].any():
            precision = sparse.csc_array(self.change.T @ precision @ self.change)
        strengths = np.repeat([block.pin for block in blocks], [part.pins.shape[0] for part in self.parts])
        pins = (
            self._pins if not len(strengths) else sparse.csr_array(self._pins * np.sqrt(strengths)[:, None])
        )
        return LatentPrior(precision, logdet + self._change_logdet, self.constraints, pins, self._mean)

    def effects(self, name: str) -> sparse.csr_array:
        """From the latent variables to one component's effects."""
        if name not in self.components:
            raise InputError(f"the components are named {listed(self.components)}, not {name!r}")
        return self.components[name]._basis @ self.latent(name)

    def latent(self, name: str) -> sparse.csr_array:
        """From the latent variables that are solved for to one component's own."""
        k = list(self.components).index(name)
        return self.change[self._starts[k] : self._starts[k + 1]]

    def predictor(
        self, given: Sequence[Any] | None, offset: Any, mean_of_exp: Any, count: int = 1
    ) -> Predictor:
        """For the model's own rows, or for those `given` for each component; None leaves one out.

        A design of single numbers has as many rows as the other components, or else `count`.
        """
        if given is not None and (
            not isinstance(given, list | tuple)
            or len(given) != len(self.components)
            or all(own is None for own in given)
        ):
            raise InputError(f"give a list with the rows, or None, for each of {listed(self.components)}")
        parts, constant, factors = {}, [], {}
        for k, (name, component) in enumerate(self.components.items()):
            if given is None or given[k] is not None:
                own = None if given is None else given[k]
                rows = component._own_rows if own is None else component._rows(own)
                parts[name] = rows @ component._basis @ self.latent(name)
                for key, where in component._scaled_rows(own).items():
                    factors[f"{name}.{key}"] = sparse.csr_array(parts[name] * where[:, None])
                design = getattr(component, "design", None) if own is None else own
                if isinstance(design, Mapping) and not any(map(np.ndim, design.values())):
                    constant.append(name)
        counts = {name: part.shape[0] for name, part in parts.items() if name not in constant}
        if len(set(counts.values())) > 1:
            found = listed(f"{name} has {rows}" for name, rows in counts.items())
            raise InputError(f"the components must have equally many rows, but {found}")
        count = next(iter(counts.values()), count)
        rows = sum(part[np.zeros(count, int)] if name in constant else part for name, part in parts.items())
        if (offsets := numbers(offset, "the offset")).shape not in ((), (count,)):
            raise InputError(f"the offset must be one finite number, or one for each of the {count} rows")
        return Predictor(sparse.csr_array(rows), offsets, _shares(mean_of_exp, count), factors)


def _shares(mean_of_exp: Any, count: int) -> sparse.csr_array | None:
    if mean_of_exp is None:
        return None
    weights = matrix(mean_of_exp, "mean_of_exp", count)
    weights.eliminate_zeros()
    if (weights.data < 0).any() or not np.diff(weights.indptr).all():
        raise InputError("mean_of_exp must have no negative weight, and a positive one in each row")
    return weights
