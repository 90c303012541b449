"""The Tweedie likelihood: a Poisson number of gamma-distributed amounts."""

from dataclasses import dataclass
from functools import lru_cache

import numpy as np
from scipy.special import gammainc, gammaincc, gammaln, logsumexp

from spde_hydro.arrays import Floats
from spde_hydro.engine.likelihoods.base import Derivatives, Family, Parameters, require
from spde_hydro.fields.priors import LogNormal, Uniform
from spde_hydro.fields.unknowns import Setting

_TERMS = 200


@dataclass(frozen=True, eq=False)
class Tweedie(Family):
    """Amounts that are zero or positive, such as rain or catches, with the mean μ = exp(η).

    Args:
        power: Between 1 and 2.
        dispersion: The variance is dispersion · μ^power. By default it is estimated, with a vague prior
            scaled by the data.
    """

    power: Setting = Uniform(1.01, 1.99)  # noqa: RUF009 - frozen
    dispersion: Setting | None = None

    link = "log"
    _bounds = {"power": (1, 2)}  # noqa: RUF012

    def parameters(self, y: Floats) -> dict[str, Setting]:
        require(y, y >= 0, "values of at least 0")
        usual = LogNormal(float(np.nanvar(y) / np.nanmean(y) ** 1.5) / 2 if np.nanvar(y) else 1.0, 3)
        return {"power": self.power, "dispersion": usual if self.dispersion is None else self.dispersion}

    def log_density(self, y: Floats, eta: Floats, parameters: Parameters) -> Derivatives:
        p, dispersion = parameters["power"], parameters["dispersion"]
        seen, expected = (
            np.where(y > 0, y * np.exp((1 - p) * eta), 0) / dispersion,
            np.exp((2 - p) * eta) / dispersion,
        )
        constant = _series(np.asarray(y, dtype=float).tobytes(), p, dispersion)
        return (
            constant + seen / (1 - p) - expected / (2 - p),
            seen - expected,
            (1 - p) * seen - (2 - p) * expected,
        )

    def _tails(self, y: Floats, eta: Floats, parameters: Parameters) -> tuple[Floats, Floats]:
        """Summed over the numbers of amounts that are likely under the mean, or given y."""
        p, dispersion, amount = parameters["power"], parameters["dispersion"], y.clip(0)
        rate, likeliest = (own ** (2 - p) / (dispersion * (2 - p)) for own in (np.exp(eta), amount))
        low, high = np.fmin(rate, likeliest), np.fmax(rate, likeliest)
        low, high = np.floor(low - 8 * np.sqrt(low)).clip(1), high + 8 * np.sqrt(high) + 8
        stride, scaled = (
            np.ceil((high - low) / _TERMS),
            amount * np.exp((1 - p) * eta) / (dispersion * (p - 1)),
        )
        below, above = np.exp(-rate), np.zeros(len(y))
        for k in range(int(np.nan_to_num((high - low) / stride).max()) + 1):
            count = low + k * stride
            weight, shape = (
                stride * np.exp(count * np.log(rate) - rate - gammaln(count + 1)),
                count * (2 - p) / (p - 1),
            )
            below, above = below + weight * gammainc(shape, scaled), above + weight * gammaincc(shape, scaled)
        return np.where(y < 0, 0, below), np.where(y < 0, 1, above)


@lru_cache(maxsize=4)
def _series(data: bytes, power: float, dispersion: float) -> Floats:
    """The part of the log density that is free of the mean (Dunn and Smyth, 2005).

    Its terms form a bell, which is summed to ten sds on each side, at two points or more to an sd.
    """
    y, shape = np.frombuffer(data), (2 - power) / (power - 1)
    found, logs = np.zeros(len(y)), np.log(y[y > 0])[:, None]
    largest = np.exp((2 - power) * logs) / (dispersion * (2 - power))
    stride = np.floor(np.sqrt(largest / (1 + shape)) / 2).clip(1)
    counts = (largest.round() - 40 * stride).clip(1) + stride * np.arange(81)
    each = shape * (logs - np.log(power - 1)) - (1 + shape) * np.log(dispersion) - np.log(2 - power)
    terms = counts * each - gammaln(counts + 1) - gammaln(counts * shape)
    found[y > 0] = logsumexp(terms, axis=1) + (np.log(stride) - logs)[:, 0]
    return found
