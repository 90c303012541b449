"""Independent Student-t effects: their weights given data, and the quantiles of a normal plus one of them.

A t variable is a normal one whose variance is random. The variational bound on a likelihood therefore has a
Gaussian effect with a variance v of its own for each site, and a penalty on v.
"""

from collections.abc import Callable
from functools import lru_cache
from typing import NamedTuple, Protocol, TypeVar

import numpy as np
from scipy.special import gammaln, ndtr, ndtri, stdtrit

from spde_hydro.arrays import Floats
from spde_hydro.inference.marginals import Z95

_REWEIGHTINGS = 100
_ROUGH_REWEIGHTINGS = 6
_SETTLED = 2e-3
_ANGLES = np.linspace(0, np.pi / 2, 129)


class Solved(Protocol):
    def site_effects(self, variances: Floats) -> tuple[Floats, Floats]:
        """The effects' posterior means and variances."""


S = TypeVar("S", bound=Solved)


class Tails(NamedTuple):
    """`scales` are squared. Without `df`, the effects are normal."""

    scales: Floats
    df: float | None

    @property
    def variances(self) -> Floats:
        """Of the normal that has the t's 95% interval: the t's own may be infinite."""
        return self.scales * (1 if self.df is None else (stdtrit(self.df, 0.975) / Z95) ** 2)

    def settled(
        self, solve: Callable[[Floats], S], start: Floats | None = None, rough: bool = False
    ) -> tuple[S, Floats]:
        """The best v, and what `solve` gives for it. `start` is a guess at the effects' mean squares.

        A search may settle for `rough` ones, since each of its steps goes on from the last.
        """
        variances = self.scales if start is None or not self.df else self._given(start)
        solved = solve(variances)
        for _ in range((_ROUGH_REWEIGHTINGS if rough else _REWEIGHTINGS) * bool(self.df)):
            mean, variance = solved.site_effects(variances)
            old, variances = variances, self._given(mean**2 + variance)
            solved = solve(variances)
            if abs(variances / old - 1).max() < _SETTLED * (10 if rough else 1):
                break
        return solved, variances

    def _given(self, squares: Floats) -> Floats:
        assert self.df
        return (self.df * self.scales + squares) / (self.df + 1)

    def penalty(self, variances: Floats) -> float:
        """What the bound adds to the Gaussian log-likelihood."""
        if self.df is None:
            return 0.0
        a, r = self.df / 2, self.scales / variances
        constant = a * np.log(a) - gammaln(a) + gammaln(a + 0.5) - (a + 0.5) * np.log(a + 0.5) + 0.5
        return float((constant - a * (r - np.log(r) - 1)).sum())

    def half_width(self, sd: Floats, level: float) -> Floats:
        """Of the central interval of a normal with this `sd` plus the effect, along the first axis."""
        scale = np.sqrt(self.scales).reshape(-1, *[1] * (sd.ndim - 1))
        size = np.sqrt(sd**2 + scale**2)
        if self.df is None:
            return size * ndtri((1 + level) / 2)
        return size * np.interp(np.arctan2(scale, sd), _ANGLES, _half_widths(self.df, level))


@lru_cache(maxsize=256)
def _half_widths(df: float, level: float) -> Floats:
    """For cos(a) N + sin(a) t at each of the angles, by the trapezoid rule over the t's log precision."""
    logs = np.linspace(-40 / df - 2, 3.5, 90)
    weights = np.exp(df / 2 * (1 + logs - np.exp(logs)))
    sds = np.sqrt(np.cos(_ANGLES[:, None]) ** 2 + np.sin(_ANGLES[:, None]) ** 2 * np.exp(-logs))
    weights, tail, found = weights / weights.sum(), (1 - level) / 2, np.zeros(len(_ANGLES))
    for _ in range(100):  # the tail is convex, so Newton's steps rise to the root
        z = found[:, None] / sds
        step = (ndtr(-z) @ weights - tail) / (np.exp(-z * z / 2) / sds @ weights / np.sqrt(2 * np.pi))
        found += step
        if (step < 1e-6 * found).all():
            break
    return found
