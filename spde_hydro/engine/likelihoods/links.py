"""Between the predictor and the response."""

import numpy as np
from numpy.typing import NDArray
from scipy.special import expit, logit

from spde_hydro.arrays import Floats

LINKS = ("identity", "log", "logit")

Link = str | NDArray[np.str_]
"""One of the `LINKS`, or an array with one for each row."""


def to_response(link: Link, eta: Floats) -> Floats:
    """Apply the inverse of the link to the predictor η."""
    with np.errstate(over="ignore"):
        if not isinstance(link, str):
            return np.select([link == "log", link == "logit"], [np.exp(eta), expit(eta)], eta)
        if link == "log":
            return np.exp(eta)
        if link == "logit":
            return expit(eta)
        return eta


def to_predictor(link: Link, response: Floats) -> Floats:
    """Apply the link to the response. Beyond the response's range, the predictor is infinite."""
    with np.errstate(divide="ignore"):
        logs = np.log(response.clip(0))
        log_odds = logit(response.clip(0, 1))
    return np.select([np.asarray(link == "log"), np.asarray(link == "logit")], [logs, log_odds], response)
