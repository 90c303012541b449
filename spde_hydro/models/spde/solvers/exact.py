"""The posterior given all gauges at once, by the observation-space solver."""

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from spde_hydro.arrays import Floats, Ints
from spde_hydro.catchments.gauges import row_means
from spde_hydro.inference.kriging import Targets, moments
from spde_hydro.inference.marginals import Marginals
from spde_hydro.lazy import cached_property
from spde_hydro.models.estimate import CHECKED, Ask, Estimate, each, joined
from spde_hydro.models.spde.solvers.blend import WeightedPiece
from spde_hydro.models.spde.solvers.posterior import Design, GaugeEffects, Problem
from spde_hydro.models.spde.solvers.predictive import PointPrediction, summarise
from spde_hydro.models.spde.solvers.sharing import Share, Sharing
from spde_hydro.models.spde.solvers.system import Conditioned, GaugeSystem
from spde_hydro.models.spde.space import Cross, Regions, SupportPairs, Supports
from spde_hydro.parallel import run_here, run_tasks

_CHUNK_ROWS = 1000
_CHUNK_NUMBERS = 20_000_000
_KEPT_NUMBERS = 120_000_000
_SITES_AT_ONCE = 32
_MANY_VALUES = 2000
"""So many fix the yearly terms. A year's variance over the period's is then taken at the mode alone."""


@dataclass(frozen=True, eq=False)
class Exact:
    """A `Posterior`."""

    problem: Problem
    design: Design

    @classmethod
    def of(cls, problem: Problem, design: Design) -> "Exact":
        return cls(
            replace(problem, domain=problem.domain.narrowed(problem.prior.spectra(design.points))), design
        )

    @cached_property
    def system(self) -> GaugeSystem:
        return GaugeSystem.of(self.problem)

    @cached_property
    def sharing(self) -> Sharing:
        return Sharing(self.system.pairs, self.problem.prior.sharing)

    @cached_property
    def mode(self) -> Conditioned:
        return self.system.condition(self.design.points[0])

    @cached_property
    def _kept(self) -> list[Conditioned]:
        """For the first points: all, if there is room."""
        years, others = self.mode.model.years, self.design.points[1:]
        numbers = 8 * years.spread.size + sum(own.inverse.size for own in years.observed + years.missing)
        return [self.mode, *run_here(self.system.condition, others[: _KEPT_NUMBERS // numbers])]

    def conditioned(self, k: int) -> Conditioned:
        return self._kept[k] if k < len(self._kept) else self.system.condition(self.design.points[k])

    def cross(self, first: Supports, second: Supports | None = None, count: int | None = None) -> Cross:
        """With the recorded gauges unless `second` is given, for the first `count` points or for all."""
        spectra = self.problem.prior.spectra(self.design.points[:count])
        return Cross(self.problem.domain, first, second or self.problem.gauges, spectra)

    def targets(self, k: int, pairs: SupportPairs) -> Targets:
        """At point k, from their `pairs` with the recorded gauges."""
        prior, point = self.problem.prior, self.design.points[k]
        return Targets(*prior.covariances(point, pairs), prior.trend.design(point, pairs.first))

    def at(self, regions: Regions, covariates: Floats, ask: Ask) -> Estimate:
        return joined([piece.arrays for piece in self.pieces(regions, covariates, ask)])

    def pieces(self, regions: Regions, covariates: Floats, ask: Ask) -> Iterator[WeightedPiece[Estimate]]:
        cross = self.cross(self.problem.domain.place(regions, covariates))
        width = len(cross.weights) * len(cross.second) + 8 * len(self.design.points) * covariates.shape[1]
        count = -(-len(regions) // min(_CHUNK_ROWS, max(_CHUNK_NUMBERS // width, 1)))
        chunks = np.array_split(np.arange(len(regions)), count + (count > 1 and count % 2))
        # Once, before the tasks share them.
        overlaps = self.sharing.active and cross.first.gauges is None
        run_here(lambda work: work(), [lambda: self.mode, lambda: overlaps and cross.first.parts.covered])
        self._kept, cross.solved  # noqa: B018
        estimates = run_tasks(_at_chunk, (self, cross, ask), chunks, "Predicting")
        for estimate, rows in zip(estimates, chunks, strict=True):
            yield WeightedPiece(rows, np.ones(len(rows)), estimate)

    def at_pairs(self, pairs: SupportPairs, ask: Ask) -> Estimate:
        prior, own, found = (
            self.problem.prior,
            self.problem.domain.diagonal(pairs.first),
            list[PointPrediction](),
        )
        share = self.sharing.of(pairs)
        annual = ask.annual or prior.transform(self.design.points[0]).power is not None
        near = np.flatnonzero(share.weights.any(axis=1))
        weights, many = share.weights[near], self.mode.model.years.known.sum() >= _MANY_VALUES
        for k, point in enumerate(self.design.points):
            model, effect_variances, observed = self.conditioned(k)
            (ku, kv, design), (lasting, yearly) = self.targets(k, pairs), prior.covariances(point, own)
            if ask.part == "climate":
                kv, yearly, design = 0 * kv, 0 * yearly, design * prior.trend.lasting
            elif ask.part == "year":
                ku, lasting, design = 0 * ku, 0 * lasting, design * ~prior.trend.lasting
            effects, shift = (
                weights @ model.site_effects(effect_variances)[0][:, None],
                np.zeros(design.shape[:2]),
            )
            shift[near] = effects + weights @ (observed.noise * model.weights[..., 0]) * self.problem.pinned
            if not ask.balanced:
                ku[near] += weights * effect_variances
                lasting[near] += weights**2 @ effect_variances
            mean, variance, period = moments(
                model, Targets(ku, kv, design), lasting, yearly, annual and not (k and many)
            )
            if k and many:
                variance = found[0].variance + (period - found[0].period_variance)[:, None]
            mean[near] -= effects * (not ask.balanced)
            found.append(PointPrediction(mean, variance, period, shift))
        return summarise(self.problem, self.design, pairs.first, found, share, ask)

    @cached_property
    def effects(self) -> GaugeEffects:
        model, effect_variances, _ = self.mode
        prior, point = self.problem.prior, self.design.points[0]
        effect, variance = model.site_effects(effect_variances)
        values, transform = self.system.records.values, prior.transform(point)
        mapped = transform.inverse(transform.forward(values) - effect[:, None])
        departure = np.where(effect, row_means(values - mapped), 0)
        runoff = np.maximum(abs(row_means(values)), abs(row_means(mapped)))
        # The effect's own sd leaves out that every gauge has some.
        chance = np.sqrt(variance + prior.effects(point, self.problem.gauges).scales)
        slopes = prior.trend.slopes_per_unit(Marginals.gaussian(model.beta, (model.root**2).sum(axis=1)))
        return GaugeEffects(
            departure,
            abs(departure) / np.where(runoff > 0, runoff, 1),
            abs(effect) / np.where(chance > 0, chance, 1),
            each(lambda of_trend: np.tile(of_trend, (len(values), 1)), slopes),
        )

    @cached_property
    def extended(self) -> Floats:
        return self.extend(np.arange(len(self.problem.recorded)))

    @cached_property
    def left_out(self) -> Estimate:
        sites = np.arange(len(self.problem.recorded))
        self.mode.model.lasting_covariance, self.sharing.left_out  # noqa: B018 - once, for all the threads
        return joined(run_here(self.leave_out, np.array_split(sites, len(sites) // _SITES_AT_ONCE + 1)))

    def extend(self, sites: Ints) -> Floats:
        """`extended`, for some of the recorded gauges."""
        values = self.system.records.values[sites]
        if self.sharing.active and (gaps := np.isnan(values).any(axis=1)).any():
            values[gaps] = self.at_pairs(
                self.cross(self.problem.gauges.take(sites[gaps])).pairs(), Ask(())
            ).annual.mean
        return values

    def leave_out(self, sites: Ints) -> Estimate:
        """In closed form, at the mode. Each gauge shares the others' effects, but not their yearly errors."""
        (model, effect_variances, observed), (weights, rest) = self.mode, self.sharing.left_out
        error, variance, shift = model.leave_out(sites, weights[sites], effect_variances)
        # The gauge's own weight and noise came from its values: it gets those of a new gauge.
        variance -= effect_variances[sites, None] + observed.noise[sites]
        mean = observed.y[sites] - error
        known = np.isfinite(mean)
        mean, variance = (np.where(known, own, np.nanmean(own, axis=1)[:, None]) for own in (mean, variance))
        found = PointPrediction(mean, variance, variance[:, 0], np.broadcast_to(shift[:, None], mean.shape))
        share, mode = Share(0 * weights[sites], rest[sites]), Design(self.design.points[:1], np.ones(1))
        return summarise(self.problem, mode, self.problem.gauges.take(sites), [found], share, Ask(CHECKED))


def _at_chunk(shared: tuple[Exact, Cross, Ask], rows: Ints) -> Estimate:
    exact, cross, ask = shared
    return exact.at_pairs(cross.pairs(rows), ask)
