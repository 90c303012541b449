"""The skew of latent marginals, as a rising map from each Gaussian approximation's values to the true ones.

With cⱼ the covariance of a target with row j's predictor, and lⱼ that row's log-likelihood, the target's
third cumulant is Σ lⱼ‴ cⱼ³, as in the simplified Laplace approximation (Rue, Martino and Chopin, 2009). Where
that is large, the likelihood itself is followed along the line on which the rest is at its conditional mean.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy import sparse
from scipy.special import ndtr

from spde_hydro.arrays import Floats, Ints
from spde_hydro.engine.laplace import Laplace, LatentMode
from spde_hydro.engine.predictor import Predictor

_SCORE_STEP = 0.25
_SCORES = np.arange(-20, 21) * _SCORE_STEP
"""The normal scores at which a target's true quantiles are kept."""
_NEGLIGIBLE_SKEW = 0.02
_STRONG_SKEW = 0.5
_MOST_LOGNORMAL_SKEW = 1.2
_SOLVES_AT_ONCE = 256
_MOST_COVARIANCES = 10_000_000
_MOST_OPERATIONS = 300_000_000
_MOST_LINES = 40
_MOST_ROWS_ON_LINES = 200_000
_LINE_END = 16.0
"""A line is followed until its log density has fallen by this."""
_PLACES_A_SIDE = 16


@dataclass(frozen=True, eq=False)
class Skew:
    """For each target, the true `values` (targets, scores) in place of the Gaussian's `centre + sd * score`.

    The map is linear between the scores, and goes on straight beyond them.
    """

    centre: Floats
    sd: Floats
    values: Floats

    def forward(self, gaussian: Floats) -> Floats:
        """Map values of the Gaussian approximation to true ones. The targets are along the last axis."""
        steps = ((gaussian - self.centre) / self.sd - _SCORES[0]) / _SCORE_STEP
        node = np.clip(steps, 0, len(_SCORES) - 2).astype(int)
        targets = np.arange(len(self.centre))
        below = self.values[targets, node]
        return below + (steps - node) * (self.values[targets, node + 1] - below)

    def inverse(self, true: Floats) -> Floats:
        """Map one true value of each target back to the Gaussian approximation's."""
        targets = np.arange(len(self.centre))
        true = np.broadcast_to(true, targets.shape)
        last_node_below = (self.values <= true[:, None]).sum(axis=1) - 1
        node = np.clip(last_node_below, 0, len(_SCORES) - 2)
        below = self.values[targets, node]
        steps = node + (true - below) / np.maximum(self.values[targets, node + 1] - below, 1e-300)
        return self.centre + self.sd * (_SCORES[0] + _SCORE_STEP * steps)


def is_affordable(target_count: int, row_count: int, factor_size: int) -> bool:
    """Whether the skew is worth its cost: for each target a solve, and a covariance with every row."""
    return target_count * row_count <= _MOST_COVARIANCES and target_count * factor_size <= _MOST_OPERATIONS


def skew_of(laplace: Laplace, mode: LatentMode, targets: Predictor, means: Floats) -> Skew | None:
    """The skew of targets that have these corrected `means`, or None if all are nearly symmetric.

    The likelihood must be log-concave at the mode, and both predictors linear.
    """
    eta = laplace.predictor.at(mode.x)
    row_variances = mode.gmrf.variances(mode.jacobian)
    variances, third_cumulants = _cumulants(mode, targets.rows, laplace.third_derivatives(eta, row_variances))
    sds = np.sqrt(np.maximum(variances, 1e-200))
    is_fixed = variances < 1e-100
    skews = np.where(is_fixed, 0, third_cumulants / sds / sds / sds)
    if not (abs(skews) > _NEGLIGIBLE_SKEW).any():
        return None

    standardised = _lognormal_quantiles(np.clip(skews, -_MOST_LOGNORMAL_SKEW, _MOST_LOGNORMAL_SKEW))
    values = means[:, None] + sds[:, None] * standardised
    values[is_fixed] = means[is_fixed, None]

    at_mode = targets.at(mode.x)
    most_lines = min(_MOST_LINES, _MOST_ROWS_ON_LINES // len(eta) + 1)
    for alike in _strongly_skewed_groups(skews, sds, most_lines):
        first = alike[0]
        covariances = mode.jacobian @ mode.gmrf.solve(targets.rows[[first]].toarray()[0])
        fall = _fall_along_line(laplace, eta, covariances / sds[first], row_variances)
        values[alike] = at_mode[alike, None] + sds[alike, None] * _quantiles_of_fall(fall)
    return Skew(means, sds, values)


def _cumulants(mode: LatentMode, rows: sparse.csr_array, third_derivatives: Floats) -> tuple[Floats, Floats]:
    """The variance and the third cumulant of each entry of `rows @ x`."""
    count = rows.shape[0]
    variances = np.empty(count)
    third_cumulants = np.empty(count)
    for first in range(0, count, _SOLVES_AT_ONCE):
        batch = slice(first, first + _SOLVES_AT_ONCE)
        columns = rows[batch].T.toarray()
        solved = mode.gmrf.solve(columns)
        variances[batch] = (columns * solved).sum(axis=0)
        covariances = mode.jacobian @ solved
        third_cumulants[batch] = third_derivatives @ (covariances * covariances * covariances)
    return variances, third_cumulants


def _strongly_skewed_groups(skews: Floats, sds: Floats, most_groups: int) -> list[Ints]:
    """Group the strongly skewed targets that have the same sd and skew, such as the rows of one level.

    The most skewed groups come first.
    """
    strong = np.flatnonzero(abs(skews) > _STRONG_SKEW)
    keys = np.column_stack([-abs(skews), np.sign(skews), np.log(sds)])[strong].round(4)
    distinct, group_of_target = np.unique(keys, axis=0, return_inverse=True)
    return [strong[group_of_target == group] for group in range(min(len(distinct), most_groups))]


def _lognormal_quantiles(skews: Floats) -> Floats:
    """The quantiles (skews, scores) of shifted lognormals with mean 0, variance 1 and these skews.

    A lognormal with the coefficient of variation c has the skew c³ + 3c.
    """
    nonzero_skews = np.where(abs(skews) < 1e-6, 1e-6, skews)
    c = 2 * np.sinh(np.arcsinh(nonzero_skews / 2) / 3)[:, None]
    log_sd = np.sign(c) * np.sqrt(np.log1p(c**2))
    return np.expm1(log_sd * _SCORES - log_sd**2 / 2) / c


def _fall_along_line(
    laplace: Laplace, eta: Floats, slopes: Floats, row_variances: Floats
) -> Callable[[float], float]:
    """Minus the log density of z, a target's distance from its mode in sds, if the rows move by `slopes` z.

    The log density is -z²/2, plus what each row's likelihood has beyond its second order, less half of the
    change in the log-determinant of the rest, taken row by row.
    """
    at_mode = laplace.density(eta)
    variances_left = np.maximum(row_variances - slopes**2, 0)

    def fall(z: float) -> float:
        move = slopes * z
        moved = laplace.density(eta + move)
        with np.errstate(all="ignore"):
            beyond = moved.value - at_mode.value - at_mode.first * move - at_mode.second * move**2 / 2
            logdet = np.log1p(np.maximum((at_mode.second - moved.second) * variances_left, -0.99))
            return float(np.nan_to_num(z * z / 2 - beyond.sum() + logdet.sum() / 2, nan=np.inf))

    return fall


def _quantiles_of_fall(fall: Callable[[float], float]) -> Floats:
    """The quantiles, at the normal scores' probabilities, of the density exp(-fall) with its mode near 0."""
    places = np.concatenate([_places_on_side(fall, -1)[::-1], [0], _places_on_side(fall, 1)])
    falls = np.minimum([fall(place) for place in places], 4 * _LINE_END)
    grid = np.interp(np.linspace(0, len(places) - 1, 16 * len(places)), np.arange(len(places)), places)
    density = np.exp(falls.min() - np.interp(grid, places, falls))
    mass_below = np.append(0, np.cumsum((density[1:] + density[:-1]) * np.diff(grid)))
    return np.interp(ndtr(_SCORES), mass_below / mass_below[-1], grid)


def _places_on_side(fall: Callable[[float], float], sign: int) -> Floats:
    """Places from the mode to the end of the line on one side, which doubling and then halving finds."""
    inside = 0.0
    end = float(sign)
    while fall(end) < _LINE_END and abs(end) < 1e4:
        inside = end
        end = 2 * end
    for _ in range(4):
        middle = (inside + end) / 2
        if fall(middle) < _LINE_END:
            inside = middle
        else:
            end = middle
    shares = np.linspace(0, 1, _PLACES_A_SIDE + 1)[1:]
    # A short side may end in a wall, and a long one bends most near the mode.
    return end * shares if abs(end) < 6 else end * shares**2
