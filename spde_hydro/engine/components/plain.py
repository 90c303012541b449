"""Effects that are independent of each other: coefficients, and an effect for each group."""

from collections.abc import Mapping, Sequence
from dataclasses import KW_ONLY, dataclass
from typing import cast

import numpy as np
from numpy.typing import ArrayLike
from scipy import sparse

from spde_hydro.arrays import Bools, Floats
from spde_hydro.engine.components.base import Effects
from spde_hydro.engine.components.blocks import independent
from spde_hydro.engine.components.coding import Column, NamedColumns, columns_of, design_matrix
from spde_hydro.engine.components.levels import EffectLevels
from spde_hydro.engine.inputs import MatrixLike, finite_matrix
from spde_hydro.errors import InputError, check_number, listed
from spde_hydro.fields.matern import MarkovBlock
from spde_hydro.fields.unknowns import Setting, Unknown, checked
from spde_hydro.given import normalised
from spde_hydro.lazy import cached_property
from spde_hydro.linalg.backends import Factorizer

_PerCoefficient = float | Sequence[float | None] | np.ndarray | Mapping[str, float | None] | None
"""One number for all the coefficients, a list with one for each, or a dict by name."""


@dataclass(frozen=True, eq=False, repr=False)
class FixedEffects(Effects):
    """Coefficients of covariates.

    Args:
        design: A matrix of shape (rows, coefficients), or a dict or data frame of named columns, in which a
            single value stands for all rows. No intercept is added. A column of text or of categories gets a
            coefficient for each level, such as `rock[shale]`; beside an intercept, for each but the first.
        sd: The standard deviations of the coefficients' normal priors: one number, a list with one for each,
            or a dict by the name of a column or a coefficient. None, or a name that is left out, is a flat
            prior.
        names: The names of a matrix's columns, for the summary.
        mean: The means of those priors, given in the same ways as `sd`; by default 0.

    Example:
        `FixedEffects({"intercept": 1, "height": height, "rock": rock}, sd={"rock": 2.0})`
    """

    design: MatrixLike | NamedColumns
    _: KW_ONLY
    sd: _PerCoefficient = None
    names: Sequence[str] | None = None
    mean: _PerCoefficient = None

    _kind = "fixed"

    def __post_init__(self) -> None:
        """Refuse prior sds and means that are invalid, or that cannot be combined with constraints."""
        super().__post_init__()
        if not (self._sds > 0).all():
            raise InputError(f"sd must be a positive number, not {self.sd}")
        if not np.isfinite(self._prior_means).all():
            raise InputError(f"mean must be finite, not {self.mean}")
        if (self._prior_means[self._is_flat] != 0).any():
            raise InputError("a coefficient with a flat prior has no mean: give it an sd too")
        are_priors_mixed = self._is_flat.any() and not self._is_flat.all()
        if self.constraints is not None and (self._prior_means.any() or are_priors_mixed):
            raise InputError(
                "with constraints, the priors must have the mean 0, and be all flat or all normal"
            )

    @cached_property
    def _columns(self) -> list[Column]:
        if isinstance(self.design, Mapping):
            return columns_of(self.design)
        names = range(self._model_rows.shape[1]) if self.names is None else self.names
        return [Column(str(name)) for name in names]

    @cached_property
    def _model_rows(self) -> sparse.csr_array:
        if isinstance(self.design, Mapping):
            return design_matrix(self._columns, self.design)
        column_count = None if self.names is None else len(self.names)
        return finite_matrix(self.design, "the design", column_count)

    def _rows(self, given: MatrixLike | NamedColumns) -> sparse.csr_array:
        """The design matrix of new rows. Their columns are matched by name, if both sides have names."""
        given = normalised(given)
        if not isinstance(given, Mapping):
            return finite_matrix(given, "the design", self._model_rows.shape[1])
        if isinstance(self.design, Mapping) or self.names is not None:
            return design_matrix(self._columns, given)
        # The model's columns have no names, so these are taken in their order.
        in_order = design_matrix([Column(str(name)) for name in given], given)
        return finite_matrix(in_order, "the design", self._model_rows.shape[1])

    def _is_one_row_for_all(self, given: MatrixLike | NamedColumns | None) -> bool:
        design = self.design if given is None else given
        return isinstance(design, Mapping) and all(np.ndim(column) == 0 for column in design.values())

    @property
    def _coefficient_names(self) -> list[str]:
        return [name for column in self._columns for name in column.coefficients]

    @cached_property
    def _sds(self) -> Floats:
        """Each coefficient's prior sd, which is infinite where the prior is flat."""
        return self._for_each_coefficient(self.sd, "sd", default=np.inf)

    @property
    def _is_flat(self) -> Bools:
        return np.isinf(self._sds)

    @cached_property
    def _prior_means(self) -> Floats:
        return self._for_each_coefficient(self.mean, "mean", default=0.0)

    def _for_each_coefficient(self, given: _PerCoefficient, what: str, default: float) -> Floats:
        """Expand a number, a list or a dict by name into an array with a value for each coefficient.

        A coefficient that is given no value gets the `default`. `what` names the argument in messages.
        """
        names = self._coefficient_names
        if isinstance(given, Mapping):
            values = self._look_up_coefficients(given, what)
        elif isinstance(given, list | tuple | np.ndarray):
            values = list(given)
        else:
            values = [cast(float | None, given)] * len(names)
        if len(values) != len(names):
            raise InputError(f"{what} must be one number, or one for each of {listed(names, 20)}")
        check_number(**{f"{what} of {name}": value for name, value in zip(names, values, strict=True)})
        return np.array([default if value is None else value for value in values], dtype=float)

    def _look_up_coefficients(self, given: Mapping[str, float | None], what: str) -> list[float | None]:
        """Look up each coefficient in a dict, by its own name or else by its column's name.

        A coefficient that has neither gets None. An unknown key is refused, and `what` names the dict in that
        message.
        """
        names = self._coefficient_names
        by_name = {str(name): value for name, value in given.items()}
        unknown = set(by_name) - set(names) - {column.name for column in self._columns}
        if unknown:
            raise InputError(f"{what} names {listed(sorted(unknown))}, but there are {listed(names, 20)}")
        values = []
        for column in self._columns:
            of_column = by_name.get(column.name)
            values += [by_name.get(name, of_column) for name in column.coefficients]
        return values

    @property
    def _is_normalised(self) -> bool:
        return self.constraints is None or bool(self._is_flat.all())

    def _prior(self, values: Mapping[str, float], factorizer: Factorizer) -> MarkovBlock:
        """Independent priors of the coefficients, normal or flat. They depend on no parameter's value.

        A flat prior has the precision 0, and adds log 2π to the log-determinant so that its density is 1.
        """
        is_flat = self._is_flat
        precision = sparse.csc_array(sparse.diags_array(self._sds**-2.0))
        logdet = is_flat.sum() * np.log(2 * np.pi) - 2 * np.log(self._sds[~is_flat]).sum()
        return MarkovBlock(precision, logdet, pin=1.0 if is_flat.any() else 0.0)


@dataclass(frozen=True, eq=False, repr=False)
class IID(Effects):
    """An independent normal effect for each group.

    Args:
        groups: Each row's group, or a projector with a column for each. Whole numbers that start below 100
            are positions, counted from 0. Other labels have their effects in sorted order.
        sigma: The effects' sd. By default it is estimated, with a prior scaled by the data.
        levels: All the groups, in order, if some are only to be predicted.
    """

    groups: MatrixLike
    _: KW_ONLY
    sigma: Setting | None = None
    levels: ArrayLike | None = None

    _kind = "iid"

    @cached_property
    def _unknowns(self) -> dict[str, Unknown]:
        return checked({"sigma": Unknown(self.sigma, is_sd=True)})

    @cached_property
    def _levels(self) -> EffectLevels:
        if np.ndim(self.groups) == 2:
            return EffectLevels(np.arange(np.shape(self.groups)[1]), what="the group", option="levels")
        return EffectLevels.of(self.groups, what="the group", option="levels", all_levels=self.levels)

    @cached_property
    def _model_rows(self) -> sparse.csr_array:
        return self._rows(self.groups)

    def _rows(self, given: MatrixLike) -> sparse.csr_array:
        if np.ndim(given) == 2:
            return finite_matrix(given, "the groups' projector", len(self._levels))
        return self._levels.projector(given)

    @property
    def _unused_count(self) -> int:
        if np.ndim(self.groups) == 2 or self.levels is not None:
            return 0
        return self._levels.unused_count(self.groups)

    def _prior(self, values: Mapping[str, float], factorizer: Factorizer) -> MarkovBlock:
        return independent(len(self._levels), values["sigma"])
