"""The posterior given all gauges at once, by the observation-space solver."""

from dataclasses import dataclass

import numpy as np

from spde_hydro.arrays import Floats, Ints
from spde_hydro.inference.kriging import Targets, moments
from spde_hydro.inference.marginals import Marginals
from spde_hydro.lazy import cached_property
from spde_hydro.models.estimate import CHECKED, Ask, Estimate, joined
from spde_hydro.models.spde.solvers.posterior import Design, Problem, Survey
from spde_hydro.models.spde.solvers.predictive import Conditional, summarise
from spde_hydro.models.spde.solvers.sharing import Share, Sharing
from spde_hydro.models.spde.solvers.system import Conditioned, System
from spde_hydro.models.spde.space import Cross, Pairs, Regions, Supports
from spde_hydro.parallel import run_tasks

_CHUNK_ROWS = 2500
_CHUNK_NUMBERS = 20_000_000


@dataclass(frozen=True, eq=False)
class Exact:
    """A `Posterior`."""

    problem: Problem
    design: Design

    @cached_property
    def system(self) -> System:
        return System.of(self.problem)

    @cached_property
    def sharing(self) -> Sharing:
        return Sharing(self.system.pairs, self.problem.prior.sharing)

    @cached_property
    def mode(self) -> Conditioned:
        return self.system.condition(self.design.points[0])

    def conditioned(self, k: int) -> Conditioned:
        return self.system.condition(self.design.points[k]) if k else self.mode

    def cross(self, first: Supports, second: Supports | None = None, count: int | None = None) -> Cross:
        """With the recorded gauges unless `second` is given, for the first `count` points or for all."""
        spectra = self.problem.prior.spectra(self.design.points[:count])
        return Cross(self.problem.domain, first, second or self.problem.gauges, spectra)

    def targets(self, k: int, pairs: Pairs) -> Targets:
        """At point k, from their `pairs` with the recorded gauges."""
        prior, point = self.problem.prior, self.design.points[k]
        return Targets(*prior.covariances(point, pairs), prior.trend.design(point, pairs.first))

    def at(self, regions: Regions, covariates: Floats, ask: Ask) -> Estimate:
        cross = self.cross(self.problem.domain.place(regions, covariates))
        width = len(cross.weights) * len(cross.second) + 8 * len(self.design.points) * covariates.shape[1]
        count = -(-len(regions) // min(_CHUNK_ROWS, max(_CHUNK_NUMBERS // width, 1)))
        chunks = np.array_split(np.arange(len(regions)), count + (count > 1 and count % 2))
        self.mode, cross.solved  # noqa: B018 - once, before the tasks share them
        return joined(list(run_tasks(_at_chunk, (self, cross, ask), chunks, "Predicting")))

    def at_pairs(self, pairs: Pairs, ask: Ask) -> Estimate:
        prior, own, found = self.problem.prior, self.problem.domain.diagonal(pairs.first), []
        share = self.sharing.of(pairs)
        for k, point in enumerate(self.design.points):
            model, effect_variances, observed = self.conditioned(k)
            (ku, kv, design), (lasting, yearly) = self.targets(k, pairs), prior.covariances(point, own)
            if ask.part == "climate":
                kv, yearly, design = 0 * kv, 0 * yearly, design * prior.trend.lasting
            elif ask.part == "year":
                ku, lasting, design = 0 * ku, 0 * lasting, design * ~prior.trend.lasting
            effects = share.weights @ model.site_effects(effect_variances)[0][:, None]
            if not ask.balanced:
                ku = ku + share.weights * effect_variances
                lasting = lasting + share.weights**2 @ effect_variances
            spread = ask.annual or prior.transform(point).power is not None
            mean, *variances = moments(model, Targets(ku, kv, design), lasting, yearly, spread)
            errors = share.weights @ (observed.noise * model.weights[..., 0])
            found.append(
                Conditional(mean - effects * (not ask.balanced), variances[0], variances[1], effects + errors)
            )
        return summarise(self.problem, self.design, pairs.first, found, share, ask)

    @cached_property
    def survey(self) -> Survey:
        return self.survey_of(np.arange(len(self.problem.recorded)))

    def survey_of(self, sites: Ints) -> Survey:
        """For some of the recorded gauges."""
        (model, effect_variances, _), gauges = self.mode, self.problem.gauges.take(sites)
        effect, variance = (own[sites] for own in model.site_effects(effect_variances))
        extended = self.system.records.values[sites]
        if self.sharing.active and np.isnan(extended).any():
            extended = self.at_pairs(self.cross(gauges).pairs(), Ask(())).annual.mean
        coefficients = np.tile([model.beta, (model.root**2).sum(axis=1)], (len(sites), 1, 1)).swapaxes(0, 1)
        scales = self.problem.prior.effects(self.design.points[0], gauges).scales
        slopes = Marginals.gaussian(*coefficients)
        return Survey(effect, variance**0.5, scales**0.5, extended, self._left_out(sites), slopes)

    def _left_out(self, sites: Ints) -> Estimate:
        """In closed form, at the mode. Each gauge shares the others' effects, but not their yearly errors."""
        (model, effect_variances, observed), (weights, rest) = self.mode, self.sharing.left_out()
        error, variance, shift = model.leave_out(sites, weights[sites], effect_variances)
        # The gauge's own weight and noise came from its values: it gets those of a new gauge.
        variance -= effect_variances[sites, None] + observed.noise[sites]
        mean = observed.y[sites] - error
        known = np.isfinite(mean)
        mean, variance = (np.where(known, own, np.nanmean(own, axis=1)[:, None]) for own in (mean, variance))
        found = Conditional(mean, variance, variance[:, 0], np.broadcast_to(shift[:, None], mean.shape))
        share, mode = Share(0 * weights[sites], rest[sites]), Design(self.design.points[:1], np.ones(1))
        return summarise(self.problem, mode, self.problem.gauges.take(sites), [found], share, Ask(CHECKED))


def _at_chunk(shared: tuple[Exact, Cross, Ask], rows: Ints) -> Estimate:
    exact, cross, ask = shared
    return exact.at_pairs(cross.pairs(rows), ask)
