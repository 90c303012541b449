"""Predictions as arrays: what a method returns before they become tables."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import NamedTuple, Protocol, TypeVar, cast

import numpy as np
from scipy.special import ndtr, ndtri

from spde_hydro.arrays import Bools, Floats, Ints
from spde_hydro.errors import check_level

T = TypeVar("T")
CHECKED = (0.95, 0.2, 0.35, 0.5, 0.65, 0.8, 0.9, 0.99)
"""The levels at which held-out values are compared with their intervals."""


@dataclass(frozen=True)
class Ask:
    """A request: what a prediction should include. Tables show the first of the intervals' `levels`."""

    levels: Sequence[float] = (0.95,)
    annual: bool = True
    """Whether single years need their sds and intervals. If false, only their means may be relied on."""
    natural: bool = False
    """Leave out the known transfers."""
    balanced: bool = False
    """Keep the gauges' effects out of the mean, so that it adds up over area."""
    as_recorded: bool = False
    """For a return period: widen the spread to hold what a usual record would estimate on its own."""
    part: str = "all"
    """Or on an SPDE model's own scale: its `field`, or the `climate` or `year` part of that."""

    def __post_init__(self) -> None:
        for level in self.levels:
            check_level(level)


def map_arrays(function: Callable[..., object], first: T, *more: T) -> T:
    """Apply a function to each array in a nest of named tuples, and give a nest of the results.

    With `more` nests of the same form, the function also gets their arrays from the same place.
    """
    if first is None:
        return first
    if isinstance(first, tuple):
        return type(first)(*(map_arrays(function, *parts) for parts in zip(first, *more, strict=True)))
    return cast(T, function(first, *more))


def rows_of(nest: T, rows: Ints | Bools | slice) -> T:
    """These rows of each array in a nest of named tuples."""
    return map_arrays(lambda values: values[rows], nest)


def joined(parts: Sequence[T]) -> T:
    """Concatenate the matching arrays of several nested named tuples, and return one of the same form."""
    return map_arrays(lambda *arrays: np.concatenate(arrays), *parts)


class Predictive(NamedTuple):
    """The distribution of what a gauge would find. `lower` and `upper` have one more axis, for the levels."""

    mean: Floats
    sd: Floats
    lower: Floats
    upper: Floats
    field_sd: Floats
    """Without a new gauge's own effect and errors."""
    effect: Floats
    """What is shared with gauges of nearly the same catchment."""

    @classmethod
    def gaussian(
        cls, mean: Floats, field: Floats, levels: Sequence[float], error: Floats | float = 0.0
    ) -> "Predictive":
        """A normal distribution, from the variances of the `field` and of a gauge's `error`."""
        field = np.maximum(field, 0)
        sd = np.sqrt(field + error)
        half_widths = sd[..., None] * _normal_scores(levels)
        lower = mean[..., None] - half_widths
        upper = mean[..., None] + half_widths
        return cls(mean, sd, lower, upper, np.sqrt(field), np.zeros(mean.shape))

    def columns(self) -> dict[str, Floats]:
        """The arrays by name, with the interval at the first level."""
        return self._asdict() | {"lower": self.lower[..., 0], "upper": self.upper[..., 0]}

    def shifted(self, by: Floats) -> "Predictive":
        return self._replace(
            mean=self.mean + by, lower=self.lower + by[..., None], upper=self.upper + by[..., None]
        )

    def moved_to(self, mean: Floats, positive: bool = False) -> "Predictive":
        """The same distribution, moved to another `mean`.

        If the values are `positive` it is scaled, unless its old mean is a tenth of the new one or less.
        Otherwise it is shifted.
        """
        is_scaled = positive & (self.mean > mean / 10)
        factor = np.divide(mean, self.mean, out=np.ones(mean.shape), where=is_scaled)
        scaled = map_arrays(lambda values: (values.T * factor.T).T, self)
        return scaled.shifted(np.where(is_scaled, 0, mean - self.mean))._replace(mean=mean)

    def around_mean(self) -> "Predictive":
        """The intervals stretched to hold the mean, which in a nearly dry river can be above them."""
        mean = self.mean[..., None]
        return self._replace(lower=np.minimum(self.lower, mean), upper=np.maximum(self.upper, mean))

    def widened(self, variance: Floats, levels: Sequence[float]) -> "Predictive":
        """The distribution with an independent normal error of this `variance` added.

        `levels` are those of the intervals. A lower end that was not negative stops at zero.
        """
        mean = self.mean[..., None]
        level_count = self.lower.shape[-1]
        added = variance[..., None] * _normal_scores(levels[:level_count]) ** 2
        floor = np.where(self.lower < 0, -np.inf, 0)
        return self._replace(
            sd=np.sqrt(self.sd**2 + variance),
            lower=np.maximum(mean - np.sqrt((mean - self.lower) ** 2 + added), floor),
            upper=mean + np.sqrt((self.upper - mean) ** 2 + added),
            field_sd=np.sqrt(self.field_sd**2 + variance),
        )

    def stretched(self, effect: Floats, positive: bool) -> "Predictive":
        """The distribution widened to cover a gauge's `effect` that the mean leaves out.

        Each interval grows by the effect on the effect's side. If the values are `positive`, it stops at
        zero.
        """
        lower = self.lower + np.minimum(effect, 0)[..., None]
        upper = self.upper + np.maximum(effect, 0)[..., None]
        if positive:
            lower = lower.clip(0)
        return self._replace(sd=np.hypot(self.sd, effect), lower=lower, upper=upper, effect=effect)

    def with_transfers(self, imported: Floats) -> "Predictive":
        """The distribution shifted by `imported` water, which is negative for an export.

        An interval's lower end stops at zero, or where it was if it was already negative.
        """
        moved = self.shifted(imported)
        return moved._replace(lower=np.maximum(moved.lower, np.minimum(self.lower, 0)))

    def probability(self, observed: Floats, levels: Sequence[float]) -> Floats:
        """The probability of a value below `observed`.

        It is exact at the ends of the intervals of these `levels`, and linear in the probit between them.
        """
        ascending_levels, order = np.unique(levels, return_index=True)
        upper_scores = _normal_scores(ascending_levels)
        scores = np.concatenate([-upper_scores[::-1], upper_scores])
        ends = np.concatenate([self.lower[..., order[::-1]], self.upper[..., order]], axis=-1)

        # Of several ends that equal the value, as at zero, the innermost counts.
        ends_below = (ends < observed[..., None]).sum(axis=-1)
        ends_up_to = (ends <= observed[..., None]).sum(axis=-1)
        ends_passed = np.clip(len(order), ends_below, ends_up_to)
        k = (ends_passed - 1).clip(0, len(scores) - 2)
        low = np.take_along_axis(ends, k[..., None], axis=-1)[..., 0]
        high = np.take_along_axis(ends, k[..., None] + 1, axis=-1)[..., 0]
        along = np.divide(observed - low, high - low, out=ends_passed - k - 0.5, where=high > low)
        return ndtr(scores[k] + along * (scores[k + 1] - scores[k]))


def _normal_scores(levels: Sequence[float] | Floats) -> Floats:
    """How many sds of a normal lie between its mean and the end of its central interval, for each level."""
    return ndtri((1 + np.array(levels)) / 2)


class Estimate(NamedTuple):
    """Predictions for some targets. On a network, `annual` and `period` are for each unit's whole basin."""

    annual: Predictive
    """Shape (targets, years)."""
    period: Predictive
    """Shape (targets,): the mean over the years."""
    local: Predictive | None = None
    """On a network: the mean over the years, for each unit alone."""
    shared: Floats | None = None
    """How far each target is a gauge's catchment, from 0 to 1."""

    def take(self, rows: Ints | Bools | slice) -> "Estimate":
        return rows_of(self, rows)

    def centred_on(self, mean: Floats, local: Predictive | None = None) -> "Estimate":
        """The same spread around other annual means."""
        return Estimate(self.annual.moved_to(mean), self.period.moved_to(mean.mean(axis=1)), local)

    def with_transfers(self, imported: Floats) -> "Estimate":
        """The estimate plus net imports of water (targets, years). An export is capped at the year's mean."""
        imported = np.maximum(imported, -self.annual.mean.clip(0))
        annual = self.annual.with_transfers(imported)
        return self._replace(annual=annual, period=self.period.with_transfers(imported.mean(axis=1)))


class Estimates(Protocol):
    """An `Estimate`, or what makes one for a stretch of the targets at a time."""

    def take(self, rows: slice) -> Estimate: ...


@dataclass(frozen=True, eq=False)
class Amended:
    """`Estimates` that are changed as they are taken. `change` gets a slice's estimate, and the slice."""

    estimates: Estimates
    change: Callable[[Estimate, slice], Estimate]

    def take(self, rows: slice) -> Estimate:
        return self.change(self.estimates.take(rows), rows)
