"""Components that multiply another: by a covariate, or by an estimated factor."""

from collections.abc import Mapping
from dataclasses import KW_ONLY, dataclass, replace

import numpy as np
from numpy.typing import ArrayLike
from scipy import sparse

from spde_hydro.arrays import Bools, Floats, Ints
from spde_hydro.engine.components.base import Component, Effects, effects_of
from spde_hydro.engine.components.levels import labels
from spde_hydro.engine.inputs import finite_vector
from spde_hydro.errors import InputError
from spde_hydro.fields.matern import MarkovBlock
from spde_hydro.fields.priors import Normal
from spde_hydro.fields.unknowns import Setting, Unknown, checked
from spde_hydro.lazy import cached_property
from spde_hydro.linalg.backends import Factorizer

_PairedRows = tuple[object, ArrayLike]
"""New rows: those of the inner component, and a number for each of them."""


@dataclass(frozen=True, eq=False, repr=False)
class _Scaled(Effects):
    """A component that has the effects and the prior of another, and multiplies that one's rows."""

    component: Effects | Component

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.constraints is not None:
            raise InputError(f"give the constraints to the component inside the {type(self).__name__}")
        object.__setattr__(self, "name", self.name or self._inner.name)

    @cached_property
    def _inner(self) -> Effects:
        return effects_of(self.component)

    def _checked_pair(self, given: _PairedRows, second_name: str) -> _PairedRows:
        """Return new rows if they are a pair, and else refuse them. `second_name` is for the message."""
        if not isinstance(given, tuple) or len(given) != 2:
            raise InputError(
                f"rows of a {type(self).__name__} are given as (the component's rows, {second_name})"
            )
        return given

    def _adapt_to_data(self, is_observed: Bools) -> Effects:
        fitted = self._inner._adapt_to_data(is_observed)
        return self if fitted is self._inner else replace(self, component=fitted)

    @property
    def _unused_count(self) -> int:
        return self._inner._unused_count

    @property
    def _prior_means(self) -> Floats:
        return self._inner._prior_means

    def _scaled_rows(self, given: _PairedRows | None) -> dict[str, Bools]:
        if given is None:
            return self._inner._scaled_rows(None)
        inner_rows, _ = given
        return self._inner._scaled_rows(inner_rows)

    def _prior(self, values: Mapping[str, float], factorizer: Factorizer) -> MarkovBlock:
        return self._inner._prior({name: values[name] for name in self._inner._unknowns}, factorizer)

    @cached_property
    def _basis(self) -> sparse.csr_array:
        return self._inner._basis

    @cached_property
    def _all_constraints(self) -> sparse.csr_array:
        return self._inner._all_constraints

    @property
    def _coefficient_names(self) -> list[str]:
        return self._inner._coefficient_names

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

    covariate: ArrayLike

    _kind = "slope"

    @cached_property
    def _unknowns(self) -> dict[str, Unknown]:
        """The inner component's parameters, with the scale of each sd adapted to the covariate.

        An sd's start and default prior are divided by the root mean square of the covariate's nonzero values,
        since the effects are multiplied by the covariate.
        """
        covariate = finite_vector(self.covariate, "the covariate")
        size = 1.0
        if covariate.any():
            size = np.sqrt((covariate**2).sum() / np.count_nonzero(covariate))
        return {name: unknown.per(size) for name, unknown in self._inner._unknowns.items()}

    @cached_property
    def _model_rows(self) -> sparse.csr_array:
        return _times_covariate(self._inner._model_rows, self.covariate)

    def _rows(self, given: _PairedRows) -> sparse.csr_array:
        inner_rows, covariate = self._checked_pair(given, "covariate")
        return _times_covariate(self._inner._rows(inner_rows), covariate)


@dataclass(frozen=True, eq=False, repr=False)
class Shared(_Scaled):
    """One component in several predictors: as it is in the first, and times a factor in each other.

    New rows are given as `(the component's rows, predictors)`.

    Args:
        component: The component that is shared, defined on the rows of all the predictors.
        predictors: For each row, 0 (or False) for the first predictor, 1 for the second, and so on.
        factor: A number or a prior, for each of the parameters `factor`, `factor2` and so on. The default
            suits predictors of like size: widen it where their units differ.
    """

    predictors: ArrayLike
    _: KW_ONLY
    factor: Setting = Normal(1, 1)  # noqa: RUF009 - frozen

    _kind = "shared"

    @cached_property
    def _factor_names(self) -> list[str]:
        """The names `factor`, `factor2` and so on, of the multipliers for the predictors 1, 2 and so on.

        Predictor 0 has no multiplier. The rows' predictor numbers are refused if they skip a number.
        """
        row_count = self._model_rows.shape[0]
        numbers = labels(self.predictors, "predictors")
        _check_predictor_numbers(numbers, row_count)
        last = numbers.max()
        if len(np.unique(numbers)) != last + 1:
            raise InputError(f"predictors must use each number from 0 to {last}")
        return ["factor" if number == 1 else f"factor{number}" for number in range(1, last + 1)]

    @cached_property
    def _unknowns(self) -> dict[str, Unknown]:
        factor = Unknown(self.factor, low=-np.inf)
        return self._inner._unknowns | checked(dict.fromkeys(self._factor_names, factor))

    @property
    def _model_rows(self) -> sparse.csr_array:
        return self._inner._model_rows

    def _rows(self, given: _PairedRows) -> sparse.csr_array:
        inner_rows, predictors = self._checked_pair(given, "predictors")
        rows = self._inner._rows(inner_rows)
        _check_predictor_numbers(labels(predictors, "predictors"), rows.shape[0], len(self._factor_names))
        return rows

    def _scaled_rows(self, given: _PairedRows | None) -> dict[str, Bools]:
        """For each factor's name, a mask of the rows that belong to the predictor which has that factor.

        `given` holds new rows, or is None for the rows that the model was built with.
        """
        if self._inner._scaled_rows(None):
            raise InputError("a Shared component cannot be shared again: number all its predictors in one")
        predictors = self.predictors
        if given is not None:
            _, predictors = given
        numbers = labels(predictors, "predictors")
        return {name: numbers == number for number, name in enumerate(self._factor_names, start=1)}


def _times_covariate(rows: sparse.csr_array, covariate: ArrayLike) -> sparse.csr_array:
    """Multiply each row by its value of the covariate."""
    return sparse.diags_array(finite_vector(covariate, "the covariate", rows.shape[0]), format="csr") @ rows


def _check_predictor_numbers(numbers: Ints, row_count: int, last: float = np.inf) -> None:
    """Refuse anything but a whole number from 0 to `last` for each row."""
    if numbers.dtype.kind != "i" or len(numbers) != row_count or ((numbers < 0) | (numbers > last)).any():
        raise InputError(f"predictors must number each of the {row_count} rows' predictor, from 0")
