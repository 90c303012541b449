"""The rows that a user asks a posterior for, as a predictor and a link."""

from collections.abc import Sequence

import numpy as np
from numpy.typing import ArrayLike

from spde_hydro.arrays import Floats
from spde_hydro.engine.conditional import LatentConditional
from spde_hydro.engine.inputs import MatrixLike
from spde_hydro.engine.likelihoods.base import Family
from spde_hydro.engine.likelihoods.composite import ByRows
from spde_hydro.engine.likelihoods.links import Link
from spde_hydro.engine.predictor import Predictor
from spde_hydro.errors import InputError, warn
from spde_hydro.given import normalised

Rows = Sequence[object] | None
"""New rows, as an entry for each component; or None for the rows that the model was built with."""


def predictor_for(
    conditional: LatentConditional, rows: Rows, offset: ArrayLike | None, mean_of_exp: MatrixLike | None
) -> Predictor:
    """Build the predictor of new `rows`, or of the model's own rows if `rows` is None.

    For the model's own rows, `offset` and the aggregation weights `mean_of_exp` default to the model's. If
    all three are None, the fitted predictor itself is returned, so that results cached for it are used.
    """
    fitted = conditional.predictor
    if rows is not None:
        if offset is None:
            offset = _inherited_offset(fitted.offset, rows)
        return conditional.stack.new_predictor(normalised(rows), offset, mean_of_exp)
    if offset is None and mean_of_exp is None:
        return fitted
    return conditional.stack.model_predictor(
        fitted.offset if offset is None else offset,
        fitted.weights if mean_of_exp is None else mean_of_exp,
        fitted.rows.shape[0],
    )


def _inherited_offset(model_offset: Floats, rows: Sequence[object]) -> float:
    """The offset for new `rows` that were given none.

    It is the model's offset if that is constant and the rows leave no component out. Otherwise it is 0, with
    a warning unless the model's offset is 0 too.
    """
    if not model_offset.any():
        return 0
    has_all_components = isinstance(rows, list | tuple) and all(entry is not None for entry in rows)
    if np.ptp(model_offset) == 0 and has_all_components:
        return float(model_offset.flat[0])
    warn("the model's offset is left out: give `offset=` for these rows, or `offset=0` if that is meant")
    return 0


def link_for(family: Family, response: bool | str, rows: Rows) -> Link:
    """The link whose inverse turns the predictor into what the user asked for.

    `response=False` asks for the predictor itself, and gives the identity. True gives the likelihood's link.
    A string names one kind of data in a `ByRows` likelihood, and gives the link of that kind.
    """
    if isinstance(response, str) and not isinstance(family, ByRows):
        raise InputError(f"response must be True or False, not {response!r}")
    if not response:
        return "identity"
    return family._link_of(response if isinstance(response, str) else True, are_model_rows=rows is None)
