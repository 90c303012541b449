"""The posterior given all gauges at once, by the observation-space solver."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from spde_hydro.arrays import Floats, Ints
from spde_hydro.inference.hyper import Values
from spde_hydro.inference.kriging import Moments, Targets, moments
from spde_hydro.inference.marginals import Marginals
from spde_hydro.lazy import cached_property
from spde_hydro.models.estimate import Estimate
from spde_hydro.models.spde.covariance import assemble, field_weights, has_nugget
from spde_hydro.models.spde.cross import Cross
from spde_hydro.models.spde.geometry import Geometry, Supports, combine
from spde_hydro.models.spde.posterior import Effects, mixture
from spde_hydro.models.spde.problem import Problem
from spde_hydro.models.spde.regions import Regions
from spde_hydro.models.spde.system import Conditioned, System
from spde_hydro.parallel import run_tasks

_POINTS_AT_ONCE = 8
_CHUNK_ROWS = 2500
_CHUNK_NUMBERS = 20_000_000


@dataclass(frozen=True, eq=False)
class Exact:
    """A `Posterior`: a mixture over the hyperparameter `points`, of which the first is the mode."""

    problem: Problem
    geometry: Geometry
    points: Sequence[Values]
    weights: Floats

    @cached_property
    def system(self) -> System:
        return System.of(self.problem, self.geometry)

    @cached_property
    def mode(self) -> Conditioned:
        return self.system.condition(self.points[0])

    def conditioned(self, point: int) -> Conditioned:
        return self.system.condition(self.points[point]) if point else self.mode

    @cached_property
    def field_weights(self) -> Floats:
        """Shape (points, fields, shifts)."""
        return np.array([field_weights(point, self.geometry.shifts)[:, 0] for point in self.points])

    @property
    def has_nugget(self) -> bool:
        return has_nugget(self.points[0])

    def at(self, regions: Regions, covariates: Floats, part: str = "all") -> Estimate:
        parts = self.geometry.parts(regions, self.has_nugget)
        depth, size = min(self._weight_rows.shape), len(self.problem.recorded)
        # Every shift's solution at every node may be too much to hold: then each chunk solves for its own.
        small = depth <= 3 or depth * size * len(np.unique(parts.projector.indices)) < 5 * _CHUNK_NUMBERS
        cross = self.cross(parts) if small else None
        width = depth * size + 8 * len(self.points) * covariates.shape[1]
        count = -(-len(regions) // min(_CHUNK_ROWS, max(_CHUNK_NUMBERS // width, 1)))
        chunks = np.array_split(np.arange(len(regions)), count + (count > 1 and count % 2))
        self.mode  # noqa: B018 - once, before the tasks share it
        found = run_tasks(_at_chunk, (self, cross, parts, regions, covariates, part), chunks, "Predicting")
        return Estimate.concatenate(list(found))

    @property
    def _weight_rows(self) -> Floats:
        return self.field_weights.reshape(-1, self.field_weights.shape[2])

    def cross(self, supports: Supports) -> Cross:
        gauged = self.geometry.projector[self.problem.recorded]
        return Cross.of(self.geometry.shifts, gauged, self._weight_rows, supports.projector)

    def at_supports(self, cross: Cross, supports: Supports, covariates: Floats, part: str) -> Estimate:
        stack = cross.to(supports.projector)
        mixing = cross.mixing.reshape(len(self.points), -1, len(stack))
        diagonals = self.geometry.shifts.diagonals(supports.projector)
        nugget = self.geometry.cross_nugget(supports)[:, self.problem.recorded]
        found = []
        for k, point in enumerate(self.points):
            if k % _POINTS_AT_ONCE == 0:  # reading the stack costs more than mixing it
                fields = np.tensordot(mixing[k : k + _POINTS_AT_ONCE], stack, 1)
            targets = self.targets(point, fields[k % _POINTS_AT_ONCE], nugget, covariates)
            lasting, yearly = self.prior_variances(k, supports, diagonals, covariates)
            climatic = np.arange(targets.design.shape[2]) <= covariates.shape[2]
            if part == "climate":
                targets, yearly = (
                    Targets(targets.lasting, 0 * targets.yearly, targets.design * climatic),
                    0 * yearly,
                )
            elif part == "year":
                targets, lasting = (
                    Targets(0 * targets.lasting, targets.yearly, targets.design * ~climatic),
                    0 * lasting,
                )
            own = moments(self.conditioned(k).model, targets, lasting, yearly, part in ("all", "year"))
            found.append(own if part == "year" else self._centred(own))
        return mixture(self.weights, found, part in ("all", "year"))

    def prior_variances(
        self, k: int, supports: Supports, diagonals: Floats, covariates: Floats
    ) -> tuple[Floats, Floats]:
        """Lasting and yearly, at point k, with the variance that the mesh is too coarse to carry."""
        point = self.points[k]
        variances = self.field_weights[k] @ diagonals + self.geometry.unresolved(supports, point)
        multipliers = self.problem.multiplier(covariates) ** 2
        return assemble(point, variances, self.geometry.own_nugget(supports.areas), multipliers)

    def targets(self, point: Values, fields: Floats, nugget: Floats, covariates: Floats) -> Targets:
        """From the `fields`' and the `nugget`'s covariances with the recorded gauges."""
        gauged = self.problem.multiplier(self.system.problem.covariates)
        multipliers = self.problem.multiplier(covariates)[:, None] * gauged
        return Targets(*assemble(point, fields, nugget, multipliers), self.problem.design(point, covariates))

    def at_gauges(self, rows: Ints, noise: bool) -> Estimate:
        grams = self.geometry.grams[:, rows[:, None], self.problem.recorded]
        tasks = range(len(self.points))
        return mixture(self.weights, list(run_tasks(_at_gauges, (self, rows, grams, noise), tasks)))

    def gauge_moments(self, rows: Ints, grams: Floats, noise: bool, k: int) -> Moments:
        point, recorded, covariates = self.points[k], self.problem.recorded, self.problem.covariates[rows]
        model, effect_variances = self.conditioned(k)
        fields = np.tensordot(self.field_weights[k], grams, 1)
        targets = self.targets(point, fields, self.geometry.nugget[np.ix_(rows, recorded)], covariates)
        variances = self.field_weights[k] @ self.geometry.grams[:, rows, rows]
        multiplier = self.problem.multiplier(covariates)
        lasting, yearly = assemble(point, variances, self.geometry.nugget[rows, rows], multiplier**2)
        effects = (rows[:, None] == recorded) * effect_variances
        lasting = lasting + np.where(
            np.isin(rows, recorded), effects.sum(axis=1), noise * self.problem.effects(point).unseen[rows]
        )
        found = self._centred(
            moments(model, targets._replace(lasting=targets.lasting + effects), lasting, yearly)
        )
        return self.problem.with_noise(found, point, rows) if noise else found

    def effects(self) -> Effects:
        found = np.zeros((2, len(self.problem.values)))
        found[:, self.problem.recorded] = self.mode.model.site_effects(self.mode.effect_variances)
        return Effects(found[0], np.sqrt(found[1]))

    def coefficients(self) -> Marginals:
        return Marginals.gaussian(self.mode.model.beta, (self.mode.model.root**2).sum(axis=1))

    def near(self, regions: Regions) -> "Exact":
        return self

    def leave_out(self, groups: Sequence[Ints]) -> tuple[Marginals, Marginals]:
        point, recorded = self.points[0], self.problem.recorded
        model, effect_variances = self.mode
        y, _, own_noise, _ = self.problem.observed(point)
        mean, variance = np.full((2, *y.shape), np.nan)
        for group in groups:
            sites = np.flatnonzero(np.isin(recorded, group))
            if 0 < len(sites) < len(recorded):
                rows = recorded[sites]
                error, total = model.leave_out(sites)
                mean[rows] = y[rows] + self.problem.scales.centre - error
                variance[rows] = total - effect_variances[sites, None] - own_noise[rows]
        # The gauge's own weight and noise came from its values: it gets those of a new gauge.
        noisy = self.problem.with_noise(
            Moments(mean, variance, variance[:, 0]), point, np.arange(len(y))
        ).variance
        unseen = self.problem.effects(point).unseen[:, None]
        return Marginals.gaussian(mean, variance), Marginals.gaussian(mean, noisy + unseen)

    def _centred(self, found: Moments) -> Moments:
        return found._replace(mean=found.mean + self.problem.scales.centre)


def _at_chunk(shared: tuple[Exact, Cross | None, Supports, Regions, Floats, str], rows: Ints) -> Estimate:
    exact, cross, parts, regions, covariates, part = shared
    supports = combine(parts, regions, rows)
    return exact.at_supports(cross or exact.cross(supports), supports, covariates[rows], part)


def _at_gauges(shared: tuple[Exact, Ints, Floats, bool], point: int) -> Moments:
    exact, rows, grams, noise = shared
    return exact.gauge_moments(rows, grams, noise, point)
