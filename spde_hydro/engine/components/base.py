"""What a component is: the protocol for a user's own, and the base of ours."""

from abc import ABC, abstractmethod
from collections.abc import Mapping
from dataclasses import KW_ONLY, dataclass
from typing import Any, Protocol

import numpy as np
from scipy import sparse

from spde_hydro.arrays import Bools, Floats, floats
from spde_hydro.engine.inputs import MatrixLike, finite_matrix
from spde_hydro.errors import InputError, listed
from spde_hydro.fields.matern import MarkovBlock
from spde_hydro.fields.unknowns import Setting, Unknown, checked
from spde_hydro.given import Normalising
from spde_hydro.lazy import cached_property
from spde_hydro.linalg.backends import Factorizer


class Component(Protocol):
    """What a component of your own needs. It may also have a `name`.

    New rows for it are given to `predict` as a projector.
    """

    @property
    def projector(self) -> MatrixLike:
        """A matrix from the effects to the model's rows."""

    @property
    def constraints(self) -> MatrixLike | None:
        """None, or a matrix whose product with the effects is zero. It must hold each flat direction."""

    def parameters(self) -> Mapping[str, Setting]:
        """Each parameter, as a number or a prior."""

    def precision(self, parameters: dict[str, float]) -> MatrixLike:
        """The precision matrix of the effects, which is sparse and symmetric."""


@dataclass(frozen=True, eq=False)
class Effects(Normalising, ABC):
    """The base of the package's components, each of which is one term of a model's predictor.

    A component has latent variables with a Gaussian prior. The matrix `_basis` maps the latent variables to
    the effects that a user sees, and a projector maps the effects to the rows of the data.
    """

    _: KW_ONLY
    name: str = ""
    """The prefix of its hyperparameters; by default its kind, numbered if there are more."""
    constraints: MatrixLike | None = None
    """A matrix C, with a column for each effect, such that C @ effects = 0."""

    @property
    @abstractmethod
    def _kind(self) -> str:
        """The name that it has by default."""

    @property
    def _unknowns(self) -> dict[str, Unknown]:
        """Its parameters, whether fixed or estimated."""
        return {}

    @property
    @abstractmethod
    def _model_rows(self) -> sparse.csr_array:
        """The matrix from the effects to the rows that the model was built with."""

    @abstractmethod
    def _rows(self, given: Any) -> sparse.csr_array:
        """The matrix from the effects to other rows, which are given as the constructor's were."""

    def _is_one_row_for_all(self, given: Any) -> bool:
        """Whether the rows are given by single numbers, such as an intercept, that repeat for every row.

        `given` holds new rows, or is None for the rows that the model was built with.
        """
        return False

    def _scaled_rows(self, given: Any) -> dict[str, Bools]:
        """For each parameter that multiplies the effects, a mask of the rows in which it does so.

        `given` holds new rows, or is None for the rows that the model was built with.
        """
        return {}

    def _adapt_to_data(self, is_observed: Bools) -> "Effects":
        """Adapt the component to the rows that have a response, as a smooth does with its knots."""
        return self

    @property
    def _unused_count(self) -> int:
        """The number of latent variables that no row uses, and that only fill gaps between integer labels."""
        return 0

    @property
    def _prior_means(self) -> Floats:
        """The prior mean of each latent variable."""
        return np.zeros(self._basis.shape[1])

    @abstractmethod
    def _prior(self, values: Mapping[str, float], factorizer: Factorizer) -> MarkovBlock:
        """The prior of the latent variables, for these `values` of the component's parameters.

        The log-determinant is that under the built-in constraints. In it, a direction with a flat prior has
        the precision 2π, which makes the normal density 1 there.
        """

    @cached_property
    def _basis(self) -> sparse.csr_array:
        """The matrix from the latent variables to the effects."""
        return sparse.eye_array(self._model_rows.shape[1], format="csr")

    @property
    def _coefficient_names(self) -> list[str]:
        """The names of the leading latent variables that are coefficients, with a flat or a fixed prior."""
        return []

    @property
    def _is_normalised(self) -> bool:
        """Whether the prior's log-determinant is known, and holds under all the constraints."""
        return self.constraints is None

    @property
    def _built_in_constraints(self) -> sparse.csr_array:
        """The constraints on the latent variables that it always has."""
        return sparse.csr_array((0, self._basis.shape[1]))

    @cached_property
    def _all_constraints(self) -> sparse.csr_array:
        """The matrix C of all constraints C x = 0 on the latent variables: built-in ones, then the user's.

        The user's constraints are on the effects, and are converted. Linearly dependent constraints are
        refused.
        """
        if self.constraints is None:
            return self._built_in_constraints
        effect_count, latent_count = self._basis.shape
        if 0 < len(self._coefficient_names) < latent_count:
            raise InputError(f"a {type(self).__name__} with a free slope takes no constraints")
        given = self.constraints
        if not sparse.issparse(given):
            given = np.atleast_2d(floats(given))
        of_user = finite_matrix(given, "the constraints", effect_count) @ self._basis
        constraints = sparse.vstack([self._built_in_constraints, of_user], format="csr")
        if np.linalg.matrix_rank(constraints.toarray()) < constraints.shape[0]:
            raise InputError(
                f"the constraints of the {self.name or self._kind} repeat each other, or its own"
            )
        return constraints

    def __repr__(self) -> str:
        rows, effects = self._model_rows.shape
        free = listed(name for name, unknown in self._unknowns.items() if not unknown.is_fixed)
        return f"<{type(self).__name__}: {effects:,} effects on {rows:,} rows; estimates {free or 'nothing'}>"


@dataclass(frozen=True, eq=False, repr=False)
class _UsersComponent(Effects):
    """An adapter that gives a user's `Component` the methods that the engine calls on `Effects`."""

    component: Component

    @property
    def _kind(self) -> str:
        return type(self.component).__name__.lower()

    @cached_property
    def _unknowns(self) -> dict[str, Unknown]:
        return checked({name: Unknown.of(setting) for name, setting in self.component.parameters().items()})

    @cached_property
    def _model_rows(self) -> sparse.csr_array:
        return finite_matrix(self.component.projector, "the projector")

    def _rows(self, given: MatrixLike) -> sparse.csr_array:
        return finite_matrix(given, "the projector", self._model_rows.shape[1])

    @property
    def _is_normalised(self) -> bool:
        return False

    def _prior(self, values: Mapping[str, float], factorizer: Factorizer) -> MarkovBlock:
        """Ask the user's component for its precision matrix, and check its shape and symmetry.

        The log-determinant is left as NaN, for the caller to find by factorising. The mean of the diagonal
        serves as the `pin`: the precision that is added to one variable for each constraint, to make that
        possible.
        """
        given = self.component.precision(dict(values))
        precision = sparse.csc_array(given if sparse.issparse(given) else floats(given), dtype=float)
        size = self._model_rows.shape[1]
        if precision.shape != (size, size):
            raise InputError(
                f"the precision of {self.name} must be {size} by {size}, not of shape {precision.shape}"
            )
        if abs(precision - precision.T).max() > 1e-9 * abs(precision).max():
            raise InputError(f"the precision of {self.name} is not symmetric")
        return MarkovBlock(precision, logdet=np.nan, pin=precision.diagonal().mean())


def effects_of(component: Effects | Component) -> Effects:
    """Wrap a user's component as `Effects`, or refuse what is no component. One of ours passes as it is."""
    if isinstance(component, Effects):
        return component
    missing = [name for name in ("projector", "parameters", "precision") if not hasattr(component, name)]
    if missing:
        raise InputError(
            f"a {type(component).__name__} is no component, as it lacks {listed(missing)}: "
            "give a list of FixedEffects, Field and the like, or see Component"
        )
    return _UsersComponent(
        component, name=getattr(component, "name", ""), constraints=getattr(component, "constraints", None)
    )
