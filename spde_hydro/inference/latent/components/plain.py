"""Effects that are independent of each other: coefficients, and an effect for each group."""

from collections.abc import Mapping, Sequence
from dataclasses import KW_ONLY, dataclass
from typing import Any

import numpy as np
from scipy import sparse

from spde_hydro.errors import InputError, check_positive, listed, warn
from spde_hydro.fields.matern import Block
from spde_hydro.fields.unknowns import Setting, Unknown, checked
from spde_hydro.inference.latent.components.base import Effects, independent, matrix, numbers
from spde_hydro.inference.latent.components.levels import Levels
from spde_hydro.lazy import cached_property
from spde_hydro.linalg.backends import Factorizer


def is_table(given: Any) -> bool:
    return not sparse.issparse(given) and (isinstance(given, Mapping) or hasattr(given, "columns"))


@dataclass(frozen=True, eq=False, repr=False)
class FixedEffects(Effects):
    """Coefficients of covariates.

    Args:
        design: A matrix of shape (rows, coefficients), or a dict or data frame of named columns, in which a
            single number stands for all rows. No intercept is added.
        sd: Of the coefficients' normal prior about 0. By default the prior is flat.
        names: Of a matrix's columns, for the summary.

    Example:
        `FixedEffects({"intercept": 1, "height": height})`
    """

    design: Any
    _: KW_ONLY
    sd: float | None = None
    names: Sequence[str] | None = None

    _kind = "fixed"

    def __post_init__(self) -> None:
        check_positive(sd=self.sd)

    @cached_property
    def _own_rows(self) -> sparse.csr_array:
        return self._of(self.design, None if self.names is None else len(self.names))

    def _rows(self, given: Any) -> sparse.csr_array:
        if is_table(given) and (is_table(self.design) or self.names is not None):
            columns = {str(name): given[name] for name in given}
            if missing := [name for name in self._coefficients if name not in columns]:
                raise InputError(f"the design lacks the columns {listed(missing)}")
            given = {name: columns[name] for name in self._coefficients}
        return self._of(given, self._own_rows.shape[1])

    @staticmethod
    def _of(given: Any, count: int | None) -> sparse.csr_array:
        if is_table(given):
            columns = [numbers(given[name], f"the column {name}") for name in given]
            if factors := [name for name in given if str(getattr(given[name], "dtype", "")) == "category"]:
                warn(f"the categories in {listed(factors)} count as numbers: give each a column of 0 and 1")
            if (
                len({own.shape for own in columns} - {()}) > 1
                or max((own.ndim for own in columns), default=2) > 1
            ):
                raise InputError(
                    f"the design's columns must be equally long, not {listed(c.shape for c in columns)}"
                )
            given = np.column_stack(np.broadcast_arrays(*columns))
        return matrix(given, "the design", count)

    @property
    def _coefficients(self) -> list[str]:
        names = self.design if is_table(self.design) else self.names
        return [str(name) for name in (range(self._own_rows.shape[1]) if names is None else names)]

    @property
    def _is_normalised(self) -> bool:
        return self.constraints is None or self.sd is None

    def _prior(self, values: Mapping[str, float], factorizer: Factorizer) -> Block:
        return independent(self._own_rows.shape[1], self.sd)


@dataclass(frozen=True, eq=False, repr=False)
class IID(Effects):
    """An independent normal effect for each group.

    Args:
        groups: Each row's group, or a projector with a column for each. Whole numbers that start below 100
            are positions, counted from 0. Other labels have their effects in sorted order.
        sigma: The effects' sd. By default it is estimated, with a prior scaled by the data.
        levels: All the groups, in order, if some are only to be predicted.
    """

    groups: Any
    _: KW_ONLY
    sigma: Setting | None = None
    levels: Any = None

    _kind = "iid"

    @cached_property
    def _unknowns(self) -> dict[str, Unknown]:
        return checked({"sigma": Unknown(self.sigma, is_sd=True)})

    @cached_property
    def _levels(self) -> Levels:
        if np.ndim(self.groups) == 2:
            return Levels(np.arange(np.shape(self.groups)[1]), "the group", "levels")
        return Levels.of(self.groups, "the group", "levels", self.levels)

    @cached_property
    def _own_rows(self) -> sparse.csr_array:
        return self._rows(self.groups)

    def _rows(self, given: Any) -> sparse.csr_array:
        if np.ndim(given) == 2:
            return matrix(given, "the groups' projector", len(self._levels))
        return self._levels.projector(given)

    def _prior(self, values: Mapping[str, float], factorizer: Factorizer) -> Block:
        return independent(len(self._levels), values["sigma"])
