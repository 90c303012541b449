"""Predictions as arrays: what a method returns before they become tables."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from spde_hydro.arrays import Floats, Ints

Z95 = 1.959963984540054


class Marginals(NamedTuple):
    """Means, standard deviations and 95% intervals, all of one shape."""

    mean: Floats
    sd: Floats
    lower: Floats
    upper: Floats

    @classmethod
    def gaussian(cls, mean: Floats, variance: Floats) -> "Marginals":
        sd = np.sqrt(np.maximum(variance, 0))
        return cls(mean, sd, mean - Z95 * sd, mean + Z95 * sd)

    @classmethod
    def concatenate(cls, parts: Sequence["Marginals"]) -> "Marginals":
        return cls(*map(np.concatenate, zip(*parts, strict=True)))

    def take(self, rows: Ints | slice) -> "Marginals":
        return Marginals(*(values[rows] for values in self))

    def shifted(self, by: Floats) -> "Marginals":
        return Marginals(self.mean + by, self.sd, self.lower + by, self.upper + by)

    def scaled_to(self, mean: Floats) -> "Marginals":
        """For values that cannot be negative. A mean too near zero to be scaled is shifted."""
        scalable = self.mean > mean / 10
        factor = np.where(scalable, mean / np.where(scalable, self.mean, 1), 1)
        rest = np.where(scalable, 0, mean - self.mean)
        return Marginals(mean, self.sd * factor, self.lower * factor + rest, self.upper * factor + rest)


@dataclass(frozen=True)
class Estimate:
    """On a network, `annual` and `period` are for all that drains to each unit."""

    annual: Marginals
    """Shape (targets, years)."""
    period: Marginals
    """Shape (targets,): the mean over the years."""
    local: Marginals | None = None
    """On a network: the mean over the years, for each unit alone."""

    @classmethod
    def concatenate(cls, parts: Sequence["Estimate"]) -> "Estimate":
        return cls(
            Marginals.concatenate([part.annual for part in parts]),
            Marginals.concatenate([part.period for part in parts]),
        )

    def centred_on(self, mean: Floats, local: Marginals | None = None) -> "Estimate":
        """With the same spread around other annual means."""
        annual = self.annual.shifted(mean - self.annual.mean)._replace(mean=mean)
        return Estimate(annual, self.period.shifted(mean.mean(axis=1) - self.period.mean), local)

    def clipped(self) -> "Estimate":
        """With no interval reaching below zero."""
        annual, period = (part._replace(lower=part.lower.clip(0)) for part in (self.annual, self.period))
        return Estimate(annual, period, self.local)

    def take(self, rows: Ints | slice) -> "Estimate":
        local = None if self.local is None else self.local.take(rows)
        return Estimate(self.annual.take(rows), self.period.take(rows), local)
