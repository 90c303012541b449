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
    """A set of independent Student-t effects with `df` degrees of freedom, or normal ones if that is None.

    A t effect is a normal one whose variance is random. So a variational lower bound on the log-likelihood is
    the Gaussian log-likelihood with a variance v for each effect, plus a penalty on v.
    """

    squared_scales: Floats
    df: float | None

    @property
    def variances(self) -> Floats:
        """The variances of the normals with the same 95% intervals. The t's own may be infinite."""
        if self.df is None:
            return self.squared_scales
        return self.squared_scales * (stdtrit(self.df, 0.975) / Z95) ** 2

    def best_variances(self, squares: Floats) -> Floats:
        """The variances v = (df scale² + E effect²) / (df + 1) that maximise the variational bound.

        `squares` holds each effect's posterior mean square, E effect².
        """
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
        """How far the variational bound is below the log-likelihood of t effects with each of the `dfs`.

        `scores` and `precisions` are V⁻¹r and the diagonal of V⁻¹, for the sites' residuals r and their
        covariance V when the effects have these `variances` v. Each site is taken given all the others. Its
        residual is then score / precision, and has the variance 1 / precision - v apart from its own effect.
        Its density with a t effect is an integral over v, which is done by quadrature.
        """
        residuals = scores / precisions
        other_variances = np.maximum(1 / precisions - variances, 0)
        bound = (np.log(precisions) - residuals**2 * precisions).sum() / 2 + self.penalty(variances)
        # The variance v is the squared scale over a gamma variable, whose logarithm takes these values.
        log_gammas = np.linspace(-25, 4, 200)
        # Each column is the log-gamma density on that grid for one of the `dfs`, scaled to sum to 1.
        weights = softmax(dfs / 2 * (log_gammas - np.exp(log_gammas))[:, None], axis=0)
        totals = other_variances[:, None] + self.squared_scales[:, None] * np.exp(-log_gammas)
        densities = np.exp(-(residuals[:, None] ** 2) / totals / 2) / np.sqrt(totals)
        exact = np.log(np.maximum(densities @ weights, np.finfo(float).tiny)).sum(axis=0)
        return exact - bound

    def half_width(self, sd: Floats, level: float) -> Floats:
        """Half the width of the central interval, of probability `level`, of a normal error plus the effect.

        The error has this `sd`, with the effects along its first axis. For t effects the width is
        interpolated in a table, by the angle whose tangent is scale / sd.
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
        sets: The sets of heavy-tailed effects whose variances are reweighted.
        solve: A function that takes the variances v of each set, and gives a solution and each set's mean
            squares.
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
    """Half the width of the central interval of cos(a) N + sin(a) t, for each angle a in `_ANGLES`.

    N is standard normal, t is Student-t with `df` degrees of freedom, and the interval has the probability
    `level`. The sum is a mixture of normals over the t's log precision, which the trapezoid rule integrates.
    """
    # The t's precision is gamma, with the shape and the rate df / 2. The weights are the density of its
    # logarithm (a log-gamma density), with a peak of 1. That density is below exp(-20) at the grid's lower
    # end, and below exp(-14 df) at its upper end.
    log_precisions = np.linspace(-40 / df - 2, 3.5, num=90)
    weights = np.exp(df / 2 * (1 + log_precisions - np.exp(log_precisions)))
    weights = weights / weights.sum()
    # The sum's sd for each angle (rows) and each precision (columns).
    sds = np.sqrt(np.cos(_ANGLES[:, None]) ** 2 + np.sin(_ANGLES[:, None]) ** 2 * np.exp(-log_precisions))
    wanted_tail = (1 - level) / 2
    widths = np.zeros(len(_ANGLES))
    for _ in range(100):  # the tail is convex, so Newton's steps rise to the root
        scores = widths[:, None] / sds
        tail = ndtr(-scores) @ weights
        density = ((np.exp(-scores * scores / 2) / sds) @ weights) / np.sqrt(2 * np.pi)
        step = (tail - wanted_tail) / density
        widths += step
        if (step < 1e-6 * widths).all():
            break
    return widths
