"""Point variograms, with h in km."""

from collections.abc import Callable, Mapping
from typing import NamedTuple

import numpy as np

from spde_hydro.arrays import Floats


class Shape(NamedTuple):
    """A family of variograms: γ(h) / sill, as a function of h and of the named `parameters`."""

    function: Callable[..., Floats]
    parameters: tuple[str, ...]


def _fractal_weibull(h: Floats, range_km: float, exponent: float, shape: float) -> Floats:
    """(h/r)^b (1 - exp(-(h/r)^d)), eq. 14 of Skøien et al. (2006); valid for b + d <= 2."""
    return (h / range_km) ** exponent * -np.expm1(-((h / range_km) ** shape))


def _exponential(h: Floats, range_km: float) -> Floats:
    """1 - exp(-h/r)."""
    return -np.expm1(-h / range_km)


def _gaussian(h: Floats, range_km: float) -> Floats:
    """1 - exp(-(h/r)²)."""
    return -np.expm1(-((h / range_km) ** 2))


def _spherical(h: Floats, range_km: float) -> Floats:
    """1.5 x - 0.5 x³, where x = min(h/r, 1)."""
    x = np.minimum(h / range_km, 1)
    return 1.5 * x - 0.5 * x**3


def _power(h: Floats, exponent: float) -> Floats:
    """h^b, which has no sill."""
    return h**exponent


SHAPES = {
    "fractal_weibull": Shape(_fractal_weibull, ("range_km", "exponent", "shape")),
    "exponential": Shape(_exponential, ("range_km",)),
    "gaussian": Shape(_gaussian, ("range_km",)),
    "spherical": Shape(_spherical, ("range_km",)),
    "power": Shape(_power, ("exponent",)),
}


def point_variogram(name: str, values: Mapping[str, float], metres: Floats) -> Floats:
    """The named variogram at these distances, given its parameters' `values`, without the nugget."""
    function, parameters = SHAPES[name]
    return values["sill"] * function(metres / 1000, *(values[parameter] for parameter in parameters))
