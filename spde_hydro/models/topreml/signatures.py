"""Transforms after which a signature averages over area, as runoff does."""

from dataclasses import replace

import numpy as np

from spde_hydro.arrays import Floats
from spde_hydro.errors import InputError
from spde_hydro.models.estimate import Predictive
from spde_hydro.models.linear.panel import Panel

SIGNATURES = ("runoff", "frequency", "recession")


def transformed(panel: Panel, signature: str) -> Panel:
    """Turn a runoff frequency λ into log(1 - λ), and a recession constant k into the response time 1/k.

    The known variances are multiplied by the square of the transform's slope. Runoff stays as it is.
    """
    values = panel.values
    slopes: Floats | float = 1.0
    if signature == "frequency":
        if np.nanmin(values) < 0 or np.nanmax(values) >= 1:
            raise InputError("a runoff frequency must be at least 0 and below 1")
        values = np.log1p(-values)
        slopes = np.exp(-values.clip(-50, 0))
    elif signature == "recession":
        if np.nanmin(values) <= 0:
            raise InputError("a recession constant must be above 0")
        values = 1 / values
        slopes = values**2
    return replace(panel, values=values, variances=np.nan_to_num(panel.variances * slopes**2))


def transformed_back(prediction: Predictive, signature: str) -> Predictive:
    """Turn the prediction of a transformed signature into one of the signature itself.

    As in the paper, the mean itself is transformed back. The sds follow by the slope there.
    """
    if signature == "runoff":
        return prediction
    mean = _inverse(prediction.mean, signature)
    slope = 1 - mean if signature == "frequency" else mean**2
    # Both transforms are decreasing functions, so the ends of the interval change places.
    return prediction._replace(
        mean=mean,
        sd=slope * prediction.sd,
        lower=_inverse(prediction.upper, signature),
        upper=_inverse(prediction.lower, signature),
        field_sd=slope * prediction.field_sd,
    )


def _inverse(values: Floats, signature: str) -> Floats:
    """Undo the transform: turn log(1 - λ) into the frequency λ, or 1/k into the recession constant k.

    A value outside the transform's range is first clipped to that range.
    """
    if signature == "frequency":
        return -np.expm1(values.clip(None, 0))
    with np.errstate(divide="ignore"):
        return 1 / values.clip(0)
