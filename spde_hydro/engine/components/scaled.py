"""Components that multiply another: by a covariate, or by an estimated factor."""

from collections.abc import Mapping
from dataclasses import KW_ONLY, dataclass, replace
from typing import Any

import numpy as np
from scipy import sparse

from spde_hydro.arrays import Bools, Floats
from spde_hydro.engine.components.base import Component, Effects, effects_of, vector
from spde_hydro.engine.components.levels import labels
from spde_hydro.errors import InputError
from spde_hydro.fields.matern import MarkovBlock
from spde_hydro.fields.priors import Normal
from spde_hydro.fields.unknowns import Setting, Unknown, checked
from spde_hydro.lazy import cached_property
from spde_hydro.linalg.backends import Factorizer


@dataclass(frozen=True, eq=False, repr=False)
class _Scaled(Effects):
    """It has the effects of its `component`, and new rows are given as a pair."""

    component: Effects | Component

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.constraints is not None:
            raise InputError(f"give the constraints to the component inside the {type(self).__name__}")
        object.__setattr__(self, "name", self.name or self._inner.name)

    @cached_property
    def _inner(self) -> Effects:
        return effects_of(self.component)

    def _pair(self, given: Any, second: str) -> tuple[Any, Any]:
        if not isinstance(given, tuple) or len(given) != 2:
            raise InputError(f"rows of a {type(self).__name__} are given as (the component's rows, {second})")
        return given

    def _for_data(self, is_observed: Bools) -> Effects:
        fitted = self._inner._for_data(is_observed)
        return self if fitted is self._inner else replace(self, component=fitted)

    @property
    def _unused_count(self) -> int:
        return self._inner._unused_count

    @property
    def _prior_means(self) -> Floats:
        return self._inner._prior_means

    def _scaled_rows(self, given: Any) -> dict[str, Bools]:
        return self._inner._scaled_rows(None if given is None else given[0])

    def _prior(self, values: Mapping[str, float], factorizer: Factorizer) -> MarkovBlock:
        return self._inner._prior({name: values[name] for name in self._inner._unknowns}, factorizer)

    @cached_property
    def _basis(self) -> sparse.csr_array:
        return self._inner._basis

    @cached_property
    def _all_constraints(self) -> sparse.csr_array:
        return self._inner._all_constraints

    @property
    def _coefficients(self) -> list[str]:
        return self._inner._coefficients

    @property
    def _is_normalised(self) -> bool:
        return self._inner._is_normalised


@dataclass(frozen=True, eq=False, repr=False)
class VaryingSlope(_Scaled):
    """A covariate times another component: a slope that varies in space, in time or by group.

    Put the covariate in the `FixedEffects` too, for the mean slope. A covariate of ones and zeros keeps the
    component to some rows. New rows are given as `(the component's rows, covariate)`.

    Args:
        component: The slope's departure from its mean, such as a `Field`.
        covariate: A number for each row. Its zero is where the slope has no effect, so centre it.
    """

    covariate: Any

    _kind = "slope"

    @cached_property
    def _unknowns(self) -> dict[str, Unknown]:
        own = vector(self.covariate, "the covariate")
        size = np.sqrt((own**2).sum() / np.count_nonzero(own)) if own.any() else 1.0
        return {name: unknown.per(size) for name, unknown in self._inner._unknowns.items()}

    @cached_property
    def _own_rows(self) -> sparse.csr_array:
        return self._times(self._inner._own_rows, self.covariate)

    def _rows(self, given: Any) -> sparse.csr_array:
        rows, covariate = self._pair(given, "covariate")
        return self._times(self._inner._rows(rows), covariate)

    @staticmethod
    def _times(rows: sparse.csr_array, covariate: Any) -> sparse.csr_array:
        return sparse.diags_array(vector(covariate, "the covariate", rows.shape[0]), format="csr") @ rows


@dataclass(frozen=True, eq=False, repr=False)
class Shared(_Scaled):
    """One component in several predictors: as it is in the first, and times a factor in each other.

    New rows are given as `(the component's rows, predictors)`.

    Args:
        component: On the rows of all the predictors.
        predictors: For each row, 0 (or False) for the first predictor, 1 for the second, and so on.
        factor: A number or a prior, for each of the parameters `factor`, `factor2` and so on. The default
            suits predictors of like size: widen it where their units differ.
    """

    predictors: Any
    _: KW_ONLY
    factor: Setting = Normal(1, 1)  # noqa: RUF009 - frozen

    _kind = "shared"

    def _numbers(self, given: Any, rows: int, most: float = np.inf) -> np.ndarray:
        found = labels(given, "predictors")
        if found.dtype.kind != "i" or len(found) != rows or not ((found >= 0) & (found <= most)).all():
            raise InputError(f"predictors must number each of the {rows} rows' predictor, from 0")
        return found

    @cached_property
    def _factors(self) -> list[str]:
        own = self._numbers(self.predictors, self._own_rows.shape[0])
        if len(np.unique(own)) != own.max() + 1:
            raise InputError(f"predictors must use each number from 0 to {own.max()}")
        return [f"factor{k + 1}" if k else "factor" for k in range(own.max())]

    @cached_property
    def _unknowns(self) -> dict[str, Unknown]:
        return self._inner._unknowns | checked(dict.fromkeys(self._factors, Unknown(self.factor, -np.inf)))

    @property
    def _own_rows(self) -> sparse.csr_array:
        return self._inner._own_rows

    def _rows(self, given: Any) -> sparse.csr_array:
        rows = self._inner._rows(self._pair(given, "predictors")[0])
        self._numbers(given[1], rows.shape[0], len(self._factors))
        return rows

    def _scaled_rows(self, given: Any) -> dict[str, Bools]:
        if self._inner._scaled_rows(None):
            raise InputError("a Shared component cannot be shared again: number all its predictors in one")
        own = labels(self.predictors if given is None else given[1], "predictors")
        return {name: own == k + 1 for k, name in enumerate(self._factors)}
