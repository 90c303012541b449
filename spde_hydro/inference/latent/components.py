"""The terms of a latent Gaussian model's predictor."""

from abc import ABC, abstractmethod
from collections.abc import Mapping
from dataclasses import KW_ONLY, dataclass
from typing import Any

import numpy as np
from scipy import sparse

from spde_hydro.errors import InputError, check_positive
from spde_hydro.fields.matern import Block, Matern
from spde_hydro.fields.unknowns import Setting, Unknown, checked
from spde_hydro.lazy import cached_property
from spde_hydro.linalg.backends import Factorizer


@dataclass(frozen=True, eq=False)
class Component(ABC):
    """Effects, and how they enter each row of the predictor."""

    _: KW_ONLY
    name: str = ""
    """The prefix of its hyperparameters; by default `fixed`, `iid` or `field`, numbered if there are more."""
    constraints: Any = None
    """A matrix C, with a column for each effect, such that C @ effects = 0."""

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

    @abstractmethod
    def _prior(self, values: Mapping[str, float], factorizer: Factorizer) -> Block:
        """Of the latent variables. The log-determinant counts a flat direction as 2π."""

    @cached_property
    def _basis(self) -> sparse.csr_array:
        """From the latent variables to the effects."""
        return sparse.eye_array(self._own_rows.shape[1], format="csr")


def matrix(given: Any, what: str, columns: int | None = None) -> sparse.csr_array:
    """A finite sparse matrix, from any array; a vector is one column."""
    if not sparse.issparse(given):
        given = np.asarray(given, dtype=float)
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


def _indices(given: Any, what: str, count: int | None) -> np.ndarray:
    index = np.asarray(given)
    if (
        index.ndim != 1
        or index.dtype.kind not in "iu"
        or index.min(initial=0) < 0
        or index.max(initial=0) >= (count or np.inf)
    ):
        raise InputError(
            f"{what} must be whole numbers from 0{f' to {count - 1}' if count else ''}, one for each row"
        )
    return index.astype(np.int64)


@dataclass(frozen=True, eq=False)
class FixedEffects(Component):
    """`design` @ coefficients. Their prior is flat, or normal about 0 with this `sd`."""

    design: Any
    _: KW_ONLY
    sd: float | None = None

    def __post_init__(self) -> None:
        check_positive(sd=self.sd)

    @cached_property
    def _own_rows(self) -> sparse.csr_array:
        return matrix(self.design, "the design")

    def _rows(self, given: Any) -> sparse.csr_array:
        return matrix(given, "the design", self._own_rows.shape[1])

    def _prior(self, values: Mapping[str, float], factorizer: Factorizer) -> Block:
        size = self._own_rows.shape[1]
        if self.sd is None:
            return Block(sparse.csc_array((size, size)), size * np.log(2 * np.pi))
        return _independent(size, self.sd)


@dataclass(frozen=True, eq=False)
class IID(Component):
    """Independent normal effects. `groups` is each row's effect, counted from 0, or a projector."""

    groups: Any
    _: KW_ONLY
    sigma: Setting

    @cached_property
    def _unknowns(self) -> dict[str, Unknown]:
        return checked({"sigma": Unknown(self.sigma)})

    @cached_property
    def _own_rows(self) -> sparse.csr_array:
        return self._of(self.groups, None)

    def _rows(self, given: Any) -> sparse.csr_array:
        return self._of(given, self._own_rows.shape[1])

    @staticmethod
    def _of(given: Any, count: int | None) -> sparse.csr_array:
        if np.ndim(given) == 2:
            return matrix(given, "the groups' projector", count)
        index = _indices(given, "groups", count)
        return sparse.eye_array(count or index.max() + 1, format="csr")[index]

    def _prior(self, values: Mapping[str, float], factorizer: Factorizer) -> Block:
        return _independent(self._own_rows.shape[1], values["sigma"])


@dataclass(frozen=True, eq=False)
class Field(Component):
    """`projector` @ a Matérn field. Its effects are the values at the nodes, replicate after replicate.

    With `replicate`, each row sees the copy of that number. The copies are independent, or an AR(1) series
    with this `correlation`, whose prior is a `Normal` for its inverse tanh. New rows are then given as
    `(projector, replicate)`.
    """

    field: Matern
    projector: Any
    _: KW_ONLY
    replicate: Any = None
    replicates: int | None = None
    """By default, up to the last that a row sees."""
    correlation: Setting = 0.0

    @cached_property
    def _count(self) -> int:
        if self.replicate is None:
            return 1
        return self.replicates or int(_indices(self.replicate, "replicate", None).max()) + 1

    @cached_property
    def _unknowns(self) -> dict[str, Unknown]:
        return self.field.unknowns | checked({"correlation": Unknown(self.correlation, "correlation")})

    @cached_property
    def _own_rows(self) -> sparse.csr_array:
        return self._rows(self.projector if self.replicate is None else (self.projector, self.replicate))

    def _rows(self, given: Any) -> sparse.csr_array:
        nodes = len(self.field.mesh.nodes)
        if self.replicate is None:
            return matrix(given, "the projector", nodes)
        if not isinstance(given, tuple):
            raise InputError("rows of a replicated field are given as (projector, replicate)")
        rows, index = matrix(given[0], "the projector", nodes), _indices(given[1], "replicate", self._count)
        if len(index) != rows.shape[0]:
            raise InputError(f"replicate must have a number for each of the {rows.shape[0]} rows")
        columns = rows.indices + nodes * np.repeat(index, np.diff(rows.indptr))
        return sparse.csr_array((rows.data, columns, rows.indptr), shape=(len(index), nodes * self._count))

    @cached_property
    def _basis(self) -> sparse.csr_array:
        summed = sparse.hstack([sparse.eye_array(len(self.field.mesh.nodes))] * self.field.block_count)
        return sparse.csr_array(sparse.block_diag([summed] * self._count))

    def _prior(self, values: Mapping[str, float], factorizer: Factorizer) -> Block:
        blocks, count, r = self.field.blocks(values, factorizer), self._count, values["correlation"]
        one = (
            blocks[0].precision
            if len(blocks) == 1
            else sparse.block_diag([block.precision for block in blocks])
        )
        logdet = count * sum(block.logdet for block in blocks)
        if count == 1:
            return Block(one, logdet)
        middle = np.r_[1, np.full(count - 2, 1 + r * r), 1]
        time = sparse.csr_array(
            sparse.diags_array([-r, middle, -r], offsets=[-1, 0, 1], shape=(count, count)) / (1 - r * r)
        )
        time.eliminate_zeros()
        return Block(
            sparse.kron(time, one, format="csc"), logdet - one.shape[0] * (count - 1) * np.log1p(-r * r)
        )


def _independent(size: int, sd: float) -> Block:
    return Block(sparse.eye_array(size, format="csc") / sd**2, -2 * size * np.log(sd))
