"""Effects that are independent of each other: coefficients, and an effect for each group."""

from collections.abc import Mapping, Sequence
from dataclasses import KW_ONLY, dataclass
from typing import Any

import numpy as np
from scipy import sparse

from spde_hydro.arrays import Floats
from spde_hydro.engine.components.base import Effects, independent, matrix
from spde_hydro.engine.components.coding import Column, columns_of, design_matrix
from spde_hydro.engine.components.levels import EffectLevels
from spde_hydro.errors import InputError, check_number, listed
from spde_hydro.fields.matern import MarkovBlock
from spde_hydro.fields.unknowns import Setting, Unknown, checked
from spde_hydro.given import normalised
from spde_hydro.lazy import cached_property
from spde_hydro.linalg.backends import Factorizer


@dataclass(frozen=True, eq=False, repr=False)
class FixedEffects(Effects):
    """Coefficients of covariates.

    Args:
        design: A matrix of shape (rows, coefficients), or a dict or data frame of named columns, in which a
            single value stands for all rows. No intercept is added. A column of text or of categories gets a
            coefficient for each level, such as `rock[shale]`; beside an intercept, for each but the first.
        sd: Of the coefficients' normal priors: one number, a list with one for each, or a dict by the name of
            a column or a coefficient. None, or a name that is left out, is a flat prior.
        names: Of a matrix's columns, for the summary.
        mean: Of those priors, given in the same ways; by default 0.

    Example:
        `FixedEffects({"intercept": 1, "height": height, "rock": rock}, sd={"rock": 2.0})`
    """

    design: Any
    _: KW_ONLY
    sd: Any = None
    names: Sequence[str] | None = None
    mean: Any = None

    _kind = "fixed"

    def __post_init__(self) -> None:
        super().__post_init__()
        if not (self._sds > 0).all():
            raise InputError(f"sd must be a positive number, not {self.sd}")
        if not np.isfinite(self._prior_means).all():
            raise InputError(f"mean must be finite, not {self.mean}")
        if (self._prior_means[np.isinf(self._sds)] != 0).any():
            raise InputError("a coefficient with a flat prior has no mean: give it an sd too")
        if self.constraints is not None and (self._prior_means.any() or len(set(np.isinf(self._sds))) > 1):
            raise InputError(
                "with constraints, the priors must have the mean 0, and be all flat or all normal"
            )

    @cached_property
    def _columns(self) -> list[Column]:
        if isinstance(self.design, Mapping):
            return columns_of(self.design)
        names = range(self._own_rows.shape[1]) if self.names is None else self.names
        return [Column(str(name)) for name in names]

    @cached_property
    def _own_rows(self) -> sparse.csr_array:
        if isinstance(self.design, Mapping):
            return design_matrix(self._columns, self.design)
        return matrix(self.design, "the design", None if self.names is None else len(self.names))

    def _rows(self, given: Any) -> sparse.csr_array:
        given = normalised(given)
        if not isinstance(given, Mapping):
            return matrix(given, "the design", self._own_rows.shape[1])
        if isinstance(self.design, Mapping) or self.names is not None:
            return design_matrix(self._columns, given)
        in_order = design_matrix([Column(str(name)) for name in given], given)
        return matrix(in_order, "the design", self._own_rows.shape[1])

    @property
    def _coefficients(self) -> list[str]:
        return [name for column in self._columns for name in column.coefficients]

    @cached_property
    def _sds(self) -> Floats:
        """Infinite where the prior is flat."""
        return self._for_each(self.sd, "sd", np.inf)

    @cached_property
    def _prior_means(self) -> Floats:
        return self._for_each(self.mean, "mean", 0.0)

    def _for_each(self, given: Any, what: str, default: float) -> Floats:
        """A number for each coefficient."""
        names = self._coefficients
        if isinstance(given, Mapping):
            by_name = {str(name): value for name, value in given.items()}
            unknown = set(by_name) - set(names) - {column.name for column in self._columns}
            if unknown:
                raise InputError(f"{what} names {listed(sorted(unknown))}, but there are {listed(names, 20)}")
            given = [
                by_name.get(name, by_name.get(column.name))
                for column in self._columns
                for name in column.coefficients
            ]
        elif np.ndim(given) == 0:
            given = [given] * len(names)
        if len(given) != len(names):
            raise InputError(f"{what} must be one number, or one for each of {listed(names, 20)}")
        check_number(**{f"{what} of {name}": value for name, value in zip(names, given, strict=True)})
        return np.array([default if value is None else value for value in given], dtype=float)

    @property
    def _is_normalised(self) -> bool:
        return self.constraints is None or bool(np.isinf(self._sds).all())

    def _prior(self, values: Mapping[str, float], factorizer: Factorizer) -> MarkovBlock:
        is_flat = np.isinf(self._sds)
        logdet = is_flat.sum() * np.log(2 * np.pi) - 2 * np.log(self._sds[~is_flat]).sum()
        return MarkovBlock(
            sparse.csc_array(sparse.diags_array(self._sds**-2.0)), logdet, float(is_flat.any())
        )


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
    def _levels(self) -> EffectLevels:
        if np.ndim(self.groups) == 2:
            return EffectLevels(np.arange(np.shape(self.groups)[1]), "the group", "levels")
        return EffectLevels.of(self.groups, "the group", "levels", self.levels)

    @cached_property
    def _own_rows(self) -> sparse.csr_array:
        return self._rows(self.groups)

    def _rows(self, given: Any) -> sparse.csr_array:
        if np.ndim(given) == 2:
            return matrix(given, "the groups' projector", len(self._levels))
        return self._levels.projector(given)

    @property
    def _unused_count(self) -> int:
        if np.ndim(self.groups) == 2 or self.levels is not None:
            return 0
        return self._levels.unused_count(self.groups)

    def _prior(self, values: Mapping[str, float], factorizer: Factorizer) -> MarkovBlock:
        return independent(len(self._levels), values["sigma"])
