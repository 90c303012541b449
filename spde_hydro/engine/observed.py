"""A latent model joined with its data: all that is known before any hyperparameter has a value."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Protocol

import numpy as np
from numpy.typing import ArrayLike

from spde_hydro.arrays import Bools, Floats, floats
from spde_hydro.engine.components.base import Component, Effects
from spde_hydro.engine.inputs import MatrixLike
from spde_hydro.engine.likelihoods.base import Family, Likelihood, family_of, require
from spde_hydro.engine.predictor import Predictor
from spde_hydro.engine.stack import Stack, mean_of_exp_weights, model_row_count
from spde_hydro.errors import InputError
from spde_hydro.fields.unknowns import Unknown


class ModelArguments(Protocol):
    """The arguments of a `LatentModel`, which has checked that they fit together."""

    @property
    def components(self) -> Sequence[Effects | Component]: ...

    @property
    def likelihood(self) -> Likelihood: ...

    @property
    def offset(self) -> ArrayLike: ...

    @property
    def mean_of_exp(self) -> MatrixLike | None: ...


@dataclass(frozen=True, eq=False)
class ObservedModel:
    """A model with checked data. A row that is not observed has NaN in `y`, and the weight 0."""

    model: ModelArguments
    components: list[Effects | Component]
    """The model's components, with what they take from the data, such as knots."""
    family: Family
    y: Floats
    weights: Floats
    stack: Stack
    predictor: Predictor
    """The stack and the predictor are in the components' own coordinates."""
    unknowns: dict[str, Unknown]
    """All the parameters, with their default priors scaled by the data."""
    likelihood_names: list[str]
    """The names of the likelihood's parameters, as the likelihood knows them."""
    spread: float
    """How much the predictor may be expected to vary."""
    guess: Floats
    """The predictor near which the first search for a mode starts."""
    used_size: int
    """The number of latent variables, without those that only fill the gaps between positions."""
    backend: str

    @classmethod
    def of(
        cls, model: ModelArguments, y: ArrayLike, weights: ArrayLike | None, backend: str
    ) -> "ObservedModel":
        """Check the data against the model, and adapt the model's components and default priors to the data.

        If the model has a matrix `mean_of_exp`, each observation is a weighted mean over several of the
        components' rows. Such a row counts as observed if it enters an observed value.
        """
        family = family_of(model.likelihood)
        default_count = np.size(y) if model.mean_of_exp is None else np.shape(model.mean_of_exp)[-1]
        row_count = model_row_count(model.components, default_count)
        averaging = mean_of_exp_weights(model.mean_of_exp, row_count)
        y, weights = _checked_data(y, weights, row_count if averaging is None else averaging.shape[0])
        is_observed = weights > 0 if averaging is None else weights @ averaging > 0

        components = [_adapt_to_data(component, is_observed) for component in model.components]
        stack = Stack.of(components, backend)
        predictor = stack.model_predictor(model.offset, model.mean_of_exp, row_count)

        with np.errstate(all="ignore"):
            of_likelihood = family._unknowns(y)
            spread = family._spread(y)
            guess = np.where(np.isnan(y), 0, family._start(y))
        unknowns = stack.unknowns | {f"likelihood.{name}": unknown for name, unknown in of_likelihood.items()}
        return cls(
            model=model,
            components=components,
            family=family,
            y=y,
            weights=weights,
            stack=stack,
            predictor=predictor,
            unknowns={name: unknown.scaled(spread) for name, unknown in unknowns.items()},
            likelihood_names=list(of_likelihood),
            spread=spread,
            guess=guess,
            used_size=stack.used_size(),
            backend=backend,
        )

    @property
    def estimated(self) -> dict[str, Unknown]:
        """The parameters that have a prior."""
        return {name: unknown for name, unknown in self.unknowns.items() if not unknown.is_fixed}

    def without(self, row: int) -> "ObservedModel":
        """The same model and priors, with one row no longer observed."""
        is_left_out = np.arange(len(self.y)) == row
        return replace(
            self, y=np.where(is_left_out, np.nan, self.y), weights=np.where(is_left_out, 0, self.weights)
        )


def _adapt_to_data(component: Effects | Component, is_observed: Bools) -> Effects | Component:
    """Adapt a component to the observed rows, as a smooth does with its knots. A user's own is unchanged."""
    return component._adapt_to_data(is_observed) if isinstance(component, Effects) else component


def _checked_data(y: ArrayLike, weights: ArrayLike | None, row_count: int) -> tuple[Floats, Floats]:
    """A value and a weight for each row. A row that lacks either gets NaN and the weight 0."""
    try:
        values = floats(y)
    except (TypeError, ValueError) as error:
        raise InputError(f"y must be numbers: {error}") from None
    if values.shape != (row_count,):
        raise InputError(
            f"y must have a value or NaN for each of the {row_count} rows, not the shape {values.shape}"
        )
    require(values, np.isfinite(values), "a finite y, or NaN")

    given_weights = floats(1 if weights is None else weights)
    if given_weights.shape not in ((), (row_count,)):
        raise InputError(
            f"weights must have a number for each of the {row_count} rows, "
            f"not the shape {given_weights.shape}"
        )
    require(values, (given_weights >= 0) & np.isfinite(given_weights), "a finite weight of at least 0")
    row_weights = np.where(np.isnan(values), 0, given_weights)
    if not row_weights.any():
        raise InputError("y has no observed value")
    return np.where(row_weights > 0, values, np.nan), row_weights
