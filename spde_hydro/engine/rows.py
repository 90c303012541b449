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
    """The predictor of these rows. With no argument given, it is the conditional's very own."""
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
    """The model's offset, if that is one number and no component is left out; else 0, with a warning."""
    if not model_offset.any():
        return 0
    has_all_components = isinstance(rows, list | tuple) and all(entry is not None for entry in rows)
    if np.ptp(model_offset) == 0 and has_all_components:
        return float(model_offset.flat[0])
    warn("the model's offset is left out: give `offset=` for these rows, or `offset=0` if that is meant")
    return 0


def link_for(family: Family, response: bool | str, rows: Rows) -> Link:
    """The link whose inverse gives what `response` asks for: the identity, if that is the predictor."""
    if isinstance(response, str) and not isinstance(family, ByRows):
        raise InputError(f"response must be True or False, not {response!r}")
    if not response:
        return "identity"
    return family._link_of(response if isinstance(response, str) else True, are_model_rows=rows is None)
