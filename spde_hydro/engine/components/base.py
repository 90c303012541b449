"""What a component is: the protocol for a user's own, and the base of ours."""

from abc import ABC, abstractmethod
from collections.abc import Mapping
from dataclasses import KW_ONLY, dataclass
from typing import Any, ClassVar, Protocol

import numpy as np
from scipy import sparse

from spde_hydro.arrays import Bools, Floats, floats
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
    def projector(self) -> Any:
        """A matrix from the effects to the model's rows."""

    @property
    def constraints(self) -> Any:
        """None, or a matrix whose product with the effects is zero. It must hold each flat direction."""

    def parameters(self) -> Mapping[str, Setting]:
        """Each parameter, as a number or a prior."""

    def precision(self, parameters: dict[str, float]) -> Any:
        """Of the effects: sparse and symmetric."""


@dataclass(frozen=True, eq=False)
class Effects(Normalising, ABC):
    """Effects, and how they enter each row of the predictor. They are sums of latent variables."""

    _: KW_ONLY
    name: str = ""
    """The prefix of its hyperparameters; by default its kind, numbered if there are more."""
    constraints: Any = None
    """A matrix C, with a column for each effect, such that C @ effects = 0."""

    _kind: ClassVar[str]

    @property
    def _unknowns(self) -> dict[str, Unknown]:
        return {}

    @property
    @abstractmethod
    def _own_rows(self) -> sparse.csr_array:
        """From the effects to the model's own rows."""

    @abstractmethod
    def _rows(self, given: Any) -> sparse.csr_array:
        """From the effects to other rows, which are given as the constructor's were."""

    def _for_data(self, is_observed: Bools) -> "Effects":
        """The component that is fitted, when these of its rows have a response."""
        return self

    @property
    def _unused_count(self) -> int:
        """How many latent variables it has only because its labels are positions, with gaps between them."""
        return 0

    @property
    def _prior_means(self) -> Floats:
        """Of the latent variables."""
        return np.zeros(self._basis.shape[1])

    def _scaled_rows(self, given: Any) -> dict[str, Bools]:
        """The rows, its own for None, that each of these parameters multiplies."""
        return {}

    @abstractmethod
    def _prior(self, values: Mapping[str, float], factorizer: Factorizer) -> MarkovBlock:
        """Of the latent variables, given `_sums`. The log-determinant counts a flat direction as 2π."""

    @cached_property
    def _basis(self) -> sparse.csr_array:
        """From the latent variables to the effects."""
        return sparse.eye_array(self._own_rows.shape[1], format="csr")

    @property
    def _sums(self) -> sparse.csr_array:
        """The constraints on the latent variables that it always has."""
        return sparse.csr_array((0, self._basis.shape[1]))

    @property
    def _coefficients(self) -> list[str]:
        """The names of its first latent variables, as far as their prior is flat or has no parameter."""
        return []

    @property
    def _is_normalised(self) -> bool:
        """Whether the prior's log-determinant is known, and holds under the constraints."""
        return self.constraints is None

    @cached_property
    def _all_constraints(self) -> sparse.csr_array:
        if (given := self.constraints) is None:
            return self._sums
        if 0 < len(self._coefficients) < self._basis.shape[1]:
            raise InputError(f"a {type(self).__name__} with a free slope takes no constraints")
        given = given if sparse.issparse(given) else np.atleast_2d(floats(given))
        own = matrix(given, "the constraints", self._basis.shape[0]) @ self._basis
        found = sparse.vstack([self._sums, own], format="csr")
        if np.linalg.matrix_rank(found.toarray()) < found.shape[0]:
            raise InputError(
                f"the constraints of the {self.name or self._kind} repeat each other, or its own"
            )
        return found

    def __repr__(self) -> str:
        rows, effects = self._own_rows.shape
        free = listed(name for name, unknown in self._unknowns.items() if not unknown.is_fixed)
        return f"<{type(self).__name__}: {effects:,} effects on {rows:,} rows; estimates {free or 'nothing'}>"


@dataclass(frozen=True, eq=False, repr=False)
class _UsersComponent(Effects):
    own: Component

    _kind = "component"

    @cached_property
    def _unknowns(self) -> dict[str, Unknown]:
        return checked({name: Unknown.of(setting) for name, setting in self.own.parameters().items()})

    @cached_property
    def _own_rows(self) -> sparse.csr_array:
        return matrix(self.own.projector, "the projector")

    def _rows(self, given: Any) -> sparse.csr_array:
        return matrix(given, "the projector", self._own_rows.shape[1])

    @property
    def _is_normalised(self) -> bool:
        return False

    def _prior(self, values: Mapping[str, float], factorizer: Factorizer) -> MarkovBlock:
        given, size = self.own.precision(dict(values)), self._own_rows.shape[1]
        found = sparse.csc_array(given if sparse.issparse(given) else floats(given), dtype=float)
        if found.shape != (size, size):
            raise InputError(
                f"the precision of {self.name} must be {size} by {size}, not of shape {found.shape}"
            )
        if abs(found - found.T).max() > 1e-9 * abs(found).max():
            raise InputError(f"the precision of {self.name} is not symmetric")
        return MarkovBlock(found, np.nan, found.diagonal().mean())


def effects_of(component: Any) -> Effects:
    if isinstance(component, Effects):
        return component
    if missing := [name for name in ("projector", "parameters", "precision") if not hasattr(component, name)]:
        raise InputError(
            f"a {type(component).__name__} is no component, as it lacks {listed(missing)}: "
            "give a list of FixedEffects, Field and the like, or see Component"
        )
    name, constraints = getattr(component, "name", ""), getattr(component, "constraints", None)
    found = _UsersComponent(component, name=name, constraints=constraints)
    object.__setattr__(found, "_kind", type(component).__name__.lower())
    return found


def matrix(given: Any, what: str, columns: int | None = None) -> sparse.csr_array:
    """A finite sparse matrix, from any array; a vector is one column."""
    if not sparse.issparse(given):
        given = numbers(given, what)
        given = given[:, None] if given.ndim == 1 else given
    if given.ndim != 2 or columns not in (None, given.shape[1]):
        raise InputError(
            f"{what} must be a matrix{f' of {columns} columns' if columns else ''}, "
            f"not of shape {given.shape}"
        )
    found = sparse.csr_array(given, dtype=float, copy=True)
    if not np.isfinite(found.data).all():
        raise InputError(f"{what} must be finite")
    found.sum_duplicates()
    return found


def numbers(given: Any, what: str) -> np.ndarray:
    """Finite ones, in an array of any shape."""
    if getattr(getattr(given, "dtype", None), "kind", None) in ("m", "M"):
        raise InputError(
            f"{what} must be numbers, not dates: give the year, the month or the day of the year"
        )
    try:
        found = floats(given)
    except (TypeError, ValueError) as error:
        raise InputError(f"{what} must be numbers: {error}") from None
    if not np.isfinite(found).all():
        rows = np.unique(np.nonzero(np.atleast_1d(~np.isfinite(found)))[0])
        raise InputError(
            f"{what} must be finite, but rows {listed(rows)} (counted from 0) are missing or infinite"
        )
    return found


def vector(given: Any, what: str, rows: int | None = None) -> np.ndarray:
    found = numbers(given, what)
    if found.ndim != 1 or rows not in (None, len(found)):
        raise InputError(
            f"{what} must be a number for each {f'of the {rows} rows' if rows else 'row'}, "
            f"not of shape {found.shape}"
        )
    return found


def independent(size: int, sd: float | None) -> MarkovBlock:
    """Flat for None."""
    if sd is None:
        return MarkovBlock(sparse.csc_array((size, size)), size * np.log(2 * np.pi), 1.0)
    return MarkovBlock(sparse.eye_array(size, format="csc") / sd**2, -2 * size * np.log(sd))


def side_by_side(blocks: list[MarkovBlock]) -> MarkovBlock:
    """Of independent sets of variables."""
    if len(blocks) == 1:
        return blocks[0]
    parts = [block.precision for block in blocks]
    firsts, entries = np.cumsum([(0, 0), *((q.shape[0], q.nnz) for q in parts)], axis=0).T
    indices = np.concatenate([q.indices + first for q, first in zip(parts, firsts, strict=False)])
    indptr = np.concatenate(
        [[0], *(q.indptr[1:] + before for q, before in zip(parts, entries, strict=False))]
    )
    precision = sparse.csc_array(
        (np.concatenate([q.data for q in parts]), indices, indptr), 2 * (firsts[-1],)
    )
    return MarkovBlock(precision, sum(block.logdet for block in blocks), blocks[-1].pin)
