"""The prior covariance of runoff, from the parameters that are present.

climate_sd, _range, _nu, _nugget     the field that all years share
year_sd, _range, _nu, _nugget        the field drawn anew each year
coefficient_sd, _range, _nu          the varying coefficient, which all years share
year_intercept_sd                    a year's departure over the whole region
"""

import numpy as np

from spde_hydro.arrays import Floats
from spde_hydro.fields.shifts import Shifts
from spde_hydro.inference.hyper import Values


def field_names(parameters: Values) -> list[str]:
    return [name for name in ("climate", "year", "coefficient") if f"{name}_sd" in parameters]


def has_nugget(parameters: Values) -> bool:
    return "climate_nugget" in parameters or "year_nugget" in parameters


def field_weights(parameters: Values, shifts: Shifts) -> Floats:
    """Shape (fields, 3, shifts): each field's weights, and their derivatives by log range and log ν."""
    return np.array(
        [
            parameters[f"{name}_sd"] ** 2
            * shifts.weights(parameters[f"{name}_range"], parameters[f"{name}_nu"])
            for name in field_names(parameters)
        ]
    )


def assemble(
    parameters: Values, fields: Floats, nugget: Floats | float, multipliers: Floats
) -> tuple[Floats, Floats]:
    """The lasting and the yearly covariance. `multipliers` are the products of each pair's multipliers."""
    named = dict(zip(field_names(parameters), fields, strict=True))
    lasting = named.get("climate", np.zeros(fields.shape[1:]))
    if "coefficient" in named:
        lasting = lasting + multipliers * named["coefficient"]
    if "climate_nugget" in parameters:
        lasting = lasting + parameters["climate_nugget"] ** 2 * nugget
    yearly = named.get("year", np.zeros(fields.shape[1:])) + parameters.get("year_intercept_sd", 0) ** 2
    if "year_nugget" in parameters:
        yearly += parameters["year_nugget"] ** 2 * nugget
    return lasting, yearly


def slopes(
    parameters: Values,
    weights: Floats,
    grams: Floats,
    nugget: Floats | float,
    multipliers: Floats,
    lasting: Floats,
    yearly: Floats,
) -> dict[str, float]:
    """Derivatives by the parameters' logarithms, from those by the `lasting` and the `yearly` covariance."""
    names = field_names(parameters)
    by_field = {"climate": lasting, "year": yearly}
    stack = np.array([by_field[name] if name in by_field else lasting * multipliers for name in names])
    found = {}
    for name, own, by_shift in zip(names, weights, np.tensordot(stack, grams, ([1, 2], [1, 2])), strict=True):
        sd, found[f"{name}_range"], found[f"{name}_nu"] = own @ by_shift
        found[f"{name}_sd"] = 2 * sd
    for name, slope, term in (
        ("climate_nugget", lasting, nugget),
        ("year_nugget", yearly, nugget),
        ("year_intercept_sd", yearly, 1),
    ):
        if name in parameters:
            found[name] = 2 * parameters[name] ** 2 * (slope * term).sum()
    return found
