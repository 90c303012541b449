"""The components side by side, as one vector of latent variables."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import ArrayLike
from scipy import linalg, sparse

from spde_hydro.arrays import Floats, Ints
from spde_hydro.engine.coefficients import whitening
from spde_hydro.engine.components.base import Component, Effects, effects_of
from spde_hydro.engine.components.blocks import join_priors
from spde_hydro.engine.gmrf import GMRF, LatentPrior, pins_for
from spde_hydro.engine.inputs import MatrixLike, finite_matrix, finite_numbers
from spde_hydro.engine.predictor import Predictor
from spde_hydro.errors import InputError, listed
from spde_hydro.fields.matern import MarkovBlock
from spde_hydro.fields.unknowns import Unknown
from spde_hydro.linalg.backends import Factorizer

_KEPT_PRIORS = 2


class _StackedComponent:
    """One component of a model, with a cache of its last few priors.

    The cache pays because finite differences move one parameter at a time, and leave the other components'
    priors unchanged.
    """

    def __init__(self, name: str, component: Effects, backend: str) -> None:
        self.name = name
        self.component = component
        self.pins = pins_for(component._all_constraints)
        self._factorizer = Factorizer(backend)
        self._pinned_factorizer = Factorizer(backend)
        self._recent: dict[tuple[float, ...], MarkovBlock] = {}
        """The priors by their parameters' values, with the last that was used at the end."""

    def prior(self, model_values: Mapping[str, float]) -> MarkovBlock:
        """The component's prior, cached if possible. `model_values` holds all the model's parameters."""
        values = {name: model_values[f"{self.name}.{name}"] for name in self.component._unknowns}
        key = tuple(values.values())
        block = self._recent.pop(key, None)
        if block is None:
            block = self._new_prior(values)
        self._recent[key] = block
        if len(self._recent) > _KEPT_PRIORS:
            oldest = next(iter(self._recent))
            del self._recent[oldest]
        return block

    def _new_prior(self, values: Mapping[str, float]) -> MarkovBlock:
        """Build the prior, and factorise it if the component does not know its log-determinant."""
        block = self.component._prior(values, self._factorizer)
        if self.component._is_normalised:
            return block
        # The pins add a precision to one variable for each constraint, so that the matrix is definite.
        pins = np.sqrt(block.pin) * self.pins
        factor = self._pinned_factorizer(block.precision + pins.T @ pins)
        return block._replace(logdet=GMRF(factor, self.component._all_constraints, pins).logdet())


@dataclass(frozen=True, eq=False)
class Stack:
    """A model's components, with their latent variables joined in one vector. One thread may use it.

    The vector that is solved for may have its coefficients whitened. The matrix `change` maps it back to the
    components' own variables. `pins` selects one variable for each constraint, to which a precision is added
    so that a singular prior can be factorised.
    """

    components: dict[str, Effects]
    parts: list[_StackedComponent]
    unknowns: dict[str, Unknown]
    """The components' parameters, by names such as `field.range`."""
    starts: Ints
    """The place of each component's first latent variable, and then the number of them all."""
    coefficients: dict[int, str]
    """The coefficients' names, by their places among the latent variables."""
    constraints: sparse.csr_array
    pins: sparse.csr_array
    prior_mean: Floats
    change: sparse.csr_array
    """The matrix T from the latent variables that are solved for to the components' own."""
    change_logdet: float | None = None
    """log|TᵀT|, or None while the coordinates are the components' own."""

    @classmethod
    def of(cls, components: Sequence[Effects | Component], backend: str = "auto") -> "Stack":
        """Name and check the components, and stack them in their own coordinates."""
        named = _name_components(components)
        parts = [_StackedComponent(name, component, backend) for name, component in named.items()]
        unknowns = {}
        for name, component in named.items():
            for parameter, unknown in component._unknowns.items():
                unknowns[f"{name}.{parameter}"] = unknown
        starts = np.cumsum([0] + [component._basis.shape[1] for component in named.values()])
        coefficients = {}
        for part, start in zip(parts, starts[:-1].tolist(), strict=True):
            for place, label in enumerate(part.component._coefficient_names, start):
                coefficients[place] = f"{part.name}[{label}]"
        return cls(
            components=named,
            parts=parts,
            unknowns=unknowns,
            starts=starts,
            coefficients=coefficients,
            constraints=sparse.block_diag([part.component._all_constraints for part in parts], format="csr"),
            pins=sparse.block_diag([part.pins for part in parts], format="csr"),
            prior_mean=np.concatenate([component._prior_means for component in named.values()]),
            change=sparse.eye_array(int(starts[-1]), format="csr"),
        )

    @property
    def size(self) -> int:
        """The number of latent variables."""
        return int(self.starts[-1])

    def used_size(self) -> int:
        """The number of latent variables, without those that only fill gaps between integer labels."""
        return self.size - sum(component._unused_count for component in self.components.values())

    @property
    def coefficient_places(self) -> Ints:
        """Where the coefficients are among the latent variables."""
        return np.array(list(self.coefficients), int)

    def whitened(self, observed: sparse.csr_array, values: Mapping[str, float]) -> "Stack":
        """Return the stack with its coefficients linearly transformed, so that they are well conditioned.

        `observed` is the matrix from the latent variables to the observed rows. The coefficients' priors, at
        the parameters' `values`, and the constraints count as further rows of that design.
        """
        places = self.coefficient_places
        if not len(places):
            return self
        prior_rows = sparse.diags_array(np.sqrt(self.prior(values).precision.diagonal()), format="csr")[
            places
        ]
        design = sparse.vstack([observed, prior_rows, self.constraints], format="csr")[:, places]
        of_coefficients = whitening(design, list(self.coefficients.values()))

        # The identity, with the coefficients' block replaced.
        selector = sparse.csr_array(self.change[places])
        change = (
            self.change - selector.T @ selector + selector.T @ sparse.csr_array(of_coefficients) @ selector
        )
        prior_mean = self.prior_mean.copy()
        if prior_mean.any():
            prior_mean[places] = linalg.solve(of_coefficients, prior_mean[places])
        return replace(
            self,
            constraints=self.constraints @ change,
            pins=self.pins @ change,
            prior_mean=prior_mean,
            change=change,
            change_logdet=2 * np.log(abs(of_coefficients.diagonal())).sum(),
        )

    def prior(self, values: Mapping[str, float]) -> LatentPrior:
        """The joint prior of the latent variables, given the values of all the parameters."""
        blocks = [part.prior(values) for part in self.parts]
        precision, logdet, _ = join_priors(blocks)
        if self.change_logdet is not None:
            logdet = logdet + self.change_logdet
            if precision.diagonal()[self.coefficient_places].any():  # a flat prior stays flat
                precision = sparse.csc_array(self.change.T @ precision @ self.change)
        pins = self.pins
        if pins.shape[0]:
            strengths = np.repeat(
                [block.pin for block in blocks], [part.pins.shape[0] for part in self.parts]
            )
            pins = sparse.csr_array(pins * np.sqrt(strengths)[:, None])
        return LatentPrior(precision, logdet, self.constraints, pins, self.prior_mean)

    def effects(self, name: str) -> sparse.csr_array:
        """The matrix from the latent variables that are solved for to one component's effects."""
        if name not in self.components:
            raise InputError(f"the components are named {listed(self.components)}, not {name!r}")
        return self.components[name]._basis @ self.latent(name)

    def latent(self, name: str) -> sparse.csr_array:
        """The matrix from the latent variables that are solved for to one component's own."""
        k = list(self.components).index(name)
        return self.change[self.starts[k] : self.starts[k + 1]]

    def model_predictor(self, offset: ArrayLike, mean_of_exp: MatrixLike | None, count: int) -> Predictor:
        """The predictor of the rows that the model was built with.

        `mean_of_exp` holds any weights W that aggregate the rows to log(W exp(η)). `count` is the number of
        rows to use if every component is given by single numbers, as an intercept alone is.
        """
        return self._predictor(dict.fromkeys(self.components), offset, mean_of_exp, count)

    def new_predictor(
        self, rows: Sequence[object], offset: ArrayLike, mean_of_exp: MatrixLike | None
    ) -> Predictor:
        """The predictor of new `rows`: an entry for each component, or None to leave it out."""
        is_one_for_each = isinstance(rows, list | tuple) and len(rows) == len(self.components)
        if not is_one_for_each or all(entry is None for entry in rows):
            raise InputError(f"give a list with the rows, or None, for each of {listed(self.components)}")
        given = {name: entry for name, entry in zip(self.components, rows, strict=True) if entry is not None}
        return self._predictor(given, offset, mean_of_exp, count=1)

    def _predictor(
        self, given: Mapping[str, object], offset: ArrayLike, mean_of_exp: MatrixLike | None, count: int
    ) -> Predictor:
        """Build the predictor that is the sum of the components in `given`, plus the `offset`.

        `given` maps a component's name to its new rows, or to None for the model's own rows. A component that
        is given by single numbers, such as an intercept, is repeated to as many rows as the others have, or
        to `count` rows if there are no others. `mean_of_exp` holds any weights W that aggregate the rows to
        log(W exp(η)).
        """
        terms = {}
        factors = {}
        row_counts = {}
        for name, entry in given.items():
            component = self.components[name]
            rows = component._model_rows if entry is None else component._rows(entry)
            terms[name] = rows @ component._basis @ self.latent(name)
            for factor, is_scaled in component._scaled_rows(entry).items():
                factors[f"{name}.{factor}"] = sparse.csr_array(terms[name] * is_scaled[:, None])
            if not component._is_one_row_for_all(entry):
                row_counts[name] = rows.shape[0]
        if row_counts:
            count = _common_count(row_counts)

        first_row_repeated = np.zeros(count, int)
        total = sum(term if name in row_counts else term[first_row_repeated] for name, term in terms.items())
        offsets = finite_numbers(offset, "the offset")
        if offsets.shape not in ((), (count,)):
            raise InputError(f"the offset must be one finite number, or one for each of the {count} rows")
        return Predictor(sparse.csr_array(total), offsets, mean_of_exp_weights(mean_of_exp, count), factors)


def model_row_count(components: Sequence[Effects | Component], default: int) -> int:
    """The number of rows in the components' projectors, which must be known to agree.

    If every component is given by single numbers, as an intercept alone is, the `default` is returned.
    """
    for component in map(effects_of, components):
        if not component._is_one_row_for_all(None):
            return component._model_rows.shape[0]
    return default


def mean_of_exp_weights(mean_of_exp: MatrixLike | None, point_count: int) -> sparse.csr_array | None:
    """Check the matrix W (observations, points) of a predictor log(W exp(η)), and return it as sparse.

    None, which stands for a linear predictor, is returned as it is.
    """
    if mean_of_exp is None:
        return None
    weights = finite_matrix(mean_of_exp, "mean_of_exp", point_count)
    weights.eliminate_zeros()
    if (weights.data < 0).any() or not np.diff(weights.indptr).all():
        raise InputError("mean_of_exp must have no negative weight, and a positive one in each row")
    return weights


def _name_components(components: Sequence[Effects | Component]) -> dict[str, Effects]:
    """Key the components by name. An unnamed one is named for its kind: `field`, `field2` and so on."""
    if not isinstance(components, Sequence | np.ndarray) or not len(components):
        raise InputError("the components must be a list of FixedEffects, Field and the like")
    named: dict[str, Effects] = {}
    for component in map(effects_of, components):
        name = component.name
        if not name:
            name = component._kind
            number = 1
            while name in named:
                number += 1
                name = f"{component._kind}{number}"
        if name in named:
            raise InputError(f"two components are named {name!r}")
        named[name] = component
    return named


def _common_count(row_counts: Mapping[str, int]) -> int:
    """The number of rows that each of these components has. They are refused if they differ."""
    distinct = set(row_counts.values())
    if len(distinct) > 1:
        counts = listed(f"{name} has {count}" for name, count in row_counts.items())
        raise InputError(f"the components must have equally many rows, but {counts}")
    return distinct.pop()
