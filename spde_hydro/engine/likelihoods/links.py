"""Between the predictor and the response. A link is a name, or an array with a name for each row."""

from typing import Any

import numpy as np
from scipy.special import expit, logit

from spde_hydro.arrays import Floats

LINKS = ("identity", "log", "logit")


def to_response(link: Any, eta: Floats) -> Floats:
    with np.errstate(over="ignore"):
        if isinstance(link, str):
            return {"identity": np.asarray, "log": np.exp, "logit": expit}[link](eta)
        return np.select([link == "log", link == "logit"], [np.exp(eta), expit(eta)], eta)


def to_predictor(link: Any, response: Floats) -> Floats:
    """Infinite beyond the response's range."""
    with np.errstate(divide="ignore"):
        choices = [np.log(response.clip(0)), logit(response.clip(0, 1))]
    return np.select([np.asarray(link == "log"), np.asarray(link == "logit")], choices, response)
