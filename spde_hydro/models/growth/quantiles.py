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
from spde_hydro.inference.designs import even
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


@cache
def _normals() -> Floats:
    """Shape (4, draws): for the level, and for each field. Each row holds the normal's own quantiles."""
    ranks = even(_DRAWS, 4).argsort(axis=0).argsort(axis=0)
    return ndtri((ranks.T + 0.5) / _DRAWS)


def field_draws(pooled: Pooled, normals: Floats) -> Floats:
    """Shape (targets, draws, 3), from standard normals of shape (3, draws)."""
    variances, axes = np.linalg.eigh(pooled.covariance)
    roots = axes * np.sqrt(np.maximum(variances, 0))[:, None] @ axes.transpose(0, 2, 1)
    return pooled.mean[:, None] + (roots @ normals).transpose(0, 2, 1)


def growth_bands(pooled: Pooled, rarities: Sequence[Rarity], level: float) -> Floats:
    """Shape (targets, rarities, 3): the growth curves with the ends of their intervals."""

    def of_rows(rows: slice) -> Floats:
        draws = field_draws(rows_of(pooled, rows), _normals()[1:])
        bands = [
            (rarity.factors(pooled.mean[rows]), *_ends(rarity.factors(draws), level)) for rarity in rarities
        ]
        return np.transpose(bands, (2, 0, 1))

    return np.concatenate(run_here(of_rows, _chunks(len(pooled.mean))))


def grown(
    level: Predictive, pooled: Pooled, rarity: Rarity, levels: Sequence[float], errors: LevelErrors
) -> Predictive:
    """The summary of the return level, from that of the `level`, which has one value for each target."""

    def of_rows(rows: slice) -> Predictive:
        return _grown(rows_of(level, rows), rows_of(pooled, rows), rarity, levels, errors)

    return joined(run_here(of_rows, _chunks(len(level.mean))))


def _chunks(count: int) -> list[slice]:
    return [slice(first, first + _TARGETS_AT_ONCE) for first in range(0, max(count, 1), _TARGETS_AT_ONCE)]


def _grown(
    level: Predictive, pooled: Pooled, rarity: Rarity, levels: Sequence[float], errors: LevelErrors
) -> Predictive:
    u = _normals()[0]
    # A large flood raises a record's mean and its ratios together, so their errors follow the level's.
    relative_sd = np.maximum(level.sd / np.maximum(abs(level.mean), 1e-30), np.sqrt(errors.whole) + 1e-9)
    slopes = pooled.with_level / relative_sd[:, None]
    apart = pooled._replace(covariance=pooled.covariance - slopes[:, :, None] * slopes[:, None])
    factors = rarity.factors(field_draws(apart, _normals()[1:]) + slopes[:, None] * u[:, None])

    def sd_with(level_sd: Floats) -> Floats:
        return ((level.mean[:, None] + level_sd[:, None] * u) * factors).std(axis=1)

    factor = rarity.factors(pooled.mean)
    lower = np.empty(level.lower.shape)
    upper = np.empty(level.upper.shape)
    for k, probability in enumerate(levels):
        ends = np.where(u < 0, level.lower[:, k, None], level.upper[:, k, None])
        along = abs(u) / ndtri((1 + probability) / 2)
        draws = level.mean[:, None] + along * (ends - level.mean[:, None])
        draws = np.maximum(draws, np.minimum(level.lower[:, k, None], 0))
        lower[:, k], upper[:, k] = _ends(draws * factors, probability)
    field_sd = np.minimum(np.sqrt(level.field_sd**2 + errors.shared * level.mean**2), level.sd)
    sd = sd_with(level.sd)
    field_sd = np.minimum(sd_with(field_sd), sd)
    return Predictive(level.mean * factor, sd, lower, upper, field_sd, level.effect * factor).around_mean()


def _ends(draws: Floats, level: float) -> tuple[Floats, Floats]:
    """Of the central interval of each row."""
    ascending = np.sort(draws, axis=1)
    place = np.clip(_DRAWS * (1 - level) / 2 - 0.5, 0, _DRAWS - 2)
    rank = int(place)
    lower = ascending[:, rank] + (place - rank) * (ascending[:, rank + 1] - ascending[:, rank])
    upper = ascending[:, -1 - rank] + (place - rank) * (ascending[:, -2 - rank] - ascending[:, -1 - rank])
    return lower, upper
