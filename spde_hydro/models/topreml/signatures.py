"""Transforms after which a signature averages over area, as runoff does."""

import numpy as np

from spde_hydro.arrays import Floats
from spde_hydro.errors import InputError
from spde_hydro.models.estimate import Predictive

SIGNATURES = ("runoff", "frequency", "recession")


def conserved(values: Floats, signature: str) -> Floats:
    """log(1 - λ) of a runoff frequency; the response time 1/k of a recession constant."""
    if signature == "frequency":
        if np.nanmin(values) < 0 or np.nanmax(values) >= 1:
            raise InputError("a runoff frequency must be at least 0 and below 1")
        return np.log1p(-values)
    if signature == "recession":
        if np.nanmin(values) <= 0:
            raise InputError("a recession constant must be above 0")
        return 1 / values
    return values


def restored(found: Predictive, signature: str) -> Predictive:
    """As in the paper, the prediction itself is transformed back; its sd follows by the slope there."""
    if signature == "runoff":
        return found
    with np.errstate(divide="ignore"):
        mean, lower, upper = (
            -np.expm1(z.clip(None, 0)) if signature == "frequency" else 1 / z.clip(0)
            for z in (found.mean, found.upper, found.lower)
        )
    slope = 1 - mean if signature == "frequency" else mean**2
    return Predictive(mean, slope * found.sd, lower, upper, slope * found.field_sd, found.effect)
