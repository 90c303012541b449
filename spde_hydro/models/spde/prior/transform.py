"""The power transform, and moments brought back through it."""

from dataclasses import dataclass

import numpy as np

from spde_hydro.arrays import Floats

_SHIFT = 0.02
"""Of the centre: added to every value, so that zeros have a finite Jacobian."""
_NODES, _WEIGHTS = np.polynomial.hermite_e.hermegauss(20)
_WEIGHTS = _WEIGHTS / _WEIGHTS.sum()


@dataclass(frozen=True)
class Power:
    """A shifted Box-Cox transform that keeps `centre` and has slope 1 there, so it keeps the unit too.

    It is for values of zero or more. Without a `power` it is the identity, for any values.
    """

    centre: float
    power: float | None

    def forward(self, y: Floats) -> Floats:
        """z = c (1 + (1 + s) (r^p - 1) / p), for the centre c, the shift s and r = (y / c + s) / (1 + s)."""
        if self.power is None:
            return y
        return self.centre * (1 + (1 + _SHIFT) * (self._ratio(y) ** self.power - 1) / self.power)

    def slope(self, y: Floats) -> Floats:
        """The derivative of `forward`."""
        if self.power is None:
            return np.ones(np.shape(y))
        return self._ratio(y) ** (self.power - 1)

    def inverse(self, z: Floats) -> Floats:
        """The values that `forward` turns into z. A z below `forward(0)` gives zero."""
        if self.power is None:
            return z
        base = np.maximum(1 + self.power * (z / self.centre - 1) / (1 + _SHIFT), 0)
        return self.centre * np.maximum((1 + _SHIFT) * base ** (1 / self.power) - _SHIFT, 0)

    def moments(self, mean: Floats, variance: Floats) -> tuple[Floats, Floats]:
        """The mean and the sd of `inverse(Z)` for a normal Z, by Gauss-Hermite quadrature."""
        sd = np.sqrt(variance)
        if self.power is None:
            return mean, sd
        median = self.inverse(mean)
        mean_departure = np.zeros(median.shape)
        mean_square = np.zeros(median.shape)
        for node, weight in zip(_NODES, _WEIGHTS, strict=True):
            if weight > 1e-8:
                departure = self.inverse(mean + node * sd) - median
                mean_departure += weight * departure
                mean_square += weight * departure**2
        back_mean = np.maximum(median + mean_departure, 0)
        back_sd = np.sqrt(np.maximum(mean_square - mean_departure**2, 0))
        return back_mean, back_sd

    def _ratio(self, y: Floats) -> Floats:
        return (np.maximum(y, 0) / self.centre + _SHIFT) / (1 + _SHIFT)
