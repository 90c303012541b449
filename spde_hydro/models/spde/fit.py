"""An SPDE model conditioned on gauges."""

from collections.abc import Mapping
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd
from geopandas import GeoDataFrame

from spde_hydro.arrays import Bools, Floats, Ints
from spde_hydro.catchments.catchments import Catchments
from spde_hydro.catchments.covariates import AreaCovariate, upstream_values
from spde_hydro.catchments.gauges import row_means
from spde_hydro.catchments.zones import Zones
from spde_hydro.errors import InputError, check_choice, check_count, listed, warn
from spde_hydro.inference.marginals import Marginals
from spde_hydro.lazy import cached_property
from spde_hydro.limits import check_limit
from spde_hydro.models.base import Fit, Parameter
from spde_hydro.models.estimate import CHECKED, Ask, Estimate, Summary, each, joined
from spde_hydro.models.prediction import checks_table, record_table
from spde_hydro.models.spde.draws import draw
from spde_hydro.models.spde.prior.transform import Power
from spde_hydro.models.spde.reconcile import adjustments, ungauged_zones
from spde_hydro.models.spde.siting import RECORDS, rank
from spde_hydro.models.spde.solvers.choice import dense, posterior
from spde_hydro.models.spde.solvers.posterior import Design, Posterior, Problem
from spde_hydro.models.spde.space import Regions
from spde_hydro.models.spde.state import SpdeState

_SUSPECT_SHARE = 0.2
_SUSPECT_SDS = 2.0
_UNSETTLED = "the Hessian is not positive definite here, so this is no clear peak and the interval is rough"


@dataclass(frozen=True, eq=False)
class SpdeFit(Fit):
    """The fit of `Adaptive`, `Areal` or `Centroid`."""

    state: SpdeState
    _problem: Problem
    _solver: str
    _reconcile: bool

    @property
    def log_marginal_likelihood(self) -> float:
        """Of the values in their own unit, with the hyperparameters integrated out; see docs/model.md."""
        return self.state.log_marginal_likelihood

    @property
    def converged(self) -> bool:
        """Whether the search for the hyperparameters reached a mode."""
        return self.state.converged

    @property
    def climate_share(self) -> float:
        """The share of the variance in space that is the same in all years, with the nuggets."""
        climate, year = (
            np.array(
                [p.get(f"{name}_sd", 0) ** 2 + p.get(f"{name}_nugget", 0) ** 2 for p in self._design.points]
            )
            for name in ("climate", "year")
        )
        return float(self._design.weights @ (climate / (climate + year)))

    def fields(self, targets: GeoDataFrame | None = None) -> pd.DataFrame:
        """`id, year, climate, climate_sd, anomaly, anomaly_sd`: they sum to the field, transformed."""
        shapes, columns = self.targets(targets), dict[str, Floats]()
        solved, drained = self._posterior_for(shapes), self._drained(shapes)
        for name, part in (("climate", "climate"), ("anomaly", "year")):
            found = solved.at(*drained, Ask((), balanced=True, part=part)).annual
            columns |= {name: found.mean, f"{name}_sd": found.sd}
        return record_table(self.gauges, shapes.ids, columns)

    def draws(self, targets: GeoDataFrame | None = None, count: int = 100, *, seed: int = 0) -> Floats:
        """Joint draws (count, targets, years) of the field: no gauge's effect, errors or known transfers."""
        check_count(count)
        shapes = self.targets(targets)
        check_limit("jointly drawn targets", len(shapes), "draw for fewer")
        regions, covariates = (
            Regions.of(shapes.polygons),
            self.gauges.filled(self.gauges.covariates_of(shapes)),
        )
        if not self._adds_up:
            regions, covariates = self._drained(shapes)
        solved, rng = dense(self._posterior_for(shapes)), np.random.default_rng(seed)
        drawn = self._transform.inverse(draw(solved, regions, covariates, count, rng))
        if shapes.network is not None and self._adds_up:
            factors, shifts = self._reconciled(shapes, covariates, Ask(()))[2:]
            drawn = shapes.network.upstream_mean(drawn * factors[..., None] + shifts[..., None], shapes.areas)
        return np.moveaxis(drawn, 2, 0)

    def leave_out(self, groups: Mapping[str, object] | None = None) -> pd.DataFrame:
        """Each record predicted from the other gauges, with the columns of `validate`'s predictions.

        `groups` gives a label for each id, and gauges with one label are left out together. The
        hyperparameters have seen all the values. So have the gauges' weights, where one is left out alone.
        """
        gauges = self.gauges
        labels = gauges.ids if groups is None else pd.Series(gauges.ids).map(dict(groups))
        if (missing := np.asarray(pd.isna(labels))).any():
            raise InputError(f"gauges {listed(gauges.ids[missing])} have no group: give each id a label")
        codes = pd.factorize(labels)[0][gauges.recorded]
        alone, sizes = np.bincount(codes)[codes] == 1, np.bincount(codes)
        parts = [(gauges.recorded[alone], self._posterior.left_out.take(alone))]
        for code in np.flatnonzero((sizes > 1) & (sizes < len(codes))):
            parts.append((rows := gauges.recorded[codes == code], self._without(rows)))
        rows = np.concatenate([own for own, _ in parts])
        found, left = joined([own for _, own in parts]).take(np.argsort(rows)), gauges.take(np.sort(rows))
        imported = np.nan_to_num(left.observed - left.values)
        return checks_table(left, left.observed, found.annual.shifted(imported), CHECKED)

    def site(
        self,
        candidates: GeoDataFrame,
        count: int = 5,
        *,
        record: str = "full",
        targets: GeoDataFrame | None = None,
    ) -> GeoDataFrame:
        """Rank places for new gauges by how much they would cut the variance of the map's means.

        Args:
            candidates: Catchments that could be gauged, or a network of units.
            count: How many to pick, each given those before it.
            record: What a new gauge would record: the `full` period, or one `year`.
            targets: The map to improve. By default, the candidates.

        Returns:
            `id`, the share `reduction` that each cuts alone, and for those picked their `rank` and the
            `cumulative` share cut.
        """
        shapes = self.targets(candidates)
        mapped = shapes if targets is None else self.targets(targets)
        check_choice("record", record, RECORDS)
        check_limit("candidates", len(shapes), "leave out those that cannot be gauged")
        if not 1 <= count <= len(shapes):
            raise InputError(f"count must be from 1 to the {len(shapes)} candidates, not {count}")
        solved = dense(self._posterior_for(shapes, mapped))
        ranking = rank(solved, self._drained(shapes), self._drained(mapped), count, record)
        table = GeoDataFrame({"id": shapes.ids, "reduction": ranking.alone}, geometry=shapes.source.geometry)
        table.insert(1, "rank", pd.Series(np.arange(count) + 1, ranking.picked, dtype="Int64"))
        table.insert(3, "cumulative", pd.Series(ranking.gains.cumsum(), ranking.picked))
        return table.sort_values(["rank", "reduction"], ascending=[True, False]).reset_index(drop=True)

    @cached_property
    def _design(self) -> Design:
        return self.state.design

    @property
    def _transform(self) -> Power:
        return self._problem.prior.transform(self._design.points[0])

    @cached_property
    def _posterior(self) -> Posterior:
        return posterior(self._solver, self._problem, self._design)

    def _posterior_for(self, *targets: Catchments) -> Posterior:
        """On a wider mesh, if some targets are near the edge of the usual one or beyond it."""
        domain = self._problem.domain
        beyond = domain.grading.beyond(np.concatenate([shapes.polygons for shapes in targets]))
        if not (far := beyond > domain.grading.extension / 2).any():
            return self._posterior
        ids = np.concatenate([shapes.ids for shapes in targets])
        warn(
            f"targets {listed(ids[far])} reach up to {beyond.max() / 1000:,.0f} km beyond the gauges, "
            "which say little there"
        )
        wider = replace(domain, grading=replace(domain.grading, extension=2 * beyond.max()))
        return posterior(self._solver, replace(self._problem, domain=wider), self._design)

    def _drained(self, targets: Catchments) -> tuple[Regions, Floats]:
        """The regions that the targets' values are for, and their covariates."""
        return Regions.drained_by(targets), self.drained_covariates(targets)

    def _without(self, rows: Ints) -> Estimate:
        gauges = self.gauges
        fit = self.model.restore(gauges.hide(np.isin(np.arange(len(gauges)), rows)[:, None]), self.state)
        return fit.estimate(
            gauges.catchments.take(rows), gauges.covariate_values[rows], Ask(CHECKED, natural=True)
        )

    def _estimate(self, targets: Catchments, covariates: Floats, ask: Ask) -> Estimate:
        return self._posterior_for(targets).at(Regions.of(targets.polygons), covariates, ask)

    def _estimate_basins(self, units: Catchments, covariates: Floats, ask: Ask) -> Estimate:
        values = upstream_values(self.gauges.covariates, units, covariates)
        return self._posterior_for(units).at(Regions.drained_by(units), values, ask)

    def _estimate_network(self, units: Catchments, covariates: Floats, ask: Ask) -> Estimate:
        """The means add up, so they lack the effects; the intervals stretch to cover those."""
        assert units.network is not None
        local, direct, factors, shifts = self._reconciled(units, covariates, ask)
        own, positive = local.annual.mean * factors + shifts, self._transform.power is not None
        upstream = units.network.upstream_mean(own, units.areas)

        def moved(found: Summary, mean: Floats) -> Summary:
            effect = found.effect - (np.asarray(direct.shared) * (mean - found.mean).T).T
            return found.moved_to(mean, positive).stretched(effect, positive)

        annual, period = moved(direct.annual, upstream), moved(direct.period, upstream.mean(axis=1))
        return Estimate(annual, period, local.period.moved_to(own.mean(axis=1), positive))

    def _reconciled(
        self, units: Catchments, covariates: Floats, ask: Ask
    ) -> tuple[Estimate, Estimate, Floats, Floats]:
        """Direct predictions for the units and for their basins, and the adjustments to the units' means."""
        basins, size = Regions.drained_by(units), len(units)
        fed = np.flatnonzero(basins.stop > basins.start + 1)  # a headwater's basin is the unit itself
        regions = [basins.firsts(), basins.take(fed)]
        values = [covariates, upstream_values(self.gauges.covariates, units, covariates)[fed]]
        usual = self._transform.power and self._transform.centre
        if reconcile := self._reconcile and (usual or self.state.reconciles_linear):
            trusted = ~self._gauge_effects()[1][self.gauges.recorded]
            zones = Zones.of(units, self.gauges.catchments.polygons[self.gauges.recorded[trusted]])
            ungauged, shares = ungauged_zones(zones, units)
            regions.append(ungauged)
            values.append(
                (shares @ covariates.reshape(size, -1)).reshape(len(ungauged), *covariates.shape[1:])
            )
            is_area = [isinstance(covariate, AreaCovariate) for covariate in self.gauges.covariates]
            values[2][..., is_area] = np.log(ungauged.areas / 1e6)[:, None, None]
        solved, balanced = self._posterior_for(units), replace(ask, balanced=True)
        found = solved.at(Regions.concatenate(regions), np.concatenate(values), balanced)
        rows = np.arange(size)
        rows[fed] = size + np.arange(len(fed))
        local, direct = found.take(slice(size)), found.take(rows)
        if not reconcile:
            return local, direct, np.ones(covariates.shape[:2]), np.zeros(covariates.shape[:2])
        aims = np.vstack(
            [self._posterior.extended[trusted][zones.gauges], found.annual.mean[size + len(fed) :]]
        )
        return local, direct, *adjustments(zones, local.annual.mean, aims, usual)

    def _gauge_effects(self) -> tuple[Floats, Bools]:
        (effect, suspect), rows = super()._gauge_effects(), self.gauges.recorded
        found, values, transform = self._posterior.effects, self.gauges.values[rows], self._transform
        mapped = transform.inverse(transform.forward(values) - found.mean[:, None])
        effect[rows] = np.where(found.mean, row_means(values - mapped), 0)
        # Of the record or of the map, whichever is more, so that losses and gains are judged alike.
        runoff = np.maximum(abs(row_means(values)), abs(row_means(mapped)))
        # The effect's own sd leaves out that every gauge has some.
        chance = np.hypot(found.sd, found.scale)
        suspect[rows] = (abs(effect[rows]) > _SUSPECT_SHARE * runoff) & (
            abs(found.mean) > _SUSPECT_SDS * chance
        )
        return effect, suspect

    def _parameters(self) -> list[Parameter]:
        """Sds hold for runoff near the gauges' mean, where the transform has a slope of one."""
        state, mode, prior, rows = self.state, self._design.points[0], self._problem.prior, []
        intervals = dict(zip(state.names, zip(state.lower, state.upper, strict=True), strict=True))
        given = dict(getattr(self.model, "fixed", ()))
        for p in (p for p in prior.parameters if p.name in mode):
            value, low, high = np.array([mode[p.name], *intervals.get(p.name, [np.nan] * 2)]) / p.factor
            bounds = {"lower": p.lower, "upper": p.upper} if p.lower < p.upper and p.name not in given else {}
            notes = [
                f"at its {side} bound" for side, at in bounds.items() if abs(mode[p.name] / at - 1) < 1e-3
            ]
            note = "; ".join(notes + [_UNSETTLED] * (p.name in state.unsettled))
            unit = self.gauges.unit if p.unit is None else p.unit
            rows.append(Parameter(p.name, value, unit, p.meaning, low, high, note))
        if "climate_sd" in mode and "year_sd" in mode:
            meaning = "Share of the variation in space that all years have"
            rows.append(Parameter("climate_share", self.climate_share, "", meaning))
        slopes: Marginals = each(lambda own: own.mean(axis=0), self._posterior.effects.coefficients)
        return rows + prior.trend.describe(slopes, self.gauges.unit)
