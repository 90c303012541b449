"""An SPDE fit's parameters as users see them: for the whole region, and for each tile."""

from collections.abc import Collection, Sequence

import numpy as np
import pandas as pd

from spde_hydro.arrays import Floats
from spde_hydro.inference.log_posterior import Values
from spde_hydro.models.spde.prior.prior import RunoffPrior
from spde_hydro.models.spde.prior.term import Quantity
from spde_hydro.models.spde.solvers.posterior import Design
from spde_hydro.models.spde.state import SpdeState
from spde_hydro.models.summary import Parameter

_UNSETTLED = "the Hessian is not positive definite here, so this is no clear peak and the interval is rough"
_STRENGTHS = ((150, "overwhelmingly"), (20, "strongly"), (3, "moderately"), (1, "slightly"))
"""The least odds for each word, on the scale of Kass and Raftery (1995)."""


def _displayed_value(parameter: Quantity, point: Values) -> float:
    """The parameter's value in the unit that users see."""
    value = point[parameter.name]
    if value == 0:  # the model without gauge effects shows `gauge_sd` at its lower bound
        value = parameter.lower
    return value / parameter.factor


def climate_share(design: Design) -> float:
    """The share of the variance in space that is the same in all years, with the nuggets."""

    def variances(name: str) -> Floats:
        sds = np.array([point.get(f"{name}_sd", 0) for point in design.points])
        nuggets = np.array([point.get(f"{name}_nugget", 0) for point in design.points])
        return sds**2 + nuggets**2

    climate = variances("climate")
    return float(design.weights @ (climate / (climate + variances("year"))))


def land_rows(state: SpdeState, prior: RunoffPrior, fixed: Collection[str], unit: str) -> list[Parameter]:
    """The rows of `fit.parameters()` for one group of gauges (a "land"), at the hyperparameters' mode.

    `fixed` names the parameters that the user held, and `unit` is the values' unit. Sds hold for runoff near
    the gauges' mean, where the transform's slope is one.
    """
    mode = state.design.points[0]
    intervals = dict(zip(state.names, zip(state.lower, state.upper, strict=True), strict=True))
    rows = []
    for parameter in prior.parameters:
        name = parameter.name
        if name not in mode:
            continue
        value = _displayed_value(parameter, mode)
        lower, upper = np.array(intervals.get(name, [np.nan, np.nan])) / parameter.factor
        notes = []
        if parameter.lower < parameter.upper and name not in fixed:
            for side, bound in (("lower", parameter.lower), ("upper", parameter.upper)):
                if abs(value * parameter.factor / bound - 1) < 1e-3:
                    notes.append(f"at its {side} bound")
        if name in state.unsettled:
            notes.append(_UNSETTLED)
        shown_unit = unit if parameter.unit is None else parameter.unit
        rows.append(Parameter(name, value, shown_unit, parameter.meaning, lower, upper, "; ".join(notes)))
    if "climate_sd" in mode and "year_sd" in mode:
        meaning = "Share of the variation in space that all years have"
        rows.append(Parameter("climate_share", climate_share(state.design), "", meaning))
    return rows


def pooled(lands: Sequence[list[Parameter]], sizes: Sequence[int]) -> list[Parameter]:
    """Merge the parameters of several groups of gauges ("lands"), which have `sizes` gauges each.

    Each value is the mean weighted by those sizes, and its interval spans the intervals of all the groups.
    """
    if len(lands) == 1:
        return lands[0]
    table = pd.concat(pd.DataFrame(rows).assign(gauges=size) for rows, size in zip(lands, sizes, strict=True))
    return [
        Parameter(
            name=str(name),
            value=float(np.average(rows["value"], weights=rows["gauges"])),
            unit=rows["unit"].iloc[0],
            meaning=rows["meaning"].iloc[0],
            lower=rows["lower"].min(),
            upper=rows["upper"].max(),
        )
        for name, rows in table.groupby("name", sort=False)
    ]


def _effect_weight(design: Design) -> float:
    """The posterior weight of the model with gauge effects: that of the points with a positive `gauge_sd`."""
    has_effects = np.array([point.get("gauge_sd", 0) > 0 for point in design.points])
    return float(design.weights @ has_effects)


def tile_columns(design: Design, prior: RunoffPrior) -> dict[str, float]:
    """One tile's entries in tiles.csv: the weight of the model with gauge effects, and the mode's values."""
    mode = design.points[0]
    values = {
        parameter.name: _displayed_value(parameter, mode)
        for parameter in prior.parameters
        if parameter.name in mode
    }
    return {"effect_weight": _effect_weight(design)} | values


def describe_odd_gauges(state: SpdeState) -> str:
    """A clause on whether the data put odd gauges down to their own errors or to their rivers.

    It says how strongly. Unless tiles weigh the two for themselves, it adds the weight that the map gives the
    errors.
    """
    odds = np.exp(min(abs(state.effect_log_odds), 20))
    strength = next(word for least, word in _STRENGTHS if odds >= least)
    favoured = "gauge effects (the gauge is off) over odd rivers (the difference is real)"
    if state.effect_log_odds < 0:
        favoured = "odd rivers (the difference is real) over gauge effects (the gauge is off)"
    sentence = f"the data {strength} favour {favoured}"
    if state.tile_designs:
        return sentence
    return f"{sentence}; the map gives the effects a weight of {_effect_weight(state.design):.0%}"
