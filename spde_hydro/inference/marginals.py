"""Marginal distributions, as far as results report them."""

from collections.abc import Sequence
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
