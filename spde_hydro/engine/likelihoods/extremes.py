"""The likelihood of yearly maxima."""

from dataclasses import KW_ONLY, dataclass

import numpy as np
from scipy.special import exprel

from spde_hydro.arrays import Floats
from spde_hydro.engine.likelihoods.base import Derivatives, Family, Parameters, require
from spde_hydro.engine.likelihoods.continuous import usual_sd
from spde_hydro.errors import check_choice
from spde_hydro.fields.priors import Normal, PCSigma
from spde_hydro.fields.unknowns import Setting

_LOWEST = -3.5
"""A Gumbel variate with a probability of 4e-15 below it."""
_NEAREST = 1e-3
"""To an upper end, as a share of its distance from the location."""


@dataclass(frozen=True, eq=False)
class GEV(Family):
    """The generalised extreme value distribution, for floods and other yearly maxima.

    P(Y <= y) = exp(-(1 + shape (y - location) / scale)^(-1/shape)). The response is the location.
    `return_level` of the posterior gives the floods.

    Args:
        scale: In the unit of y. By default it is estimated, with a prior scaled by the data.
        shape: Between -1 and 1; positive for a heavy tail, which is the opposite of SciPy's sign. A `Normal`
            prior is for its atanh.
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
        usual = usual_sd(y) if self.link == "identity" else PCSigma(1, 0.05)
        return {"scale": usual if self.scale is None else self.scale, "shape": self.shape}

    def log_density(self, y: Floats, eta: Floats, parameters: Parameters) -> Derivatives:
        """Near the ends of its range it goes on as a parabola, so that a search may stray beyond them."""
        scale, shape = parameters["scale"], parameters["shape"]
        z = self._standard(y, eta, scale)
        near = z.clip(_LOWEST * exprel(_LOWEST * shape), (_NEAREST - 1) / shape if shape < 0 else np.inf)
        gumbel, t = _gumbel(near, shape), 1 + shape * near
        tail = np.exp(-gumbel)
        first, second = (tail - 1 - shape) / t, (1 + shape) * (shape - tail) / t**2
        value = -(1 + shape) * gumbel - tail + (z - near) * (first + second * (z - near) / 2) - np.log(scale)
        first = first + second * (z - near)
        if self.link == "identity":
            return value, -first / scale, second / scale**2
        ratio = z + 1 / scale
        return value - eta, -1 - first * ratio, (second * ratio + first) * ratio

    def _standard(self, y: Floats, eta: Floats, scale: float) -> Floats:
        return (y - eta if self.link == "identity" else y * np.exp(-eta) - 1) / scale

    def _tails(self, y: Floats, eta: Floats, parameters: Parameters) -> tuple[Floats, Floats]:
        tail = np.exp(-_gumbel(self._standard(y, eta, parameters["scale"]), parameters["shape"]))
        return np.exp(-tail), -np.expm1(-tail)

    def _start(self, y: Floats) -> Floats:
        return y if self.link == "identity" else np.log(y)

    def _return_level(self, years: float, eta: Floats, scale: Floats, shape: Floats) -> Floats:
        gumbel = -np.log(-np.log1p(-1 / years))
        rise = scale * gumbel * exprel(shape * gumbel)
        return eta + rise if self.link == "identity" else np.exp(eta) * (1 + rise)


def _gumbel(z: Floats, shape: float) -> Floats:
    """The Gumbel variate of the same probability; infinite beyond the ends."""
    return np.log1p((shape * z).clip(-1)) / shape if shape else z
