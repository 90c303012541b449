"""The likelihood of yearly maxima."""

from dataclasses import KW_ONLY, dataclass

import numpy as np
from scipy.special import exprel

from spde_hydro.arrays import Floats
from spde_hydro.engine.likelihoods.base import (
    Derivatives,
    Family,
    Parameters,
    TailProbabilities,
    require,
)
from spde_hydro.engine.likelihoods.continuous import usual_sd_prior
from spde_hydro.errors import check_choice
from spde_hydro.fields.priors import Normal, PCSigma
from spde_hydro.fields.unknowns import Setting

_LOWEST_GUMBEL = -3.5
"""A Gumbel variate with a probability of 4e-15 below it."""
_NEAREST_TO_END = 1e-3
"""How near to an upper end the true density is used, as a share of that end's distance from the location."""


@dataclass(frozen=True, eq=False)
class GEV(Family):
    """The generalised extreme value distribution, for floods and other yearly maxima.

    P(Y <= y) = exp(-(1 + shape (y - location) / scale)^(-1/shape)). The response is the location.
    `return_level` of the posterior gives the floods.

    Args:
        scale: The distribution's scale, in the unit of y. By default it is estimated, with a prior scaled by
            the data.
        shape: The distribution's shape, between -1 and 1. It is positive for a heavy tail, which is the
            opposite of SciPy's sign. A `Normal` prior is for its atanh.
        link: With `identity`, η is the location. With `log`, the location is exp(η) and `scale` is a share
            of it, so that rivers of any size have one growth curve.
    """

    scale: Setting | None = None
    shape: Setting = Normal(0, 0.4)  # noqa: RUF009 - frozen
    _: KW_ONLY
    link: str = "identity"

    _bounds = {"shape": (-1, 1)}  # noqa: RUF012

    def __post_init__(self) -> None:
        super().__post_init__()
        check_choice("the link", self.link, ("identity", "log"))

    def parameters(self, y: Floats) -> dict[str, Setting]:
        if self.link == "log":
            require(y, y > 0, "values above 0")
        usual = usual_sd_prior(y) if self.link == "identity" else PCSigma(1, 0.05)
        return {"scale": usual if self.scale is None else self.scale, "shape": self.shape}

    def log_density(self, y: Floats, eta: Floats, parameters: Parameters) -> Derivatives:
        """For each row, log p(y | η), and its first and second derivatives by η."""
        scale = parameters["scale"]
        standardised = self._standardised(y, eta, scale)
        value, first, second = _standard_log_density(standardised, parameters["shape"])
        value = value - np.log(scale)
        if self.link == "identity":
            return value, -first / scale, second / scale**2
        # This is y over its scale, and minus the derivative of the standardised value by η.
        ratio = standardised + 1 / scale
        return value - eta, -1 - first * ratio, (second * ratio + first) * ratio

    def _standardised(self, y: Floats, eta: Floats, scale: float) -> Floats:
        """How many scales each y is above its location."""
        if self.link == "identity":
            return (y - eta) / scale
        return (y * np.exp(-eta) - 1) / scale

    def _tails(self, y: Floats, eta: Floats, parameters: Parameters) -> TailProbabilities:
        standardised = self._standardised(y, eta, parameters["scale"])
        rate = np.exp(-_gumbel(standardised, parameters["shape"]))
        return TailProbabilities(np.exp(-rate), -np.expm1(-rate))

    def _start(self, y: Floats) -> Floats:
        return y if self.link == "identity" else np.log(y)

    def _return_level(self, years: float, eta: Floats, scale: Floats, shape: Floats) -> Floats:
        """The quantile 1 - 1 / `years`: the level that is passed once in so many years."""
        gumbel = -np.log(-np.log1p(-1 / years))
        rise = scale * gumbel * exprel(shape * gumbel)
        return eta + rise if self.link == "identity" else np.exp(eta) * (1 + rise)


def _standard_log_density(z: Floats, shape: float) -> Derivatives:
    """The log density -(1 + shape) g - exp(-g) of a standard GEV, and its first two derivatives by z.

    Here g = log(1 + shape z) / shape. In the far lower tail, and from just below an upper end of the support,
    the log density is continued by its second-order Taylor expansion. So it stays finite when an optimiser
    steps outside the support.
    """
    lowest = _LOWEST_GUMBEL * exprel(_LOWEST_GUMBEL * shape)
    highest = (_NEAREST_TO_END - 1) / shape if shape < 0 else np.inf
    inside = z.clip(lowest, highest)
    gumbel = _gumbel(inside, shape)
    rate = np.exp(-gumbel)
    base = 1 + shape * inside
    value = -(1 + shape) * gumbel - rate
    first = (rate - 1 - shape) / base
    second = (1 + shape) * (shape - rate) / base**2

    beyond = z - inside
    return value + beyond * (first + second * beyond / 2), first + second * beyond, second


def _gumbel(z: Floats, shape: float) -> Floats:
    """Turn a standard GEV's z into the Gumbel variate log(1 + shape z) / shape, infinite beyond the ends."""
    if shape == 0:
        return z
    return np.log1p((shape * z).clip(-1)) / shape
