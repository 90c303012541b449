"""Independent Student-t effects: their weights given data, and the quantiles of a normal plus one of them.

A t variable is a normal one whose variance is random. The variational bound on a likelihood therefore has a
Gaussian effect with a variance v of its own for each site, and a penalty on v.
"""

from collections.abc import Callable, Sequence
from functools import lru_cache
from typing import NamedTuple, TypeVar

import numpy as np
from scipy.special import gammaln, ndtr, ndtri, softmax, stdtrit

from spde_hydro.arrays import Floats
from spde_hydro.inference.marginals import Z95

_REWEIGHTINGS = 100
_ROUGH_REWEIGHTINGS = 6
_SETTLED = 2e-3
_ANGLES = np.linspace(0, np.pi / 2, 129)


S = TypeVar("S")


class Tails(NamedTuple):
    """`scales` are squared. Without `df`, the effects are normal."""

    scales: Floats
    df: float | None

    @property
    def variances(self) -> Floats:
        """Of the normal that has the t's 95% interval: the t's own may be infinite."""
        return self.scales * (1 if self.df is None else (stdtrit(self.df, 0.975) / Z95) ** 2)

    def given(self, squares: Floats) -> Floats:
        """The best v, for the effects' mean squares."""
        return self.scales if self.df is None else (self.df * self.scales + squares) / (self.df + 1)

    def penalty(self, variances: Floats) -> float:
        """What the bound adds to the Gaussian log-likelihood."""
        if self.df is None:
            return 0.0
        a, r = self.df / 2, self.scales / variances
        constant = a * np.log(a) - gammaln(a) + gammaln(a + 0.5) - (a + 0.5) * np.log(a + 0.5) + 0.5
        return float((constant - a * (r - np.log(r) - 1)).sum())

    def gaps(self, variances: Floats, scores: Floats, precisions: Floats, dfs: Floats) -> Floats:
        """How far the bound lies below the log-likelihood, if that has each of the degrees of freedom `dfs`.

        `scores` and `precisions` are V⁻¹r and the diagonal of V⁻¹, for the sites' residuals r and their
        covariance V with these `variances`. Given all the other sites, a residual is score / precision, and
        has the variance 1 / precision - v beside its effect. Its exact density is an integral over v.
        """
        residuals = scores / precisions
        others = np.maximum(1 / precisions - variances, 0)
        bound = (np.log(precisions) - residuals**2 * precisions).sum() / 2 + self.penalty(variances)
        # The variance v is the squared scale over a gamma variable, whose logarithm takes these values.
        logs = np.linspace(-25, 4, 200)
        weights = softmax(dfs / 2 * (logs - np.exp(logs))[:, None], axis=0)
        totals = others[:, None] + self.scales[:, None] * np.exp(-logs)
        densities = np.exp(-(residuals[:, None] ** 2) / totals / 2) / np.sqrt(totals)
        return np.log(np.maximum(densities @ weights, np.finfo(float).tiny)).sum(axis=0) - bound

    def half_width(self, sd: Floats, level: float) -> Floats:
        """Of the central interval of a normal with this `sd` plus the effect, along the first axis."""
        scale = np.sqrt(self.scales).reshape(-1, *[1] * (sd.ndim - 1))
        size = np.sqrt(sd**2 + scale**2)
        if self.df is None:
            return size * ndtri((1 + level) / 2)
        return size * np.interp(np.arctan2(scale, sd), _ANGLES, _half_widths(self.df, level))


def settled(
    sets: Sequence[Tails],
    solve: Callable[..., tuple[S, list[Floats]]],
    start: Sequence[Floats] | None = None,
    rough: bool = False,
) -> tuple[S, list[Floats], list[Floats]]:
    """A solution, the best v for each set of effects, and their mean squares, which may be another `start`.

    `solve` takes each set's v, and gives a solution and the mean squares. A search may settle for `rough`
    weights, since each of its steps goes on from the last.
    """
    variances = [own.given(start[k]) if start else own.scales for k, own in enumerate(sets)]
    solved, squares = solve(*variances)
    for _ in range((_ROUGH_REWEIGHTINGS if rough else _REWEIGHTINGS) * any(own.df for own in sets)):
        old, variances = np.concatenate(variances), [own.given(squares[k]) for k, own in enumerate(sets)]
        solved, squares = solve(*variances)
        if (abs(np.concatenate(variances) - old) <= _SETTLED * (10 if rough else 1) * old).all():
            break
    return solved, variances, squares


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
