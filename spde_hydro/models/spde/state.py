"""What an SPDE fit has estimated, under the names that it is stored by."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, field, fields, replace
from typing import Any

import numpy as np

from spde_hydro.arrays import Floats, Ints
from spde_hydro.inference.exploration import HyperPosterior
from spde_hydro.models.spde.explanations import Mixture
from spde_hydro.models.spde.prior.screen import Screen
from spde_hydro.models.spde.prior.trend import Scales, Trend
from spde_hydro.models.spde.solvers.posterior import Design
from spde_hydro.models.tiling import Tiling


def _empty() -> np.ndarray:
    return np.empty(0)


@dataclass(frozen=True, eq=False, kw_only=True)
class SpdeState(HyperPosterior):
    """All that is estimated for one land, which is a group of gauges far from any others, as flat arrays.

    It is the hyperparameters' posterior as weighted points, with the parameters that were held. The fields of
    `Scales` (the data's centres and spreads), `Screen` (a preliminary regression on the covariates) and
    `Tiling` are here too, each after a prefix.
    """

    scale_centre: float
    scale_spread: float
    scale_millimetre: float
    scale_covariate_centres: Floats
    scale_covariate_spreads: Floats
    scale_anomaly_spreads: Floats
    held_names: tuple[str, ...]
    held_values: tuple[float, ...]
    reconciles_linear: bool = False
    """Whether a network is reconciled with the gauges even without a transform. False only in older files."""
    screen_knots: Floats = field(default_factory=lambda: Screen().knots)
    screen_relevance: Floats = field(default_factory=lambda: Screen().relevance)
    screen_erratic: int = -1
    effect_log_odds: float = math.nan
    """For the gauges' effects against odd rivers; NaN if they were not weighed."""

    tiling_low: Floats = field(default_factory=_empty)
    tiling_high: Floats = field(default_factory=_empty)
    tiling_axis: Ints = field(default_factory=_empty)
    tiling_upper_half: Ints = field(default_factory=_empty)
    tiling_band: Floats = field(default_factory=_empty)
    tiling_reach: Floats = field(default_factory=_empty)
    tile_nodes: Ints = field(default_factory=_empty)
    """The tiles that have parameters of their own, with an entry for each point of their designs."""
    tile_points: Floats = field(default_factory=_empty)
    """Shape (points, parameters), for the `names` and then the `held_names`."""
    tile_weights: Floats = field(default_factory=_empty)

    plane_centre: Floats = field(default_factory=_empty)
    """The longitude and latitude of the land's own projection, if it has one."""
    anchors: Floats = field(default_factory=_empty)
    """Where this land is, if there are others."""
    lands: tuple["SpdeState", ...] = ()
    """If there are several. The other fields are then those of the land with the most gauges."""

    @classmethod
    def of(cls, trend: Trend, mixture: Mixture) -> "SpdeState":
        """A state without tiles, from the trend's scaling of the data and the hyperparameters' posterior."""
        posterior = {entry.name: getattr(mixture.hyper, entry.name) for entry in fields(HyperPosterior)}
        return cls(
            **posterior,
            **_prefixed("scale", trend.scales),
            **_prefixed("screen", trend.screen),
            held_names=tuple(mixture.held),
            held_values=tuple(mixture.held.values()),
            reconciles_linear=True,  # a new fit keeps a network to its gauges even without a transform
            effect_log_odds=mixture.effect_log_odds,
        )

    def with_tiles(self, tiling: Tiling, mixtures: Mapping[int, Mixture]) -> "SpdeState":
        """The same state with a tiling.

        `mixtures` has the hyperparameters' posterior for each tile that has its own, by the tile's node.
        Their weighted points are stored one after another.
        """
        names = [*self.names, *self.held_names]
        nodes = []
        points = []
        weights = []
        for node, mixture in mixtures.items():
            for point, weight in zip(*mixture.design, strict=True):
                nodes.append(node)
                points.append([point[name] for name in names])
                weights.append(weight)
        return replace(
            self,
            **_prefixed("tiling", tiling),
            tile_nodes=np.array(nodes, dtype=int),
            tile_points=np.array(points),
            tile_weights=np.array(weights),
        )

    @property
    def scales(self) -> Scales:
        return Scales(*(getattr(self, f"scale_{name}") for name in Scales._fields))

    @property
    def screen(self) -> Screen:
        return Screen(self.screen_knots, self.screen_relevance, self.screen_erratic)

    @property
    def tiling(self) -> Tiling | None:
        if not len(self.tiling_reach):
            return None
        return Tiling(*(getattr(self, f"tiling_{name}") for name in Tiling._fields))

    @property
    def design(self) -> Design:
        """The weighted values of all the hyperparameters, held ones included. The first is the mode."""
        held = dict(zip(self.held_names, map(float, self.held_values), strict=True))
        return Design([self.values(k) | held for k in range(len(self.weights))], self.weights)

    @property
    def tile_designs(self) -> dict[int, Design]:
        """The weighted values of the hyperparameters in each tile that has its own, by the tile's node."""
        names = [*self.names, *self.held_names]
        designs = {}
        for node in np.unique(self.tile_nodes).tolist():
            rows = self.tile_nodes == node
            points = [dict(zip(names, values, strict=True)) for values in self.tile_points[rows].tolist()]
            designs[node] = Design(points, self.tile_weights[rows])
        return designs


def _prefixed(prefix: str, part: Scales | Screen | Tiling) -> dict[str, Any]:
    return {f"{prefix}_{name}": value for name, value in part._asdict().items()}
