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
    weights: Floats
    """Shape (targets, gauges)."""
    rest: Floats
    """The share of its effect's variance that is each target's own."""


@dataclass(frozen=True, eq=False)
class Sharing:
    """`among` pairs the recorded gauges. Unless it is `active`, nothing is shared."""

    among: SupportPairs
    active: bool

    @cached_property
    def _precision(self) -> Floats:
        size = len(self.among.first)
        return inverse(self.among.shared**_POWER + _RIDGE * np.eye(size))[0] if self.active else np.eye(size)

    def of(self, pairs: SupportPairs) -> Share:
        weights, rest = np.zeros(pairs.shape), np.ones(len(pairs.first))
        if self.active and (near := pairs.shared.max(axis=1) > _LEAST).any():
            correlations = pairs.shared[near] ** _POWER
            weights[near] = correlations @ self._precision
            rest[near] = (1 - (weights[near] * correlations).sum(axis=1)).clip(0)
            weights[rest < 1e-4] = weights[rest < 1e-4].round(3)  # a gauge's polygon has its very record
        return Share(weights, rest)

    @cached_property
    def left_out(self) -> Share:
        """For each gauge, from the others."""
        rest = 1 / self._precision.diagonal()
        weights = np.eye(len(rest)) - self._precision * rest[:, None]
        return Share(weights, rest)
