"""The posterior given many gauges: each tile is solved exactly, given the gauges nearest to it."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field, replace
from typing import NamedTuple

import numpy as np
from scipy.spatial import KDTree

from spde_hydro.arrays import Floats, Ints
from spde_hydro.errors import InputError
from spde_hydro.inference.hyper import Values
from spde_hydro.inference.marginals import Marginals
from spde_hydro.lazy import cached_property
from spde_hydro.models.estimate import Estimate
from spde_hydro.models.spde.exact import Exact
from spde_hydro.models.spde.geometry import Geometry
from spde_hydro.models.spde.posterior import Effects
from spde_hydro.models.spde.problem import Problem
from spde_hydro.models.spde.regions import Regions
from spde_hydro.models.spde.tiles import Tile, places
from spde_hydro.parallel import run_tasks

TILE_GAUGES = 150
GIVEN_GAUGES = 550
_JOINT_GAUGES = 1500


class _AtGauges(NamedTuple):
    """All that is wanted of the gauges, since a tile's mesh costs more than any of it."""

    true: Estimate
    recorded: Estimate
    effects: Effects
    left_out: tuple[Marginals, Marginals]
    coefficients: Marginals


@dataclass(frozen=True, eq=False)
class Tiled:
    """A `Posterior`. Results near a cut are blends of both sides', so the map has no seams."""

    problem: Problem
    geometry: Geometry
    points: Sequence[Values]
    weights: Floats
    _found: dict[bytes, _AtGauges] = field(default_factory=dict, init=False)

    @cached_property
    def _places(self) -> Floats:
        return places(Regions.of(self.geometry.polygons))

    @cached_property
    def _tree(self) -> Tile:
        return Tile.of(self._places, self.problem.recorded, TILE_GAUGES)

    def _given(self, tile: Tile) -> Ints:
        return tile.nearest(self._places, self.problem.recorded, GIVEN_GAUGES)

    def _exact(self, rows: Ints) -> Exact:
        # Shifts for longer ranges than those estimated would nearly double the work.
        longest = max(
            value for point in self.points for name, value in point.items() if name.endswith("_range")
        )
        geometry = replace(self.geometry.take(rows), max_range=longest)
        return Exact(self.problem.take(rows), geometry, self.points, self.weights)

    def at(self, regions: Regions, covariates: Floats, part: str = "all") -> Estimate:
        shares = list(self._tree.share(places(regions)))
        tasks = [(self._given(tile), rows) for tile, rows, _ in shares]
        found = run_tasks(_at_regions, (self, regions, covariates, part), tasks, "Predicting")
        blended = _blend(len(regions), shares, ([*own.annual, *own.period] for own in found))
        return Estimate(Marginals(*blended[:4]), Marginals(*blended[4:]))

    def at_gauges(self, rows: Ints, noise: bool) -> Estimate:
        whole = self._found.get(self.problem.recorded.tobytes())
        if whole is not None and np.isin(rows, self.problem.recorded).all():
            return (whole.recorded if noise else whole.true).take(
                np.searchsorted(self.problem.recorded, rows)
            )
        found = self._at_gauges(rows)
        return found.recorded if noise else found.true

    def effects(self) -> Effects:
        return Effects(*map(self._in_place, self._at_gauges(self.problem.recorded).effects))

    def coefficients(self) -> Marginals:
        """Each tile has its own: this is their mean, and its sd is that of one tile's."""
        return Marginals(
            *(values.mean(axis=0) for values in self._at_gauges(self.problem.recorded).coefficients)
        )

    def near(self, regions: Regions) -> Exact:
        distances = KDTree(places(regions)).query(self._places[self.problem.recorded])[0]
        return self._exact(
            np.sort(self.problem.recorded[np.argsort(distances, kind="stable")[:_JOINT_GAUGES]])
        )

    def leave_out(self, groups: Sequence[Ints]) -> tuple[Marginals, Marginals]:
        if any(len(group) > 1 for group in groups):
            raise InputError(
                "with this many gauges only single ones are left out in closed form: use validate"
            )
        true, recorded = (
            Marginals(*(self._in_place(v, np.nan) for v in own))
            for own in self._at_gauges(self.problem.recorded).left_out
        )
        return true, recorded

    def _in_place(self, values: Floats, elsewhere: float = 0.0) -> Floats:
        found = np.full((len(self.problem.values), *values.shape[1:]), elsewhere)
        found[self.problem.recorded] = values
        return found

    def _at_gauges(self, rows: Ints) -> _AtGauges:
        if rows.tobytes() not in self._found:
            shares = list(self._tree.share(self._places[rows]))
            tasks = [(self._given(tile), rows[own]) for tile, own, _ in shares]
            found = iter(_blend(len(rows), shares, run_tasks(_at_gauges, self, tasks, "Weighing the gauges")))

            def marginals() -> Marginals:
                return Marginals(next(found), next(found), next(found), next(found))

            true, recorded = (Estimate(marginals(), marginals()) for _ in range(2))
            self._found[rows.tobytes()] = _AtGauges(
                true, recorded, Effects(next(found), next(found)), (marginals(), marginals()), marginals()
            )
        return self._found[rows.tobytes()]


def _blend(
    size: int, shares: Sequence[tuple[Tile, Ints, Floats]], found: Iterable[list[Floats]]
) -> list[Floats]:
    """Each of the tiles' arrays, summed with the tiles' weights as they arrive."""
    totals: list[Floats] = []
    for (_, rows, weights), arrays in zip(shares, found, strict=True):
        totals = totals or [np.zeros((size, *values.shape[1:])) for values in arrays]
        for total, values in zip(totals, arrays, strict=True):
            total[rows] += (weights * values.T).T
    return totals


def _at_regions(shared: tuple[Tiled, Regions, Floats, str], task: tuple[Ints, Ints]) -> Estimate:
    (tiled, regions, covariates, part), (given, rows) = shared, task
    return tiled._exact(given).at(regions.take(rows), covariates[rows], part)


def _at_gauges(tiled: Tiled, task: tuple[Ints, Ints]) -> list[Floats]:
    """The arrays of an `_AtGauges`, in its order."""
    rows = np.union1d(*task)
    exact, own = tiled._exact(rows), np.searchsorted(rows, task[1])
    estimates = [exact.at_gauges(own, noise) for noise in (False, True)]
    whole = [*exact.effects(), *(values for part in exact.leave_out(list(own[:, None])) for values in part)]
    return [
        *(values for estimate in estimates for values in (*estimate.annual, *estimate.period)),
        *(values[own] for values in whole),
        *(np.tile(values, (len(own), 1)) for values in exact.coefficients()),
    ]
