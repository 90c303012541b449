"""The posterior given all gauges at once, by the observation-space solver."""

import math
import operator
from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import partial
from typing import NamedTuple

import numpy as np

from spde_hydro.arrays import Floats, Ints
from spde_hydro.catchments.gauges import row_means
from spde_hydro.inference.kriging import Targets, moments
from spde_hydro.inference.marginals import Marginals
from spde_hydro.lazy import cached_property, fill_caches
from spde_hydro.models.estimate import CHECKED, Ask, Estimate, joined, map_arrays, rows_of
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
    """The `Posterior` from one dense system of all the recorded gauges. Its `sites` count those."""

    problem: Problem
    design: Design

    @classmethod
    def of(cls, problem: Problem, design: Design) -> "Exact":
        """The posterior on a domain that keeps only the shifts that the design needs."""
        domain = problem.domain.narrowed(problem.prior.spectra(design.points))
        return cls(replace(problem, domain=domain), design)

    @cached_property
    def system(self) -> GaugeSystem:
        return GaugeSystem.of(self.problem)

    @cached_property
    def sharing(self) -> Sharing:
        return Sharing(self.system.pairs, self.problem.prior.sharing)

    @cached_property
    def mode(self) -> Conditioned:
        """The model given the records, at the hyperparameters' mode."""
        return self.system.condition(self.design.points[0])

    @cached_property
    def _kept(self) -> list[Conditioned]:
        """The conditioned models at as many of the design's first points as there is room for."""
        years = self.mode.model.years
        numbers_a_point = 8 * years.level_covariance.size
        numbers_a_point += sum(group.inverse.size for group in years.observed + years.missing)
        others = self.design.points[1 : 1 + _KEPT_NUMBERS // numbers_a_point]
        return [self.mode, *run_here(self.system.condition, others)]

    def conditioned(self, k: int) -> Conditioned:
        """The model given the records, at the design's point k."""
        if k < len(self._kept):
            return self._kept[k]
        return self.system.condition(self.design.points[k])

    def cross(self, first: Supports, second: Supports | None = None, count: int | None = None) -> Cross:
        """Pair supports with `second`, or else the recorded gauges, for the first `count` points or all."""
        if second is None:
            second = self.problem.gauges
        spectra = self.problem.prior.spectra(self.design.points[:count])
        return Cross(self.problem.domain, first, second, spectra)

    def targets(self, k: int, pairs: SupportPairs) -> Targets:
        """What kriging needs of some targets at point k, from their `pairs` with the recorded gauges."""
        prior = self.problem.prior
        point = self.design.points[k]
        lasting, yearly = prior.covariances(point, pairs)
        return Targets(lasting, yearly, prior.trend.design(point, pairs.first))

    def at(self, regions: Regions, covariates: Floats, ask: Ask) -> Estimate:
        """Predict for all the regions at once."""
        return joined([piece.arrays for piece in self.pieces(regions, covariates, ask)])

    def pieces(self, regions: Regions, covariates: Floats, ask: Ask) -> Iterator[WeightedPiece[Estimate]]:
        cross = self.cross(self.problem.domain.place(regions, covariates))
        chunks = self._chunks(cross)
        self._prepare(cross)
        estimates = run_tasks(_at_chunk, _Request(self, cross, ask), chunks, "Predicting")
        for estimate, rows in zip(estimates, chunks, strict=True):
            yield WeightedPiece(rows, np.ones(len(rows)), estimate)

    def _chunks(self, cross: Cross) -> list[Ints]:
        """Split the targets into tasks of bounded size: one, or an even number."""
        year_count = cross.first.covariates.shape[1]
        numbers_a_row = len(cross.weights) * len(cross.second) + 8 * len(self.design.points) * year_count
        most_rows = min(_CHUNK_ROWS, max(_CHUNK_NUMBERS // numbers_a_row, 1))
        count = math.ceil(len(cross.first) / most_rows)
        if count > 1 and count % 2 == 1:
            count += 1
        return np.array_split(np.arange(len(cross.first)), count)

    def _prepare(self, cross: Cross) -> None:
        """Work out once what all the tasks of a prediction need."""
        side_by_side = [partial(fill_caches, self, "mode")]
        if self.sharing.active and cross.first.gauges is None:
            side_by_side.append(partial(fill_caches, cross.first.parts, "covered"))
        run_here(operator.call, side_by_side)
        fill_caches(self, "_kept")
        fill_caches(cross, "solved")

    def at_pairs(self, pairs: SupportPairs, ask: Ask) -> Estimate:
        """Predict for some targets, from their `pairs` with the recorded gauges."""
        share = self.sharing.of(pairs)
        sharers = np.flatnonzero(share.weights.any(axis=1))
        chunk = _Chunk(pairs, self.problem.domain.diagonal(pairs.first), sharers, share.weights[sharers])
        has_transform = self.problem.prior.transform(self.design.points[0]).power is not None
        needs_years = ask.annual or has_transform
        has_many_values = self.mode.model.years.known.sum() >= _MANY_VALUES

        at_mode = self._at_point(0, chunk, ask, needs_years)
        by_point = [at_mode]
        for k in range(1, len(self.design.points)):
            prediction = self._at_point(k, chunk, ask, needs_years and not has_many_values)
            if has_many_values:
                wider_by = prediction.period_variance - at_mode.period_variance
                prediction = prediction._replace(variance=at_mode.variance + wider_by[:, None])
            by_point.append(prediction)
        return summarise(self.problem, self.design, pairs.first, by_point, share, ask)

    def _at_point(self, k: int, chunk: "_Chunk", ask: Ask, annual_spread: bool) -> PointPrediction:
        """Krige at the design's point k. Without `annual_spread`, each year gets the period's variance."""
        prior = self.problem.prior
        model, effect_variances, observed = self.conditioned(k)
        targets = self.targets(k, chunk.with_gauges)
        lasting, yearly = prior.covariances(self.design.points[k], chunk.with_themselves)
        if ask.part == "climate":
            targets = Targets(targets.lasting, 0 * targets.yearly, targets.design * prior.trend.lasting)
            yearly = 0 * yearly
        elif ask.part == "year":
            targets = Targets(0 * targets.lasting, targets.yearly, targets.design * ~prior.trend.lasting)
            lasting = 0 * lasting

        gauge_effects, _ = model.site_effects(effect_variances)
        shared_effects = chunk.shares @ gauge_effects[:, None]
        shift = np.zeros(targets.design.shape[:2])
        shift[chunk.sharers] = shared_effects
        if self.problem.pinned:
            yearly_errors = observed.noise * model.weights[..., 0]
            shift[chunk.sharers] += chunk.shares @ yearly_errors

        # The variances are for the field plus the shared effects, but the mean is for the field alone.
        if not ask.balanced:
            targets.lasting[chunk.sharers] += chunk.shares * effect_variances
            lasting[chunk.sharers] += chunk.shares**2 @ effect_variances
        mean, variance, period_variance = moments(model, targets, lasting, yearly, annual_spread)
        if not ask.balanced:
            mean[chunk.sharers] -= shared_effects
        return PointPrediction(mean, variance, period_variance, shift)

    @cached_property
    def effects(self) -> GaugeEffects:
        prior = self.problem.prior
        point = self.design.points[0]
        model = self.mode.model
        effect, variance = model.site_effects(self.mode.effect_variances)

        values = self.system.records.values
        transform = prior.transform(point)
        mapped = transform.inverse(transform.forward(values) - effect[:, None])
        departure = np.where(effect != 0, row_means(values - mapped), 0)
        runoff = np.maximum(abs(row_means(values)), abs(row_means(mapped)))
        # The effect's own sd leaves out that every gauge has some.
        chance = np.sqrt(variance + prior.effects(point, self.problem.gauges).squared_scales)

        coefficients = Marginals.gaussian(model.beta, (model.root**2).sum(axis=1))
        slopes = prior.trend.slopes_per_unit(coefficients)
        return GaugeEffects(
            departure=departure,
            share=abs(departure) / np.where(runoff > 0, runoff, 1),
            sds=abs(effect) / np.where(chance > 0, chance, 1),
            slopes=map_arrays(lambda of_trend: np.tile(of_trend, (len(values), 1)), slopes),
        )

    @cached_property
    def extended(self) -> Floats:
        return self.extend(np.arange(len(self.problem.recorded)))

    @cached_property
    def left_out(self) -> Estimate:
        fill_caches(self.mode.model, "lasting_covariance")
        fill_caches(self.sharing, "left_out")
        sites = np.arange(len(self.problem.recorded))
        batches = np.array_split(sites, len(sites) // _SITES_AT_ONCE + 1)
        return joined(run_here(self.leave_out, batches))

    def extend(self, sites: Ints) -> Floats:
        """The values of some recorded gauges. If the prior is sharing, predictions fill their gaps."""
        values = self.system.records.values[sites]
        has_gaps = np.isnan(values).any(axis=1)
        if self.sharing.active and has_gaps.any():
            pairs = self.cross(self.problem.gauges.take(sites[has_gaps])).pairs()
            values[has_gaps] = self.at_pairs(pairs, Ask(())).annual.mean
        return values

    def leave_out(self, sites: Ints) -> Estimate:
        """Predict some recorded gauges, each from all the others, in closed form and at the mode.

        Each shares the others' effects, but not their yearly errors.
        """
        model, effect_variances, observed = self.mode
        share = rows_of(self.sharing.left_out, sites)
        error, variance, shift = model.leave_out(sites, share.weights, effect_variances)
        # The gauge's own weight and noise came from its values: it gets those of a new gauge.
        variance -= effect_variances[sites, None] + observed.noise[sites]
        mean = observed.y[sites] - error
        # Years without a value are not scored, but must be finite.
        known = np.isfinite(mean)
        mean = np.where(known, mean, np.nanmean(mean, axis=1)[:, None])
        variance = np.where(known, variance, np.nanmean(variance, axis=1)[:, None])

        prediction = PointPrediction(
            mean, variance, variance[:, 0], np.broadcast_to(shift[:, None], mean.shape)
        )
        at_mode = Design(self.design.points[:1], np.ones(1))
        without_records = Share(0 * share.weights, share.rest)
        gauges = self.problem.gauges.take(sites)
        return summarise(self.problem, at_mode, gauges, [prediction], without_records, Ask(CHECKED))


class _Chunk(NamedTuple):
    """Some targets. The `sharers` are those that have `shares` (sharers, gauges) of the gauges' effects."""

    with_gauges: SupportPairs
    with_themselves: SupportPairs
    sharers: Ints
    shares: Floats


class _Request(NamedTuple):
    exact: Exact
    cross: Cross
    ask: Ask


def _at_chunk(request: _Request, rows: Ints) -> Estimate:
    return request.exact.at_pairs(request.cross.pairs(rows), request.ask)
