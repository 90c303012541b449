"""Kriging in time alone, from the known values on either side of a gap."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from spde_hydro.arrays import Bools, Floats, Ints


class Gaps(NamedTuple):
    """For each missing step, the nearest known ones. At an end of the record, both are the same."""

    steps: Ints
    before: Ints
    after: Ints

    @classmethod
    def of(cls, known: Bools) -> "Gaps":
        """At least one step must be known."""
        steps, anchors = np.flatnonzero(~known), np.flatnonzero(known)
        place = np.searchsorted(anchors, steps)
        return cls(steps, anchors[np.maximum(place - 1, 0)], anchors[np.minimum(place, len(anchors) - 1)])


def bridge(values: Floats, gaps: Gaps, semivariance: Callable[[Ints], Floats]) -> tuple[Floats, Floats]:
    """The mean and variance at `gaps.steps`, by ordinary kriging from the two ends."""
    a, b = semivariance(np.abs(gaps.steps - gaps.before)), semivariance(np.abs(gaps.after - gaps.steps))
    across = semivariance(gaps.after - gaps.before)
    late = np.clip(0.5 + np.divide(a - b, 2 * across, out=np.zeros(len(a)), where=across > 0), 0, 1)
    variance = 2 * ((1 - late) * a + late * b - late * (1 - late) * across)
    return (1 - late) * values[gaps.before] + late * values[gaps.after], np.maximum(variance, 0)
