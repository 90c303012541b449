"""An SPDE model conditioned on gauges."""

from collections.abc import Mapping
from copy import copy
from dataclasses import dataclass, field, replace
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd
from geopandas import GeoDataFrame

from spde_hydro.arrays import Bools, Floats, Ints
from spde_hydro.catchments.catchments import Catchments
from spde_hydro.catchments.covariates import covariate_values, upstream_values
from spde_hydro.catchments.gauges import row_means
from spde_hydro.errors import InputError, check_choice, check_count, listed, warn
from spde_hydro.inference.hyper import HyperPosterior, Values
from spde_hydro.lazy import cached_property
from spde_hydro.limits import check_limit
from spde_hydro.models.base import Fit, Parameter
from spde_hydro.models.estimate import Estimate
from spde_hydro.models.prediction import record_table
from spde_hydro.models.spde.describe import climate_share, describe
from spde_hydro.models.spde.draws import draw
from spde_hydro.models.spde.geometry import Geometry
from spde_hydro.models.spde.posterior import Posterior
from spde_hydro.models.spde.problem import Problem, Scales
from spde_hydro.models.spde.regions import Regions
from spde_hydro.models.spde.siting import RECORDS, rank
from spde_hydro.models.spde.solvers import posterior
from spde_hydro.models.spde.transform import Power

if TYPE_CHECKING:
    from spde_hydro.models.spde.model import SpdeModel

_SUSPECT_SHARE = 0.2
_SUSPECT_SDS = 2.0
_MAP_SAMPLE = 1000


@dataclass(frozen=True, eq=False)
class SpdeFit(Fit):
    """The fit of `Adaptive`, `Areal` or `Centroid`."""

    model: "SpdeModel"
    _part: str = field(default="all", init=False, repr=False)

    @property
    def log_marginal_likelihood(self) -> float:
        """Of the values in their own unit, with the hyperparameters integrated out."""
        return self._hyper.log_marginal_likelihood

    @property
    def converged(self) -> bool:
        """Whether the search for the hyperparameters reached their mode."""
        return self._hyper.converged

    @property
    def climate_share(self) -> float:
        """The share of the variance in space that is the same in all years."""
        return float(self._hyper.weights @ [climate_share(point) for point in self._points])

    def fields(self, targets: GeoDataFrame | None = None) -> pd.DataFrame:
        """`id, year, climate, climate_sd, anomaly, anomaly_sd`: they sum to runoff on the model's scale."""
        shapes = self._targets(targets)
        regions, covariates = self._drained(shapes)
        solved = self._posterior_for(shapes)
        climate, year = (solved.at(regions, covariates, part).annual for part in ("climate", "year"))
        columns = {
            "climate": climate.mean,
            "climate_sd": climate.sd,
            "anomaly": year.mean,
            "anomaly_sd": year.sd,
        }
        return record_table(self.gauges, shapes.ids, columns)

    def draws(self, targets: GeoDataFrame | None = None, count: int = 100, *, seed: int = 0) -> Floats:
        """Joint posterior draws of natural runoff, of shape (count, targets, years)."""
        check_count(count)
        shapes = self._targets(targets)
        check_limit("jointly drawn targets", len(shapes), "draw for fewer")
        regions = Regions.of(shapes.polygons)
        covariates = covariate_values(self.gauges.covariates, shapes, self.gauges.years)
        exact = self._posterior_for(shapes).near(regions)
        drawn = self._transform.inverse(draw(exact, regions, covariates, count, np.random.default_rng(seed)))
        if shapes.network is not None:
            drawn = shapes.network.upstream_mean(
                drawn * self._factors(shapes, covariates)[..., None], shapes.areas
            )
        return np.moveaxis(drawn, 2, 0)

    def leave_out(self, groups: Mapping[str, object] | None = None) -> pd.DataFrame:
        """`id, year, observed, mean, sd, lower, upper`: each record predicted from the other gauges.

        `groups` gives a label for each id, and gauges with one label are left out together. This is in
        closed form, at the hyperparameters' mode and the gauges' weights, which have seen all the values.
        """
        labels = self.gauges.ids if groups is None else pd.Series(self.gauges.ids).map(dict(groups))
        if (missing := np.asarray(pd.isna(labels))).any():
            raise InputError(f"gauges {listed(self.gauges.ids[missing])} have no group: give each id a label")
        codes = pd.factorize(labels)[0]
        members = np.split(np.argsort(codes, kind="stable"), np.cumsum(np.bincount(codes))[:-1])
        true, recorded = map(self._transform.marginals, self._posterior.leave_out(members))
        found = recorded._replace(mean=true.mean).shifted(
            np.nan_to_num(self.gauges.observed - self.gauges.values)
        )
        table = record_table(
            self.gauges, self.gauges.ids, {"observed": self.gauges.observed, **found._asdict()}
        )
        return table.dropna(subset="mean").reset_index(drop=True)

    def site(
        self,
        candidates: GeoDataFrame,
        count: int = 5,
        *,
        record: str = "full",
        targets: GeoDataFrame | None = None,
    ) -> GeoDataFrame:
        """Rank new gauges by how much a `full` record, or one `year`, would cut the map's variance.

        The map is the period's mean at the `targets` (default: the candidates). Each row has `id`, the
        share `reduction` that the candidate cuts alone, and for the `count` picked one after another their
        `rank` and the `cumulative` share cut.
        """
        shapes = self._targets(candidates)
        return self._site(shapes, shapes if targets is None else self._targets(targets), count, record)

    def _site(self, candidates: Catchments, targets: Catchments, count: int, record: str) -> GeoDataFrame:
        check_choice("record", record, RECORDS)
        check_limit("candidates", len(candidates), "leave out those that cannot be gauged")
        if not 1 <= count <= len(candidates):
            raise InputError(f"count must be from 1 to the {len(candidates)} candidates, not {count}")
        (regions, covariates), (mapped, map_covariates) = self._drained(candidates), self._drained(targets)
        sample = np.sort(np.random.default_rng(0).permutation(len(mapped))[:_MAP_SAMPLE])
        exact = self._posterior_for(candidates, targets).near(regions)
        ranking = rank(exact, regions, covariates, mapped.take(sample), map_covariates[sample], count, record)
        table = GeoDataFrame(
            {"id": candidates.ids, "reduction": ranking.alone}, geometry=candidates.source.geometry
        )
        table.insert(1, "rank", pd.Series(np.arange(count) + 1, ranking.picked, dtype="Int64"))
        table.insert(3, "cumulative", pd.Series(ranking.cumulative, ranking.picked))
        return table.sort_values(["rank", "reduction"], ascending=[True, False]).reset_index(drop=True)

    @cached_property
    def _hyper(self) -> HyperPosterior:
        return HyperPosterior.from_arrays(self._state)

    @cached_property
    def _points(self) -> list[Values]:
        held = dict(zip(self._state["held_names"].tolist(), self._state["held_values"].tolist(), strict=True))
        return [self._hyper.values(k) | held for k in range(len(self._hyper.weights))]

    @cached_property
    def _problem(self) -> Problem:
        return self.model._problem(
            self.gauges, Scales(*(self._state[f"scale_{name}"] for name in Scales._fields))
        )

    @property
    def _transform(self) -> Power:
        return self._problem.transform(self._points[0])

    @cached_property
    def _posterior(self) -> Posterior:
        return self._solve(self.model._geometry(self.gauges))

    def _solve(self, geometry: Geometry) -> Posterior:
        return posterior(self.model.solver, self._problem, geometry, self._points, self._hyper.weights)

    def _posterior_for(self, *targets: Catchments) -> Posterior:
        """On a wider mesh, if some targets are near the edge of the usual one or beyond it."""
        geometry = self.model._geometry(self.gauges)
        grading = geometry.grading
        beyond = grading.beyond(np.concatenate([shapes.polygons for shapes in targets]))
        if not (far := beyond > grading.extension / 2).any():
            return self._posterior
        ids = np.concatenate([shapes.ids for shapes in targets])
        warn(
            f"targets {listed(ids[far])} reach up to {beyond.max() / 1000:,.0f} km beyond the gauges, "
            "which say little there"
        )
        return self._solve(replace(geometry, grading=replace(grading, extension=2 * beyond.max())))

    def _drained(self, targets: Catchments) -> tuple[Regions, Floats]:
        """The regions that the targets' values are for, and their covariates."""
        return Regions.drained_by(targets), self._drained_covariates(targets)

    def _factors(self, units: Catchments, covariates: Floats) -> Floats:
        """What each unit's runoff is multiplied by in each year, to keep the map to the gauges."""
        return np.ones(covariates.shape[:2])

    def _estimate(self, targets: Catchments, covariates: Floats) -> Estimate:
        return self._transform.estimate(
            self._posterior_for(targets).at(Regions.of(targets.polygons), covariates, self._part)
        )

    def _for_period(self) -> "SpdeFit":
        if self._transform.power is not None:  # the back-transformed means need the years' spread
            return self
        self._posterior  # noqa: B018 - the copy shares it
        lighter = copy(self)
        object.__setattr__(lighter, "_part", "period")
        return lighter

    def _estimate_network(self, units: Catchments, covariates: Floats) -> Estimate:
        assert units.network is not None
        solved, basins = self._posterior_for(units), Regions.drained_by(units)
        local = solved.at(basins.firsts(), covariates, "period")
        direct = solved.at(basins, upstream_values(self.gauges.covariates, units, covariates), self._part)
        return direct.centred_on(units.network.upstream_mean(local.annual.mean, units.areas), local.period)

    def _estimate_records(self, rows: Ints) -> Estimate:
        """A gauge's errors have no mean in the values' unit, so they only add to the spread."""
        recorded = self._transform.estimate(self._posterior.at_gauges(rows, noise=True))
        if self._transform.power is None:
            return recorded
        true = self._transform.estimate(self._posterior.at_gauges(rows, noise=False))
        return Estimate(
            recorded.annual._replace(mean=true.annual.mean), recorded.period._replace(mean=true.period.mean)
        )

    def _gauge_effects(self) -> tuple[Floats, Bools]:
        if "gauge_sd" not in self._points[0]:
            return super()._gauge_effects()
        mean, sd = self._posterior.effects()
        values, transform = self.gauges.values, self._transform
        effect = np.nan_to_num(
            row_means(values - transform.inverse(transform.forward(values) - mean[:, None]))
        )
        # Of the record or of the map, whichever is more, so that losses and gains are judged alike.
        runoff = np.maximum(abs(row_means(values)), abs(row_means(values) - effect))
        # The effect's own sd leaves out that every gauge has some.
        chance = np.sqrt(sd**2 + self._problem.effects(self._points[0]).scales)
        return effect, (abs(effect) > _SUSPECT_SHARE * runoff) & (abs(mean) > _SUSPECT_SDS * chance)

    def _parameters(self) -> list[Parameter]:
        slopes = self._posterior.coefficients()
        return describe(
            self.gauges, self._problem.scales, self._points[0], self._hyper, slopes, self.climate_share
        )

    def _quick_checks(self) -> pd.DataFrame:
        return self.leave_out()
