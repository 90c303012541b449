"""Point variograms, with h in km."""

from collections.abc import Callable, Mapping
from typing import NamedTuple

import numpy as np

from spde_hydro.arrays import Floats


class Shape(NamedTuple):
    """γ(h) / sill, as a function of h and of the `parameters`."""

    function: Callable[..., Floats]
    parameters: tuple[str, ...]


def _fractal_weibull(h: Floats, range_km: float, exponent: float, shape: float) -> Floats:
    """(h/r)^b (1 - exp(-(h/r)^d)), eq. 14 of Skøien et al. (2006); valid for b + d <= 2."""
    return (h / range_km) ** exponent * -np.expm1(-((h / range_km) ** shape))


def _spherical(h: Floats, range_km: float) -> Floats:
    x = np.minimum(h / range_km, 1)
    return 1.5 * x - 0.5 * x**3


SHAPES = {
    "fractal_weibull": Shape(_fractal_weibull, ("range_km", "exponent", "shape")),
    "exponential": Shape(lambda h, range_km: -np.expm1(-h / range_km), ("range_km",)),
    "gaussian": Shape(lambda h, range_km: -np.expm1(-((h / range_km) ** 2)), ("range_km",)),
    "spherical": Shape(_spherical, ("range_km",)),
    "power": Shape(lambda h, exponent: h**exponent, ("exponent",)),
}


def point_variogram(name: str, values: Mapping[str, float], metres: Floats) -> Floats:
    """Without the nugget."""
    function, parameters = SHAPES[name]
    return values["sill"] * function(metres / 1000, *(values[parameter] for parameter in parameters))
