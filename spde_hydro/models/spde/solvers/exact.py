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
"""So many values leave the yearly parameters little doubt, so years' variances are taken at the mode."""


@dataclass(frozen=True, eq=False)
class Exact:
    """The `Posterior` from one dense system of all the recorded gauges.

    The `design` has the weighted values ("points") of the hyperparameters over which predictions are mixed;
    point 0 is the mode. `sites` are indices among the gauges that have a record. A target with nearly a
    gauge's catchment "shares" a part of that gauge's lasting error, which is called the gauge's effect.
    """

    problem: Problem
    design: Design

    @classmethod
    def of(cls, problem: Problem, design: Design) -> "Exact":
        """The posterior, on a domain that keeps only the sparse solves that the design's fields need."""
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
    def _cached_models(self) -> list[Conditioned]:
        """The model given the records at the design's first points, for as many as `_KEPT_NUMBERS` allows."""
        years = self.mode.model.years
        # A model holds about eight matrices of gauges by gauges, and one for each pattern of gaps.
        numbers_a_point = 8 * years.level_covariance.size
        numbers_a_point += sum(group.inverse.size for group in years.observed + years.missing)
        others = self.design.points[1 : 1 + _KEPT_NUMBERS // numbers_a_point]
        return [self.mode, *run_here(self.system.condition, others)]

    def conditioned(self, k: int) -> Conditioned:
        """The model given the records, at the design's point k."""
        if k < len(self._cached_models):
            return self._cached_models[k]
        return self.system.condition(self.design.points[k])

    def cross(self, first: Supports, second: Supports | None = None, count: int | None = None) -> Cross:
        """Set up the covariances of `first` with `second`, which by default are the recorded gauges.

        They serve the design's first `count` points, or by default all of its points.
        """
        if second is None:
            second = self.problem.gauges
        spectra = self.problem.prior.spectra(self.design.points[:count])
        return Cross(self.problem.domain, first, second, spectra)

    def targets(self, k: int, pairs: SupportPairs) -> Targets:
        """The targets' prior covariances with the gauges, and their regression matrix, at point k.

        `pairs` pairs the targets with the recorded gauges.
        """
        prior = self.problem.prior
        point = self.design.points[k]
        lasting, yearly = prior.covariances(point, pairs)
        return Targets(lasting, yearly, prior.trend.design(point, pairs.first))

    def at(self, regions: Regions, covariates: Floats, ask: Ask) -> Estimate:
        """Predict for all the regions at once."""
        return joined([piece.arrays for piece in self.pieces(regions, covariates, ask)])

    def pieces(self, regions: Regions, covariates: Floats, ask: Ask) -> Iterator[WeightedPiece[Estimate]]:
        """Predict for the regions in parallel chunks, and yield each chunk's estimates with weight one."""
        cross = self.cross(self.problem.domain.place(regions, covariates))
        chunks = self._chunks(cross)
        self._prepare(cross)
        estimates = run_tasks(_predict_chunk, _Request(self, cross, ask), chunks, "Predicting")
        for estimate, rows in zip(estimates, chunks, strict=True):
            yield WeightedPiece(rows, np.ones(len(rows)), estimate)

    def _chunks(self, cross: Cross) -> list[Ints]:
        """Split the targets' rows into chunks of bounded size: one chunk, or an even number of them."""
        year_count = cross.first.covariates.shape[1]
        numbers_a_row = len(cross.weights) * len(cross.second) + 8 * len(self.design.points) * year_count
        most_rows = min(_CHUNK_ROWS, max(_CHUNK_NUMBERS // numbers_a_row, 1))
        count = math.ceil(len(cross.first) / most_rows)
        if count > 1 and count % 2 == 1:
            count += 1
        return np.array_split(np.arange(len(cross.first)), count)

    def _prepare(self, cross: Cross) -> None:
        """Fill the caches that all the chunks of a prediction need, so that no task computes them again."""
        side_by_side = [partial(fill_caches, self, "mode")]
        if self.sharing.active and cross.first.gauges is None:
            side_by_side.append(partial(fill_caches, cross.first.parts, "covered"))
        run_here(operator.call, side_by_side)
        fill_caches(self, "_cached_models")
        fill_caches(cross, "solved")

    def at_pairs(self, pairs: SupportPairs, ask: Ask) -> Estimate:
        """Predict for some targets, which `pairs` pairs with the recorded gauges.

        The targets are kriged at each point of the design, and the results are mixed. With many values, the
        variances of single years are computed at the mode alone. At the other points they are the mode's,
        plus the change in the variance of the period's mean.
        """
        share = self.sharing.of(pairs)
        sharers = np.flatnonzero(share.weights.any(axis=1))
        chunk = _Chunk(
            with_gauges=pairs,
            with_themselves=self.problem.domain.diagonal(pairs.first),
            sharers=sharers,
            shares=share.weights[sharers],
        )
        has_transform = self.problem.prior.transform(self.design.points[0]).power is not None
        needs_years = ask.annual or has_transform
        has_many_values = self.mode.model.years.known.sum() >= _MANY_VALUES

        at_mode = self._krige_at_point(0, chunk, ask, annual_spread=needs_years)
        by_point = [at_mode]
        for k in range(1, len(self.design.points)):
            prediction = self._krige_at_point(
                k, chunk, ask, annual_spread=needs_years and not has_many_values
            )
            if has_many_values:
                wider_by = prediction.period_variance - at_mode.period_variance
                prediction = prediction._replace(variance=at_mode.variance + wider_by[:, None])
            by_point.append(prediction)
        return summarise(self.problem, self.design, pairs.first, by_point, share, ask)

    def _krige_at_point(self, k: int, chunk: "_Chunk", ask: Ask, annual_spread: bool) -> PointPrediction:
        """Krige a chunk of targets at the design's point k, on the transformed scale.

        `ask.part` may keep only the `climate` or the `year` part of the field. If `ask.balanced`, the
        variances leave out the effects that targets share with gauges. Without `annual_spread`, each year
        gets the variance of the period's mean, which is cheaper.
        """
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
        if self.problem.pinned:  # a gauge's own polygon gets its very record, so yearly errors are shared too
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
        """Each recorded gauge's lasting departure from the map, and the trend's slopes, at the mode."""
        prior = self.problem.prior
        point = self.design.points[0]
        model = self.mode.model
        effect, variance = model.site_effects(self.mode.effect_variances)

        values = self.system.records.values
        transform = prior.transform(point)
        mapped = transform.inverse(transform.forward(values) - effect[:, None])
        departure = np.where(effect != 0, row_means(values - mapped), 0)
        runoff = np.maximum(abs(row_means(values)), abs(row_means(mapped)))
        # Every gauge has some effect, so what chance gives is the posterior variance plus the prior's.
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
        """The records of all the recorded gauges, with the gaps filled as by `extend`."""
        return self.extend(np.arange(len(self.problem.recorded)))

    @cached_property
    def left_out(self) -> Estimate:
        """Each recorded gauge predicted from all the others, computed in batches on local threads."""
        fill_caches(self.mode.model, "lasting_covariance")
        fill_caches(self.sharing, "left_out")
        sites = np.arange(len(self.problem.recorded))
        batches = np.array_split(sites, len(sites) // _SITES_AT_ONCE + 1)
        return joined(run_here(self.leave_out, batches))

    def extend(self, sites: Ints) -> Floats:
        """The records (sites, years) of some gauges. If effects are shared, predictions fill their gaps."""
        values = self.system.records.values[sites]
        has_gaps = np.isnan(values).any(axis=1)
        if self.sharing.active and has_gaps.any():
            pairs = self.cross(self.problem.gauges.take(sites[has_gaps])).pairs()
            values[has_gaps] = self.at_pairs(pairs, Ask(levels=())).annual.mean
        return values

    def leave_out(self, sites: Ints) -> Estimate:
        """Predict some recorded gauges, each from all the others, in closed form and at the mode.

        A left-out gauge shares the lasting effects of gauges with nearly its catchment, but not their yearly
        errors.
        """
        model, effect_variances, observed = self.mode
        share = rows_of(self.sharing.left_out, sites)
        error, variance, shift = model.leave_out(sites, share.weights, effect_variances)
        # The variances of the gauge's own effect and noise depend on its hidden values. They are taken off
        # here, and `summarise` adds those of a new gauge.
        variance -= effect_variances[sites, None] + observed.noise[sites]
        mean = observed.y[sites] - error
        # Years without a value are not scored, but must be finite.
        known = np.isfinite(mean)
        mean = np.where(known, mean, np.nanmean(mean, axis=1)[:, None])
        variance = np.where(known, variance, np.nanmean(variance, axis=1)[:, None])

        prediction = PointPrediction(
            mean, variance, period_variance=variance[:, 0], shift=np.broadcast_to(shift[:, None], mean.shape)
        )
        at_mode = Design(points=self.design.points[:1], weights=np.ones(1))
        without_records = Share(weights=0 * share.weights, rest=share.rest)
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


def _predict_chunk(request: _Request, rows: Ints) -> Estimate:
    """Predict for these rows of the request's targets."""
    return request.exact.at_pairs(request.cross.pairs(rows), request.ask)
