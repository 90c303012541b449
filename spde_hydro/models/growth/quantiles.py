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
    """Fixed quasi-random standard normal draws: one variable for the level, and three for the fields."""
    ranks = kronecker_points(_DRAWS, 4).argsort(axis=0).argsort(axis=0)
    normals = ndtri((ranks.T + 0.5) / _DRAWS)
    return _StandardNormals(normals[0], normals[1:])


def field_draws(pooled: Pooled, normals: Floats) -> Floats:
    """Turn standard `normals` (3, draws) into draws (targets, draws, 3) of the fields' posterior."""
    variances, axes = np.linalg.eigh(pooled.covariance)
    covariance_roots = (axes * np.sqrt(np.maximum(variances, 0))[:, None]) @ axes.transpose(0, 2, 1)
    return pooled.mean[:, None] + (covariance_roots @ normals).transpose(0, 2, 1)


def growth_bands(pooled: Pooled, rarities: Sequence[Rarity], level: float) -> Floats:
    """Each target's growth factor at each return period, with an interval of the probability `level`.

    The shape is (targets, return periods, 3). The last axis has the factor, the lower end and the upper end.
    """

    def of_rows(rows: slice) -> Floats:
        draws = field_draws(rows_of(pooled, rows), _normals().fields)
        bands = []
        for rarity in rarities:
            lower, upper = _central_interval(rarity.factors(draws), level)
            bands.append(np.column_stack([rarity.factors(pooled.mean[rows]), lower, upper]))
        return np.stack(bands, axis=1)

    return np.concatenate(run_here(of_rows, _chunks(len(pooled.mean))))


def return_levels(
    level: Predictive, pooled: Pooled, rarity: Rarity, probabilities: Sequence[float], errors: LevelErrors
) -> Predictive:
    """Multiply each target's `level` (its mean yearly extreme) by its growth factor for a return period.

    The factor comes from the `pooled` parameters of the growth curve. The sds, and the intervals of these
    `probabilities`, include the uncertainty of both the level and the factor.
    """

    def of_rows(rows: slice) -> Predictive:
        return _return_levels_of_chunk(
            rows_of(level, rows), rows_of(pooled, rows), rarity, probabilities, errors
        )

    return joined(run_here(of_rows, _chunks(len(level.mean))))


def _chunks(count: int) -> list[slice]:
    """Slices that cover so many targets. There is one even for none, so that results keep their shape."""
    return [slice(first, first + _TARGETS_AT_ONCE) for first in range(0, max(count, 1), _TARGETS_AT_ONCE)]


def _return_levels_of_chunk(
    level: Predictive, pooled: Pooled, rarity: Rarity, probabilities: Sequence[float], errors: LevelErrors
) -> Predictive:
    """The return levels of a few targets, from draws of their `level` times draws of their growth factor.

    The level is the mean yearly extreme. The result's mean is the product of the two best estimates, and only
    its sds and intervals come from the draws. `field_sd` is the sd of the true value, without a new gauge's
    own errors.
    """
    factor_draws = rarity.factors(_field_draws_given_level(level, pooled, errors))
    lower = np.empty(level.lower.shape)
    upper = np.empty(level.upper.shape)
    for k, probability in enumerate(probabilities):
        level_draws = _level_draws(level.mean, level.lower[:, k], level.upper[:, k], probability)
        lower[:, k], upper[:, k] = _central_interval(level_draws * factor_draws, probability)

    def sd_of_product(level_sd: Floats) -> Floats:
        normal_levels = level.mean[:, None] + level_sd[:, None] * _normals().level
        return (normal_levels * factor_draws).std(axis=1)

    sd = sd_of_product(level.sd)
    # Averaging gauges does not remove the sampling error that they share, so the true value's sd includes it.
    true_level_sd = np.minimum(np.sqrt(level.field_sd**2 + errors.shared * level.mean**2), level.sd)
    field_sd = np.minimum(sd_of_product(true_level_sd), sd)
    factor = rarity.factors(pooled.mean)
    return Predictive(level.mean * factor, sd, lower, upper, field_sd, level.effect * factor).around_mean()


def _field_draws_given_level(level: Predictive, pooled: Pooled, errors: LevelErrors) -> Floats:
    """Draws (targets, draws, 3) of the growth curve's parameters, correlated with the level's draws.

    The level is the mean yearly extreme. One large flood raises both a record's mean and its L-moment ratios,
    so their errors are correlated. Each draw is a regression on the level's normal deviate, plus a draw from
    the covariance that remains.
    """
    normals = _normals()
    relative_sd = np.maximum(level.sd / np.maximum(abs(level.mean), 1e-30), np.sqrt(errors.whole) + 1e-9)
    slopes = pooled.with_level / relative_sd[:, None]
    given_level = pooled._replace(covariance=pooled.covariance - slopes[:, :, None] * slopes[:, None])
    return field_draws(given_level, normals.fields) + slopes[:, None] * normals.level[:, None]


def _level_draws(mean: Floats, lower: Floats, upper: Floats, probability: float) -> Floats:
    """Draws (targets, draws) from a split normal distribution whose halves meet at `mean`.

    Each half is scaled so that the central interval of this `probability` runs from `lower` to `upper`. The
    draws are cut off at zero, or at `lower` if that is negative.
    """
    normals = _normals().level
    ends = np.where(normals < 0, lower[:, None], upper[:, None])
    fraction_to_end = abs(normals) / ndtri((1 + probability) / 2)
    draws = mean[:, None] + fraction_to_end * (ends - mean[:, None])
    return np.maximum(draws, np.minimum(lower[:, None], 0))


def _central_interval(draws: Floats, probability: float) -> tuple[Floats, Floats]:
    """The quantiles that bound the central `probability` of each row of draws, by linear interpolation."""
    ascending = np.sort(draws, axis=1)
    descending = ascending[:, ::-1]
    place = np.clip(_DRAWS * (1 - probability) / 2 - 0.5, 0, _DRAWS - 2)
    rank = int(place)
    lower = ascending[:, rank] + (place - rank) * (ascending[:, rank + 1] - ascending[:, rank])
    upper = descending[:, rank] + (place - rank) * (descending[:, rank + 1] - descending[:, rank])
    return lower, upper
