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
    """An increasing map from Gaussian approximations of some quantities, the targets, to skewed marginals.

    `values` (targets, scores) holds each target's true quantiles at a fixed grid of standard normal scores.
    The Gaussian value `centre + sd * score` is mapped to the quantile at that score, by linear interpolation
    within the grid and linear extrapolation beyond it.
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
    """Whether correcting so many marginals for skewness is cheap enough.

    Each target needs one solve with a Cholesky factor of `factor_size` entries, and a covariance with each
    data row.
    """
    return target_count * row_count <= _MOST_COVARIANCES and target_count * factor_size <= _MOST_OPERATIONS


def skew_of(laplace: Laplace, mode: LatentMode, targets: Predictor, means: Floats) -> Skew | None:
    """Find the skewed marginals of `targets` that have these `means`; None if all are nearly symmetric.

    Each target gets a shifted lognormal with its mean, variance and skewness. For the most strongly skewed
    targets, the posterior density is instead evaluated along the line on which the other variables are at
    their conditional means. The likelihood must be log-concave at the mode, and both predictors linear.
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
    for group in _strongly_skewed_groups(skews, sds, most_lines):
        first = group[0]
        covariances = mode.jacobian @ mode.gmrf.solve(targets.rows[[first]].toarray()[0])
        negative_log_density = _negative_log_density_on_line(
            laplace, eta, covariances / sds[first], row_variances
        )
        values[group] = at_mode[group, None] + sds[group, None] * _quantiles_of_density(negative_log_density)
    return Skew(means, sds, values)


def _cumulants(mode: LatentMode, rows: sparse.csr_array, third_derivatives: Floats) -> tuple[Floats, Floats]:
    """The posterior variance and third cumulant of each entry of `rows @ x`, for the latent variables x.

    The cumulant is Σ lⱼ‴ cⱼ³, over the data rows j. Here lⱼ‴ are the `third_derivatives` of the
    log-likelihood, and cⱼ is the entry's covariance with the predictor of data row j.
    """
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
    """Group the indices of the strongly skewed marginals by equal sd and skewness, the most skewed first.

    The members of a group, such as the rows of one level of a factor, can share one computation. At most
    `most_groups` are returned.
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


def _negative_log_density_on_line(
    laplace: Laplace, eta: Floats, slopes: Floats, row_variances: Floats
) -> Callable[[float], float]:
    """Build the function of z that gives a quantity's negative log posterior density, relative to z = 0.

    z is the quantity's distance from its mode in sds. The data rows' predictors move with it, from `eta` to
    `eta + slopes * z`. The log density is -z²/2, plus each row's log-likelihood less its second-order Taylor
    expansion, less half the change in the log-determinant of the other variables' precision. That change is
    approximated row by row.
    """
    at_mode = laplace.density(eta)
    conditional_variances = np.maximum(row_variances - slopes**2, 0)

    def negative_log_density(z: float) -> float:
        move = slopes * z
        moved = laplace.density(eta + move)
        with np.errstate(all="ignore"):
            remainders = (
                moved.value
                - at_mode.value
                - at_mode.first_derivative * move
                - at_mode.second_derivative * move**2 / 2
            )
            logdet = np.log1p(
                np.maximum(
                    (at_mode.second_derivative - moved.second_derivative) * conditional_variances, -0.99
                )
            )
            return float(np.nan_to_num(z * z / 2 - remainders.sum() + logdet.sum() / 2, nan=np.inf))

    return negative_log_density


def _quantiles_of_density(negative_log_density: Callable[[float], float]) -> Floats:
    """The quantiles, at the probabilities Φ(`_SCORES`), of the density proportional to exp(-f(z)).

    f is the `negative_log_density`, whose minimum is near z = 0. It is evaluated at a few places on each
    side, interpolated on a fine grid, and integrated by the trapezoid rule.
    """
    places = np.concatenate(
        [_places_on_side(negative_log_density, -1)[::-1], [0], _places_on_side(negative_log_density, 1)]
    )
    # The cap keeps f finite for the interpolation, where the density is as good as zero.
    at_places = np.minimum([negative_log_density(place) for place in places], 4 * _LINE_END)
    # The grid is 16 times as fine as the places, and follows their uneven spacing.
    grid = np.interp(np.linspace(0, len(places) - 1, 16 * len(places)), np.arange(len(places)), places)
    density = np.exp(at_places.min() - np.interp(grid, places, at_places))
    mass_below = np.append(0, np.cumsum((density[1:] + density[:-1]) * np.diff(grid)))
    return np.interp(ndtr(_SCORES), mass_below / mass_below[-1], grid)


def _places_on_side(negative_log_density: Callable[[float], float], sign: int) -> Floats:
    """Places at which to evaluate a density, from its mode at 0 out into the tail on the side of `sign`.

    The last place is about where the `negative_log_density` reaches `_LINE_END`. It is bracketed by doubling,
    and refined by bisection.
    """
    inside = 0.0
    end = float(sign)
    while negative_log_density(end) < _LINE_END and abs(end) < 1e4:
        inside = end
        end = 2 * end
    for _ in range(4):
        middle = (inside + end) / 2
        if negative_log_density(middle) < _LINE_END:
            inside = middle
        else:
            end = middle
    shares = np.linspace(0, 1, _PLACES_A_SIDE + 1)[1:]
    # A short tail may drop steeply at its end, so its places are even. A long one curves most near the mode.
    return end * shares if abs(end) < 6 else end * shares**2
