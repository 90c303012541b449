"""The power transform, and moments brought back through it."""

from dataclasses import dataclass

import numpy as np
from scipy.special import gammaincinv

from spde_hydro.arrays import Floats
from spde_hydro.inference.marginals import Marginals
from spde_hydro.models.estimate import Estimate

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
        if self.power is None:
            return y
        return self.centre * (1 + (1 + _SHIFT) * (self._ratio(y) ** self.power - 1) / self.power)

    def slope(self, y: Floats) -> Floats:
        return np.ones(np.shape(y)) if self.power is None else self._ratio(y) ** (self.power - 1)

    def inverse(self, z: Floats) -> Floats:
        """Clipped at zero."""
        if self.power is None:
            return z
        base = np.maximum(1 + self.power * (z / self.centre - 1) / (1 + _SHIFT), 0)
        return self.centre * np.maximum((1 + _SHIFT) * base ** (1 / self.power) - _SHIFT, 0)

    def marginals(self, latent: Marginals) -> Marginals:
        """Means and sds by Gauss-Hermite quadrature; quantiles carry over."""
        if self.power is None:
            return latent
        median = self.inverse(latent.mean)
        first, second = np.zeros((2, *median.shape))
        for node, weight in zip(_NODES, _WEIGHTS, strict=True):
            if weight > 1e-8:
                departure = self.inverse(latent.mean + node * latent.sd) - median
                first += weight * departure
                second += weight * departure**2
        mean, sd = np.maximum(median + first, 0), np.sqrt(np.maximum(second - first**2, 0))
        return Marginals(mean, sd, self.inverse(latent.lower), np.maximum(self.inverse(latent.upper), mean))

    def estimate(self, latent: Estimate) -> Estimate:
        """The mean over the period is that of the back-transformed years.

        The years are taken to be equally correlated, as much as gives the latent mean its variance. The
        period's interval is that of a gamma distribution with the same mean and sd.
        """
        if self.power is None:
            return latent
        annual = self.marginals(latent.annual)
        count = annual.mean.shape[1]
        if count == 1:
            return Estimate(annual, Marginals(*(values[:, 0] for values in annual)))

        def sums(sd: Floats) -> tuple[Floats, Floats]:
            own = (sd**2).sum(axis=1)
            return own, sd.sum(axis=1) ** 2 - own

        own, cross = sums(latent.annual.sd)
        correlation = (((count * latent.period.sd) ** 2 - own) / np.maximum(cross, 1e-300)).clip(0, 1)
        own, cross = sums(annual.sd)
        mean, sd = annual.mean.mean(axis=1), np.sqrt(own + correlation * cross) / count
        shape = (np.maximum(mean, 1e-100) / np.maximum(sd, 1e-100)).clip(1e-3, 1e6) ** 2
        lower, upper = (mean * gammaincinv(shape, level) / shape for level in (0.025, 0.975))
        return Estimate(annual, Marginals(mean, sd, lower, np.maximum(upper, mean)))

    def _ratio(self, y: Floats) -> Floats:
        return (np.maximum(y, 0) / self.centre + _SHIFT) / (1 + _SHIFT)
