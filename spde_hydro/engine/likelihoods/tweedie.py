"""The Tweedie likelihood: a Poisson number of gamma-distributed amounts."""

from dataclasses import dataclass
from functools import lru_cache

import numpy as np
from scipy.special import gammainc, gammaincc, gammaln, logsumexp

from spde_hydro.arrays import Floats
from spde_hydro.engine.likelihoods.base import (
    Derivatives,
    Family,
    Parameters,
    TailProbabilities,
    require,
)
from spde_hydro.fields.priors import LogNormal, Uniform
from spde_hydro.fields.unknowns import Setting

_MOST_TERMS = 200
"""A sum over more numbers of amounts takes them in strides."""


@dataclass(frozen=True, eq=False)
class Tweedie(Family):
    """Amounts that are zero or positive, such as rain or catches, with the mean μ = exp(η).

    Args:
        power: The power of the mean in the variance, between 1 and 2.
        dispersion: The variance is dispersion · μ^power. By default it is estimated, with a vague prior
            scaled by the data.
    """

    power: Setting = Uniform(1.01, 1.99)  # noqa: RUF009 - frozen
    dispersion: Setting | None = None

    link = "log"
    _bounds = {"power": (1, 2)}  # noqa: RUF012

    def parameters(self, y: Floats) -> dict[str, Setting]:
        require(y, y >= 0, "values of at least 0")
        variance = np.nanvar(y)
        # This is half of the dispersion that a power of 1.5 would need, if nothing explained the data.
        median = float(variance / np.nanmean(y) ** 1.5) / 2 if variance else 1.0
        usual = LogNormal(median, 3)
        return {"power": self.power, "dispersion": usual if self.dispersion is None else self.dispersion}

    def log_density(self, y: Floats, eta: Floats, parameters: Parameters) -> Derivatives:
        """For each row, log p(y | η), and its first and second derivatives by η.

        With the power p, it is (y μ^(1-p) / (1 - p) - μ^(2-p) / (2 - p)) / dispersion, plus a term without μ.
        """
        p = parameters["power"]
        dispersion = parameters["dispersion"]
        observed = np.where(y > 0, y * np.exp((1 - p) * eta), 0) / dispersion
        expected = np.exp((2 - p) * eta) / dispersion
        constant = _log_series(np.asarray(y, dtype=float).tobytes(), p, dispersion)
        value = constant + observed / (1 - p) - expected / (2 - p)
        return value, observed - expected, (1 - p) * observed - (2 - p) * expected

    def _tails(self, y: Floats, eta: Floats, parameters: Parameters) -> TailProbabilities:
        """P(Y <= y) and P(Y > y), where Y is the sum of a Poisson number of gamma-distributed amounts.

        Given the number of amounts, Y is gamma. Its tails are summed with the Poisson probabilities, over the
        numbers that are likely under the mean or given y. A long range of numbers is taken in strides.
        """
        power = parameters["power"]
        dispersion = parameters["dispersion"]
        amount = y.clip(0)
        mean_count = np.exp(eta) ** (2 - power) / (dispersion * (2 - power))
        count_given_y = amount ** (2 - power) / (dispersion * (2 - power))
        fewest, most = _likely_counts(mean_count, count_given_y)
        stride = np.ceil((most - fewest) / _MOST_TERMS)
        term_count = int(np.nan_to_num((most - fewest) / stride).max()) + 1
        scaled = amount * np.exp((1 - power) * eta) / (dispersion * (power - 1))

        below = np.exp(-mean_count)  # no amount at all
        above = np.zeros(len(y))
        for k in range(term_count):
            count = fewest + k * stride
            probability = stride * np.exp(count * np.log(mean_count) - mean_count - gammaln(count + 1))
            shape = count * (2 - power) / (power - 1)
            below = below + probability * gammainc(shape, scaled)
            above = above + probability * gammaincc(shape, scaled)
        return TailProbabilities.from_zero(y, below, above)


def _likely_counts(first_mean: Floats, second_mean: Floats) -> tuple[Floats, Floats]:
    """The lowest and the highest positive count within about eight sds of either of two Poisson means."""
    low, high = np.fmin(first_mean, second_mean), np.fmax(first_mean, second_mean)
    return np.floor(low - 8 * np.sqrt(low)).clip(1), high + 8 * np.sqrt(high) + 8


@lru_cache(maxsize=4)
def _log_series(y_bytes: bytes, power: float, dispersion: float) -> Floats:
    """The term of each row's Tweedie log density that does not depend on the mean (Dunn and Smyth, 2005).

    It is log(Σ_n z^n / (n! Γ(n shape)) / y), over the number n of gamma amounts, and it is 0 where y is 0. As
    a function of n the terms are bell-shaped, so 81 of them around the largest are summed, in strides of 1 or
    of up to half the bell's sd. The data y are passed as bytes, so that `lru_cache` can hash them.
    """
    y = np.frombuffer(y_bytes)
    shape = (2 - power) / (power - 1)
    log_y = np.log(y[y > 0])[:, None]
    likeliest_count = np.exp((2 - power) * log_y) / (dispersion * (2 - power))
    stride = np.floor(np.sqrt(likeliest_count / (1 + shape)) / 2).clip(1)
    # The 81 values of n are the likeliest and 40 strides to each side, moved up if they would start below 1.
    counts = (likeliest_count.round() - 40 * stride).clip(1) + stride * np.arange(81)
    log_z = shape * (log_y - np.log(power - 1)) - (1 + shape) * np.log(dispersion) - np.log(2 - power)
    log_terms = counts * log_z - gammaln(counts + 1) - gammaln(counts * shape)
    series = np.zeros(len(y))
    series[y > 0] = logsumexp(log_terms, axis=1) + (np.log(stride) - log_y)[:, 0]
    return series
