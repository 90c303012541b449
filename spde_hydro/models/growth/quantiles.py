"""A level times a growth curve, with the uncertainty of both.

Each target gets the same evenly spread draws of its level and its fields, whatever the return period. Each
draw grows with the period, so neither the estimates nor the ends of their intervals ever cross.
"""

from collections.abc import Sequence
from functools import cache
from typing import NamedTuple

import numpy as np
from scipy.special import ndtri

from spde_hydro.arrays import Floats
from spde_hydro.inference.designs import kronecker_points
from spde_hydro.models.estimate import Predictive, joined, rows_of
from spde_hydro.models.growth.prior import as_curves
from spde_hydro.models.growth.system import Pooled
from spde_hydro.parallel import run_here

_DRAWS = 256
_TARGETS_AT_ONCE = 2000


class Rarity(NamedTuple):
    """A return period, of floods or of low flows."""

    period: float
    is_low: bool

    def factors(self, fields: Floats) -> Floats:
        """The growth curve's value, for the three fields along the last axis."""
        return as_curves(fields).factors(self.period, self.is_low)


class LevelErrors(NamedTuple):
    """The relative sampling variance of a usual record's mean, and the part that its neighbours share."""

    whole: float
    shared: float


class _StandardNormals(NamedTuple):
    """Evenly spread draws, in which each variable takes the standard normal's own quantiles."""

    level: Floats
    """Shape (draws,)."""
    fields: Floats
    """Shape (3, draws)."""


@cache
def _normals() -> _StandardNormals:
    ranks = kronecker_points(_DRAWS, 4).argsort(axis=0).argsort(axis=0)
    normals = ndtri((ranks.T + 0.5) / _DRAWS)
    return _StandardNormals(normals[0], normals[1:])


def field_draws(pooled: Pooled, normals: Floats) -> Floats:
    """Turn standard `normals` (3, draws) into draws (targets, draws, 3) of the fields' posterior."""
    variances, axes = np.linalg.eigh(pooled.covariance)
    roots = (axes * np.sqrt(np.maximum(variances, 0))[:, None]) @ axes.transpose(0, 2, 1)
    return pooled.mean[:, None] + (roots @ normals).transpose(0, 2, 1)


def growth_bands(pooled: Pooled, rarities: Sequence[Rarity], level: float) -> Floats:
    """Shape (targets, rarities, 3): each growth factor, then the lower and upper end of its interval."""

    def of_rows(rows: slice) -> Floats:
        draws = field_draws(rows_of(pooled, rows), _normals().fields)
        bands = []
        for rarity in rarities:
            lower, upper = _central_interval(rarity.factors(draws), level)
            bands.append(np.column_stack([rarity.factors(pooled.mean[rows]), lower, upper]))
        return np.stack(bands, axis=1)

    return np.concatenate(run_here(of_rows, _chunks(len(pooled.mean))))


def grown(
    level: Predictive, pooled: Pooled, rarity: Rarity, levels: Sequence[float], errors: LevelErrors
) -> Predictive:
    """Multiply the `level`, which has one value for each target, by the growth factors of this rarity.

    The sds and the intervals, whose probabilities are `levels`, hold the uncertainty of both.
    """

    def of_rows(rows: slice) -> Predictive:
        return _grown_chunk(rows_of(level, rows), rows_of(pooled, rows), rarity, levels, errors)

    return joined(run_here(of_rows, _chunks(len(level.mean))))


def _chunks(count: int) -> list[slice]:
    """Slices that cover so many targets. There is one even for none, so that results keep their shape."""
    return [slice(first, first + _TARGETS_AT_ONCE) for first in range(0, max(count, 1), _TARGETS_AT_ONCE)]


def _grown_chunk(
    level: Predictive, pooled: Pooled, rarity: Rarity, levels: Sequence[float], errors: LevelErrors
) -> Predictive:
    """Summarise draws of the level times draws of the growth factor, for a few targets."""
    factor_draws = rarity.factors(_fields_beside_level(level, pooled, errors))
    lower = np.empty(level.lower.shape)
    upper = np.empty(level.upper.shape)
    for k, probability in enumerate(levels):
        level_draws = _draws_through(level.mean, level.lower[:, k], level.upper[:, k], probability)
        lower[:, k], upper[:, k] = _central_interval(level_draws * factor_draws, probability)

    def sd_of_product(level_sd: Floats) -> Floats:
        normal_levels = level.mean[:, None] + level_sd[:, None] * _normals().level
        return (normal_levels * factor_draws).std(axis=1)

    sd = sd_of_product(level.sd)
    # The sampling error that neighbours share is in the map, so it counts for the true value too.
    true_level_sd = np.minimum(np.sqrt(level.field_sd**2 + errors.shared * level.mean**2), level.sd)
    field_sd = np.minimum(sd_of_product(true_level_sd), sd)
    factor = rarity.factors(pooled.mean)
    return Predictive(level.mean * factor, sd, lower, upper, field_sd, level.effect * factor).around_mean()


def _fields_beside_level(level: Predictive, pooled: Pooled, errors: LevelErrors) -> Floats:
    """Draws (targets, draws, 3) of the fields, correlated with the level's draws.

    A large flood raises a record's mean and its ratios together, so their errors follow the level's.
    """
    normals = _normals()
    relative_sd = np.maximum(level.sd / np.maximum(abs(level.mean), 1e-30), np.sqrt(errors.whole) + 1e-9)
    slopes = pooled.with_level / relative_sd[:, None]
    given_level = pooled._replace(covariance=pooled.covariance - slopes[:, :, None] * slopes[:, None])
    return field_draws(given_level, normals.fields) + slopes[:, None] * normals.level[:, None]


def _draws_through(mean: Floats, lower: Floats, upper: Floats, probability: float) -> Floats:
    """Draws (targets, draws) of the level whose central interval of this probability has these ends.

    Each side of the mean is half a normal distribution. No draw is below both zero and `lower`.
    """
    normals = _normals().level
    ends = np.where(normals < 0, lower[:, None], upper[:, None])
    share_of_way = abs(normals) / ndtri((1 + probability) / 2)
    draws = mean[:, None] + share_of_way * (ends - mean[:, None])
    return np.maximum(draws, np.minimum(lower[:, None], 0))


def _central_interval(draws: Floats, probability: float) -> tuple[Floats, Floats]:
    """The lower and upper end of the central interval of each row of draws, interpolated between them."""
    ascending = np.sort(draws, axis=1)
    descending = ascending[:, ::-1]
    place = np.clip(_DRAWS * (1 - probability) / 2 - 0.5, 0, _DRAWS - 2)
    rank = int(place)
    lower = ascending[:, rank] + (place - rank) * (ascending[:, rank + 1] - ascending[:, rank])
    upper = descending[:, rank] + (place - rank) * (descending[:, rank + 1] - descending[:, rank])
    return lower, upper
