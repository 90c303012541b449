"""How much of each gauge's effect a target has: kriging with the correlation (|A∩B| / √(|A||B|))¹⁶."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from spde_hydro.arrays import Floats
from spde_hydro.lazy import cached_property
from spde_hydro.linalg.dense import inverse
from spde_hydro.models.spde.space import SupportPairs

_POWER = 16
_LEAST = 1e-4 ** (1 / _POWER)
_RIDGE = 1e-9
"""So that two gauges on one polygon have half each."""


class Share(NamedTuple):
    """A target's effect is the gauges' effects times the `weights`, plus a `rest` of its own."""

    weights: Floats
    """Shape (targets, gauges)."""
    rest: Floats
    """The share of its effect's variance that is each target's own."""


@dataclass(frozen=True, eq=False)
class Sharing:
    """Kriges a target's lasting effect from the effects of the gauges that have nearly its catchment.

    `among` pairs the recorded gauges with each other. If `active` is false, targets get nothing of the
    gauges' effects.
    """

    among: SupportPairs
    active: bool

    @cached_property
    def _precision(self) -> Floats:
        """The inverse of the correlation between the gauges' effects."""
        identity = np.eye(len(self.among.first))
        if not self.active:
            return identity
        precision, _ = inverse(self.among.shared**_POWER + _RIDGE * identity)
        return precision

    def of(self, pairs: SupportPairs) -> Share:
        """Each target's kriging weights on the gauges' effects, and the share of its variance that is left.

        `pairs` pairs the targets with the recorded gauges.
        """
        weights = np.zeros(pairs.shape)
        rest = np.ones(len(pairs.first))
        if not self.active:
            return Share(weights, rest)
        is_near = pairs.shared.max(axis=1) > _LEAST
        if is_near.any():
            correlations = pairs.shared[is_near] ** _POWER
            weights[is_near] = correlations @ self._precision
            rest[is_near] = (1 - (weights[is_near] * correlations).sum(axis=1)).clip(0)
            is_gauge = rest < 1e-4
            weights[is_gauge] = weights[is_gauge].round(3)  # so that it has the gauge's very record
        return Share(weights, rest)

    @cached_property
    def left_out(self) -> Share:
        """Each gauge's kriging weights on the other gauges' effects, and the share of its variance left."""
        rest = 1 / self._precision.diagonal()
        weights = np.eye(len(rest)) - self._precision * rest[:, None]
        return Share(weights, rest)
