"""Independent Student-t effects: their weights given data, and the quantiles of a normal plus one of them.

A t variable is a normal one whose variance is random. The variational bound on a likelihood therefore has a
Gaussian effect with a variance v of its own for each site, and a penalty on v.
"""

from collections.abc import Callable, Sequence
from functools import lru_cache
from typing import Generic, NamedTuple, TypeVar

import numpy as np
from scipy.special import gammaln, ndtr, ndtri, softmax, stdtrit

from spde_hydro.arrays import Floats
from spde_hydro.inference.marginals import Z95

_REWEIGHTINGS = 100
_ROUGH_REWEIGHTINGS = 6
_SETTLED = 2e-3
"""The reweighting ends when no variance changes by more than this share; by ten times this if it is rough."""
_ANGLES = np.linspace(0, np.pi / 2, 129)

S = TypeVar("S")


class Tails(NamedTuple):
    """A set of effects, with the square of each one's scale. Without degrees of freedom they are normal."""

    squared_scales: Floats
    df: float | None

    @property
    def variances(self) -> Floats:
        """The variances of the normals with the same 95% intervals. The t's own may be infinite."""
        if self.df is None:
            return self.squared_scales
        return self.squared_scales * (stdtrit(self.df, 0.975) / Z95) ** 2

    def best_variances(self, squares: Floats) -> Floats:
        """The v = (df scale² + square) / (df + 1) that make the bound highest, given the mean `squares`."""
        if self.df is None:
            return self.squared_scales
        return (self.df * self.squared_scales + squares) / (self.df + 1)

    def penalty(self, variances: Floats) -> float:
        """What the bound adds to the Gaussian log-likelihood, if the effects have these variances v.

        With a = df / 2 and r = scale² / v, each effect adds a constant less a (r - log r - 1).
        """
        if self.df is None:
            return 0.0
        a = self.df / 2
        r = self.squared_scales / variances
        constant = a * np.log(a) - gammaln(a) + gammaln(a + 0.5) - (a + 0.5) * np.log(a + 0.5) + 0.5
        return float((constant - a * (r - np.log(r) - 1)).sum())

    def gaps(self, variances: Floats, scores: Floats, precisions: Floats, dfs: Floats) -> Floats:
        """How far the bound lies below the log-likelihood, if that has each of the degrees of freedom `dfs`.

        `scores` and `precisions` are V⁻¹r and the diagonal of V⁻¹, for the sites' residuals r and their
        covariance V with these `variances`. Given all the other sites, a residual is score / precision, and
        has the variance 1 / precision - v beside its effect. Its exact density is an integral over v.
        """
        residuals = scores / precisions
        beside_effects = np.maximum(1 / precisions - variances, 0)
        bound = (np.log(precisions) - residuals**2 * precisions).sum() / 2 + self.penalty(variances)
        # The variance v is the squared scale over a gamma variable, whose logarithm takes these values.
        logs = np.linspace(-25, 4, 200)
        weights = softmax(dfs / 2 * (logs - np.exp(logs))[:, None], axis=0)
        totals = beside_effects[:, None] + self.squared_scales[:, None] * np.exp(-logs)
        densities = np.exp(-(residuals[:, None] ** 2) / totals / 2) / np.sqrt(totals)
        exact = np.log(np.maximum(densities @ weights, np.finfo(float).tiny)).sum(axis=0)
        return exact - bound

    def half_width(self, sd: Floats, level: float) -> Floats:
        """Half the width of the central interval of a normal with this `sd` plus the effect.

        The effects are along the first axis of `sd`.
        """
        other_axes = tuple(range(1, sd.ndim))
        scale = np.expand_dims(np.ravel(np.sqrt(self.squared_scales)), other_axes)
        size = np.sqrt(sd**2 + scale**2)
        if self.df is None:
            return size * ndtri((1 + level) / 2)
        return size * np.interp(np.arctan2(scale, sd), _ANGLES, _half_widths(self.df, level))


class Reweighted(NamedTuple, Generic[S]):
    """A solution, with the variances v and the mean squares of each set of effects in it."""

    solution: S
    variances: list[Floats]
    squares: list[Floats]


def reweighted(
    sets: Sequence[Tails],
    solve: Callable[..., tuple[S, list[Floats]]],
    start: Sequence[Floats] | None = None,
    rough: bool = False,
) -> Reweighted[S]:
    """Solve a Gaussian model and reweight its heavy-tailed effects in turn, until their variances settle.

    Args:
        sets: The sets of effects.
        solve: It takes the variances v of each set, and gives a solution and each set's mean squares.
        start: The mean squares of an earlier solution.
        rough: Whether a few rounds will do, as in a search whose every step goes on from the last.
    """

    def best_variances(squares: Sequence[Floats]) -> list[Floats]:
        return [tails.best_variances(squares[k]) for k, tails in enumerate(sets)]

    variances = best_variances(start) if start else [tails.squared_scales for tails in sets]
    solution, squares = solve(*variances)
    if not any(tails.df for tails in sets):
        return Reweighted(solution, variances, squares)

    most_rounds = _ROUGH_REWEIGHTINGS if rough else _REWEIGHTINGS
    tolerance = 10 * _SETTLED if rough else _SETTLED
    for _ in range(most_rounds):
        before = np.concatenate(variances)
        variances = best_variances(squares)
        solution, squares = solve(*variances)
        if (abs(np.concatenate(variances) - before) <= tolerance * before).all():
            break
    return Reweighted(solution, variances, squares)


@lru_cache(maxsize=256)
def _half_widths(df: float, level: float) -> Floats:
    """Half the width of the central interval of cos(a) N + sin(a) t, for each of the angles a.

    The sum is a mixture of normals over the t's log precision, which the trapezoid rule integrates.
    """
    log_precisions = np.linspace(-40 / df - 2, 3.5, 90)
    weights = np.exp(df / 2 * (1 + log_precisions - np.exp(log_precisions)))
    weights = weights / weights.sum()
    sds = np.sqrt(np.cos(_ANGLES[:, None]) ** 2 + np.sin(_ANGLES[:, None]) ** 2 * np.exp(-log_precisions))
    wanted_tail = (1 - level) / 2
    widths = np.zeros(len(_ANGLES))
    for _ in range(100):  # the tail is convex, so Newton's steps rise to the root
        scores = widths[:, None] / sds
        tail = ndtr(-scores) @ weights
        density = np.exp(-scores * scores / 2) / sds @ weights / np.sqrt(2 * np.pi)
        step = (tail - wanted_tail) / density
        widths += step
        if (step < 1e-6 * widths).all():
            break
    return widths
