"""The parameters of an SPDE fit, in plain words."""

import numpy as np

from spde_hydro.catchments.gauges import Gauges
from spde_hydro.inference.hyper import HyperPosterior, Values
from spde_hydro.inference.marginals import Marginals
from spde_hydro.models.base import Parameter
from spde_hydro.models.spde.problem import Scales

_FIELDS = {
    "climate": "the long-term pattern",
    "year": "a single year's departures",
    "coefficient": "the varying covariate's effect",
}
_OF_FIELDS = {
    "sd": (None, "How much {} varies from place to place"),
    "range": ("km", "Distance beyond which places are nearly unrelated in {}"),
    "nu": ("", "Smoothness of {}: 0.1 is very rough, 2 is smooth"),
    "nugget": (None, "Purely local variation of {}, over 100 km²"),
}
_MEANINGS = {
    **{
        f"{field}_{name}": (unit, text.format(subject))
        for field, subject in _FIELDS.items()
        for name, (unit, text) in _OF_FIELDS.items()
    },
    "year_intercept_sd": (None, "How much wetter or drier a year is over the whole region"),
    "gauge_sd": (None, "Typical lasting departure of a gauge from the map"),
    "gauge_area_factor": ("", "Factor on that departure in a catchment 2.7 times larger"),
    "gauge_df": ("", "Degrees of freedom of that departure: with few, some gauges are far off"),
    "noise_sd": (None, "A gauge's error in a single year: the constant part"),
    "noise_share": ("", "A gauge's error in a single year: the share of its mean"),
    "noise_factor": ("", "A gauge's error in a single year, in multiples of 2.5% of the value"),
    "power": ("", "Power of the transform: 1 leaves the values as they are, 0.1 is near their logarithm"),
}


def climate_share(point: Values) -> float:
    """σ_c² / (σ_c² + σ_x²), each with its nugget."""
    climate, year = (
        point.get(f"{name}_sd", 0) ** 2 + point.get(f"{name}_nugget", 0) ** 2 for name in ("climate", "year")
    )
    return climate / (climate + year)


def describe(
    gauges: Gauges, scales: Scales, mode: Values, hyper: HyperPosterior, coefficients: Marginals, share: float
) -> list[Parameter]:
    """Sds and slopes hold for runoff near the gauges' mean, where the transform has a slope of one."""
    names = [covariate.name for covariate in gauges.covariates]
    meanings = _MEANINGS | {
        f"covariate_power_{k}": ("", f"Power of the transform of {name}") for k, name in enumerate(names)
    }
    bounds = dict(zip(hyper.names, zip(hyper.lower, hyper.upper, strict=True), strict=True))
    rows = []
    for name, (unit, meaning) in meanings.items():
        if name in mode:
            value, lower, upper = np.array([mode[name], *bounds.get(name, [np.nan] * 2)]) / (
                1000 if unit == "km" else 1
            )
            rows.append(Parameter(name, value, gauges.unit if unit is None else unit, meaning, lower, upper))
    if "climate_sd" in mode and "year_sd" in mode:
        rows.append(
            Parameter("climate_share", share, "", "Share of the variation in space that all years have")
        )

    yearly = np.flatnonzero(scales.anomaly_spreads)
    labels = [(f"slope_{name}", name, f"Change in long-term runoff with {name}") for name in names]
    labels += [
        (f"anomaly_slope_{names[k]}", names[k], f"Change in a year's runoff with its {names[k]}")
        for k in yearly
    ]
    spreads = np.concatenate([scales.covariate_spreads, scales.anomaly_spreads[yearly]])
    slopes = np.array(coefficients)[:, 1:] / spreads
    for (label, name, meaning), (value, _, lower, upper) in zip(labels, slopes.T, strict=True):
        rows.append(Parameter(label, value, f"{gauges.unit} per unit of {name}", meaning, lower, upper))
    return rows
