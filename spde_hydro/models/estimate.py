"""Predictions as arrays: what a method returns before they become tables."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple, Protocol, TypeVar

import numpy as np
from scipy.special import ndtr, ndtri

from spde_hydro.arrays import Bools, Floats, Ints
from spde_hydro.errors import check_level

T = TypeVar("T")
CHECKED = (0.95, 0.2, 0.35, 0.5, 0.65, 0.8, 0.9, 0.99)
"""The levels at which held-out values are compared with their intervals."""


@dataclass(frozen=True)
class Ask:
    """What is wanted of a prediction. Tables show the first of the intervals' `levels`."""

    levels: Sequence[float] = (0.95,)
    annual: bool = True
    """Without it, only the means of single years count."""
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


def each(function: Callable[..., Any], first: T, *more: T) -> T:
    """The function of each array in a nest of named tuples, and of those in the same place in others."""
    if isinstance(first, tuple):
        return type(first)(*(each(function, *parts) for parts in zip(first, *more, strict=True)))
    return first if first is None else function(first, *more)


def rows_of(nest: T, rows: Ints | Bools | slice) -> T:
    """These rows of each array in a nest of named tuples."""
    return each(lambda values: values[rows], nest)


def joined(parts: Sequence[T]) -> T:
    return each(lambda *arrays: np.concatenate(arrays), *parts)


class Predictive(NamedTuple):
    """Of what a gauge would find. `lower` and `upper` have one more axis, for the levels."""

    mean: Floats
    sd: Floats
    lower: Floats
    upper: Floats
    field_sd: Floats
    """Without a new gauge's own effect and errors."""
    effect: Floats
    """What is shared with gauges of nearly the same catchment."""

    @classmethod
    def gaussian(cls, mean: Floats, field: Floats, levels: Sequence[float], error: Any = 0.0) -> "Predictive":
        """From the variances of the `field` and of a gauge's `error`."""
        field = np.maximum(field, 0)
        sd, centre = np.sqrt(field + error), mean[..., None]
        half = sd[..., None] * ndtri((1 + np.array(levels)) / 2)
        return cls(mean, sd, centre - half, centre + half, np.sqrt(field), np.zeros(mean.shape))

    def columns(self) -> dict[str, Floats]:
        return self._asdict() | {"lower": self.lower[..., 0], "upper": self.upper[..., 0]}

    def shifted(self, by: Floats) -> "Predictive":
        return self._replace(
            mean=self.mean + by, lower=self.lower + by[..., None], upper=self.upper + by[..., None]
        )

    def moved_to(self, mean: Floats, positive: bool = False) -> "Predictive":
        """With the spread kept; or for `positive` values scaled, unless the mean is too near zero."""
        scalable = positive & (self.mean > mean / 10)
        factor = np.where(scalable, mean / np.where(scalable, self.mean, 1), 1)
        scaled = Predictive(*((own.T * factor.T).T for own in self))
        return scaled.shifted(np.where(scalable, 0, mean - self.mean))._replace(mean=mean)

    def around_mean(self) -> "Predictive":
        """With intervals that hold the mean, which in a nearly dry river can be above their quantiles."""
        mean = self.mean[..., None]
        return self._replace(lower=np.minimum(self.lower, mean), upper=np.maximum(self.upper, mean))

    def widened(self, variance: Floats, levels: Sequence[float]) -> "Predictive":
        """By an independent normal error. An interval that was not below zero stays so."""
        mean, more = (
            self.mean[..., None],
            variance[..., None] * ndtri((1 + np.array(levels[: self.lower.shape[-1]])) / 2) ** 2,
        )
        lower = np.maximum(
            mean - np.sqrt((mean - self.lower) ** 2 + more), np.where(self.lower < 0, -np.inf, 0)
        )
        sd, field_sd = np.sqrt(self.sd**2 + variance), np.sqrt(self.field_sd**2 + variance)
        return Predictive(
            self.mean, sd, lower, mean + np.sqrt((self.upper - mean) ** 2 + more), field_sd, self.effect
        )

    def stretched(self, effect: Floats, positive: bool) -> "Predictive":
        """To cover an effect that the mean lacks."""
        lower = (self.lower + effect.clip(None, 0)[..., None]).clip(0 if positive else -np.inf)
        upper = self.upper + effect.clip(0)[..., None]
        return self._replace(sd=np.hypot(self.sd, effect), lower=lower, upper=upper, effect=effect)

    def probability(self, observed: Floats, levels: Sequence[float]) -> Floats:
        """Of a value below `observed`: exact at the intervals' ends, and linear in the probit between."""
        levels, order = np.unique(levels, return_index=True)  # type: ignore[assignment]
        z = ndtri((1 + np.array(levels)) / 2)
        z = np.r_[-z[::-1], z]
        ends = np.concatenate([self.lower[..., order[::-1]], self.upper[..., order]], -1)
        # Of several equal ends, as at zero, the innermost counts.
        below, upto = (
            compare(ends, observed[..., None]).sum(axis=-1) for compare in (np.less, np.less_equal)
        )
        count = np.clip(len(order), below, upto)
        k = (count - 1).clip(0, len(z) - 2)
        low, high = (np.take_along_axis(ends, (k + side)[..., None], -1)[..., 0] for side in (0, 1))
        along = np.divide(observed - low, high - low, out=count - k - 0.5, where=high > low)
        return ndtr(z[k] + along * (z[k + 1] - z[k]))


class Estimate(NamedTuple):
    """On a network, `annual` and `period` are for all that drains to each unit."""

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
        """With the same spread around other annual means."""
        return Estimate(self.annual.moved_to(mean), self.period.moved_to(mean.mean(axis=1)), local)


class Estimates(Protocol):
    """An `Estimate`, or what makes one for a stretch of the targets at a time."""

    def take(self, rows: slice) -> Estimate: ...


@dataclass(frozen=True, eq=False)
class Amended:
    """`Estimates` that are changed as they are taken. `change` gets each stretch and its rows."""

    estimates: Estimates
    change: Callable[[Estimate, slice], Estimate]

    def take(self, rows: slice) -> Estimate:
        return self.change(self.estimates.take(rows), rows)
