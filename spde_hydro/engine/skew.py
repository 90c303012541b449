"""The skew of latent marginals, as a rising map from each Gaussian approximation's values to the true ones.

With cⱼ the covariance of a target with row j's predictor, and lⱼ that row's log-likelihood, the target's
third cumulant is Σ lⱼ‴ cⱼ³, as in the simplified Laplace approximation (Rue, Martino and Chopin, 2009). Where
that is large, the likelihood itself is followed along the line on which the rest is at its conditional mean.
"""

from dataclasses import dataclass

import numpy as np
from scipy import sparse
from scipy.special import ndtr

from spde_hydro.arrays import Floats
from spde_hydro.engine.laplace import Laplace, LatentMode

_STEP = 0.25
_NORMALS = np.arange(-20, 21) * _STEP
_NEGLIGIBLE = 0.02
_STRONG = 0.5
_MOST_COVARIANCES = 10_000_000
_MOST_OPERATIONS = 300_000_000
_MOST_LINES = 40
_MOST_ON_LINES = 200_000
_LINE_END = 16.0
"""A line is followed until its log density has fallen by this."""


@dataclass(frozen=True, eq=False)
class Skew:
    """`values` (targets, nodes) are the true ones at `centre + sd * z`, for even steps of z."""

    centre: Floats
    sd: Floats
    values: Floats

    def forward(self, gaussian: Floats) -> Floats:
        """For the targets along the last axis."""
        steps = ((gaussian - self.centre) / self.sd - _NORMALS[0]) / _STEP
        node = np.clip(steps, 0, len(_NORMALS) - 2).astype(int)
        targets = np.arange(len(self.centre))
        below = self.values[targets, node]
        return below + (steps - node) * (self.values[targets, node + 1] - below)

    def inverse(self, true: Floats) -> Floats:
        """For one value of each target."""
        targets = np.arange(len(self.centre))
        true = np.broadcast_to(true, targets.shape)
        node = np.clip((self.values <= true[:, None]).sum(axis=1) - 1, 0, len(_NORMALS) - 2)
        below = self.values[targets, node]
        steps = node + (true - below) / np.maximum(self.values[targets, node + 1] - below, 1e-300)
        return self.centre + self.sd * (_NORMALS[0] + _STEP * steps)


def is_affordable(target_count: int, row_count: int, factor_size: int) -> bool:
    """Each target costs a solve, and a covariance with every row."""
    return target_count * row_count <= _MOST_COVARIANCES and target_count * factor_size <= _MOST_OPERATIONS


def skew_of(
    laplace: Laplace, mode: LatentMode, rows: sparse.csr_array, offset: Floats, means: Floats
) -> Skew | None:
    """For the targets `rows @ x + offset`, which have these corrected `means`; None if they are symmetric.

    The likelihood must be log-concave at the mode, and the predictor linear.
    """
    eta = laplace.predictor.at(mode.x)
    row_variances = mode.gmrf.variances(mode.jacobian)
    third = laplace.third_derivatives(eta, row_variances)
    variances = np.empty(len(means))
    cumulants = np.empty(len(means))
    for first in range(0, len(means), 256):
        some = slice(first, first + 256)
        columns = rows[some].T.toarray()
        solved = mode.gmrf.solve(columns)
        variances[some] = (columns * solved).sum(axis=0)
        covariances = mode.jacobian @ solved
        cumulants[some] = third @ (covariances * covariances * covariances)
    sds = np.sqrt(np.maximum(variances, 1e-200))
    is_fixed = variances < 1e-100
    skews = np.where(is_fixed, 0, cumulants / sds / sds / sds)
    if not (abs(skews) > _NEGLIGIBLE).any():
        return None

    values = means[:, None] + sds[:, None] * _skewed_normals(np.clip(skews, -1.2, 1.2))
    values[is_fixed] = means[is_fixed, None]
    at_mode = rows @ mode.x + offset
    # Targets with the same sd and skew, such as the rows of one level, share a line.
    strong = np.flatnonzero(abs(skews) > _STRONG)
    keys = np.column_stack([-abs(skews), np.sign(skews), np.log(sds)])[strong].round(4)
    _, firsts, kinds = np.unique(keys, axis=0, return_index=True, return_inverse=True)
    for kind, target in enumerate(strong[firsts][: min(_MOST_LINES, _MOST_ON_LINES // len(eta) + 1)]):
        covariances = mode.jacobian @ mode.gmrf.solve(rows[[target]].toarray()[0])
        alike = strong[kinds == kind]
        normals = _along_line(laplace, eta, covariances / sds[target], row_variances)
        values[alike] = at_mode[alike, None] + sds[alike, None] * normals
    return Skew(means, sds, values)


def _skewed_normals(skews: Floats) -> Floats:
    """The quantiles of shifted lognormals with mean 0, variance 1 and these skews."""
    ratio = 2 * np.sinh(np.arcsinh(np.where(abs(skews) < 1e-6, 1e-6, skews) / 2) / 3)[:, None]
    log_sd = np.sign(ratio) * np.sqrt(np.log1p(ratio**2))
    return np.expm1(log_sd * _NORMALS - log_sd**2 / 2) / ratio


def _along_line(laplace: Laplace, eta: Floats, slopes: Floats, row_variances: Floats) -> Floats:
    """The quantiles of z, the target's distance from its mode in sds, if the rows move by `slopes` z.

    The log density is -z²/2, plus what each row's likelihood has beyond its second order, less half of the
    change in the log-determinant of the rest, taken row by row.
    """
    value, first, second = laplace.density(eta)
    left = np.maximum(row_variances - slopes**2, 0)

    def fall(z: float) -> float:
        moved = slopes * z
        new_value, _, new_second = laplace.density(eta + moved)
        with np.errstate(all="ignore"):
            beyond = new_value - value - first * moved - second * moved**2 / 2
            logdet = np.log1p(np.maximum((second - new_second) * left, -0.99))
            return float(np.nan_to_num(z * z / 2 - beyond.sum() + logdet.sum() / 2, nan=np.inf))

    ends = []
    for sign in (-1, 1):
        inside, outside = 0.0, float(sign)
        while fall(outside) < _LINE_END and abs(outside) < 1e4:
            inside, outside = outside, 2 * outside
        for _ in range(4):
            middle = (inside + outside) / 2
            inside, outside = (middle, outside) if fall(middle) < _LINE_END else (inside, middle)
        ends.append(outside)
    shares = np.linspace(0, 1, 17)[1:]
    # The short side may end in a wall, and the long one bends most near the mode.
    nodes = [end * shares ** (1 if abs(end) < 6 else 2) for end in ends]
    places = np.concatenate([nodes[0][::-1], [0], nodes[1]])
    falls = np.minimum(list(map(fall, places)), 4 * _LINE_END)
    grid = np.interp(np.linspace(0, len(places) - 1, 16 * len(places)), np.arange(len(places)), places)
    density = np.exp(falls.min() - np.interp(grid, places, falls))
    below = np.append(0, np.cumsum((density[1:] + density[:-1]) * np.diff(grid)))
    return np.interp(ndtr(_NORMALS), below / below[-1], grid)
