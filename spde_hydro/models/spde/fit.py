"""An SPDE model conditioned on gauges."""

from collections.abc import Mapping
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd
from geopandas import GeoDataFrame

from spde_hydro.arrays import Bools, Floats, Ints
from spde_hydro.catchments.catchments import Catchments
from spde_hydro.errors import InputError, check_choice, check_count, listed, warn
from spde_hydro.io.catchments import TargetSource
from spde_hydro.lazy import cached_property
from spde_hydro.limits import check_limit
from spde_hydro.models.base import Departures, Fit
from spde_hydro.models.estimate import CHECKED, Ask, Estimate, Estimates, joined, map_arrays, rows_of
from spde_hydro.models.prediction import checks_table, record_table
from spde_hydro.models.spde import parameters
from spde_hydro.models.spde.draws import draw
from spde_hydro.models.spde.network import Aims, Balanced, UnitsAndBasins
from spde_hydro.models.spde.siting import RECORDS, Places, rank
from spde_hydro.models.spde.solvers.choice import dense, posterior
from spde_hydro.models.spde.solvers.posterior import Posterior, blended
from spde_hydro.models.spde.solvers.tiled import Land, Tiled
from spde_hydro.models.spde.space import Regions
from spde_hydro.models.spde.state import SpdeState
from spde_hydro.models.spde.tile_scores import tile_scores
from spde_hydro.models.summary import Parameter

_SUSPECT_SHARE = 0.2
_SUSPECT_SDS = 2.0


@dataclass(frozen=True, eq=False)
class SpdeFit(Fit):
    """The fit of `Adaptive`, `Areal` or `Centroid`."""

    state: SpdeState
    _lands: tuple[Land, ...]
    _land_states: tuple[SpdeState, ...]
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
        shares = [parameters.climate_share(land.design) for land in self._lands]
        return float(np.average(shares, weights=[len(land.sites) for land in self._lands]))

    def findings(self) -> list[str]:
        """The sentences of `summary` on regions far apart, on tiles that differ, and on odd gauges."""
        sentences = super().findings()
        if len(self._lands) > 1:
            sentences.append(
                f"The gauges lie in {len(self._lands)} regions far apart, and each is mapped as if it were "
                "alone. The parameters are their means."
            )
        varying = sum(len(land.tiling.leaves) for land in self._lands if land.designs)
        if varying:
            sentences.append(
                f"The gauges show that places differ, so {varying} tiles have parameters of their own, which "
                "are drawn towards the whole region's. Each tile also weighs the odd gauges for itself."
            )
        for k, state in enumerate(self._land_states):
            if not np.isnan(state.effect_log_odds):
                where = f" in region {k + 1}" if len(self._lands) > 1 else ""
                favoured = parameters.describe_odd_gauges(state)
                sentences.append(f"Where a gauge{where} differs from its neighbours, {favoured}.")
        return sentences

    def tiles(self) -> pd.DataFrame:
        """A row for each tile: where it is, how well its gauges are predicted, and its parameters.

        The columns are those of tiles.csv in docs/outputs.md. A fit without tiles has one row.
        """
        return self.tile_table(self.leave_out())

    def tile_table(self, left_out: pd.DataFrame) -> pd.DataFrame:
        """The table of `tiles`, with the scores of these predictions from `leave_out`."""
        table = tile_scores(self.gauges, self.gauge_tiles(), left_out)
        rows = []
        for region, land in enumerate(self._lands, start=1):
            for leaf in land.tiling.leaves.tolist():
                rows.append(
                    {"region": region} | parameters.tile_columns(land.design_of(leaf), land.problem.prior)
                )
        return table.join(pd.DataFrame(rows, index=np.arange(len(rows)) + 1), on="tile")

    def gauge_tiles(self) -> Ints:
        """The number of each recorded gauge's tile. Tiles are counted from 1, through all the regions."""
        labels = np.zeros(len(self.gauges.recorded), dtype=int)
        tiles_so_far = 0
        for land in self._lands:
            labels[land.sites] = tiles_so_far + land.tiling.leaf_numbers(land.problem.places)
            tiles_so_far += len(land.tiling.leaves)
        return labels

    def fields(self, targets: TargetSource = None) -> pd.DataFrame:
        """The climate field and each year's anomaly, which sum to the transformed field.

        The columns are `id, year, climate, climate_sd, anomaly, anomaly_sd`.
        """
        shapes = self.targets(targets)
        solved = self._posterior_for(shapes)
        regions, covariates = self._drained_places(shapes)
        columns = {}
        for name, part in (("climate", "climate"), ("anomaly", "year")):
            annual = (
                blended(solved, regions, covariates, Ask(levels=(), balanced=True, part=part)).take().annual
            )
            columns[name] = annual.mean
            columns[f"{name}_sd"] = annual.sd
        return record_table(self.gauges, shapes.ids, columns)

    def draws(self, targets: TargetSource = None, count: int = 100, *, seed: int = 0) -> Floats:
        """Draw the targets' runoff jointly from the posterior, in the shape (count, targets, years).

        The draws are of the mapped field alone. They leave out a gauge's lasting effect, its yearly errors,
        and any known transfers of water. If the fit has a return period, each draw is multiplied by a draw of
        the growth curve, which makes it a return level.
        """
        check_count(count)
        catchments = self.targets(targets)
        check_limit("jointly drawn targets", len(catchments), "draw for fewer")
        if self._adds_up:
            regions = Regions.of(catchments.polygons)
            covariates = self.gauges.filled(self.gauges.covariates_of(catchments))
        else:
            regions, covariates = self._drained_places(catchments)
        rng = np.random.default_rng(seed)
        drawn = draw(dense(self._posterior_for(catchments)), regions, covariates, count, rng)
        if catchments.network is not None and self._adds_up:
            # So far the draws are of each unit's own polygon. They get the factors and shifts that bring the
            # map's means near the gauges' records, and are then averaged by area over each unit's basin.
            unadjusted = self._predict_without_effects(catchments, covariates, Ask(levels=()))
            all_years = slice(None)
            factors, shifts = unadjusted.adjustments(unadjusted.unit_means(all_years), all_years)
            drawn = catchments.network.upstream_mean(
                drawn * factors[..., None] + shifts[..., None], catchments.areas
            )
        return self.with_growth(np.moveaxis(drawn, 2, 0), catchments, rng)

    def leave_out(self, groups: Mapping[str, object] | None = None) -> pd.DataFrame:
        """Each record predicted from the other gauges, with the columns of `validate`'s predictions.

        `groups` gives a label for each id, and gauges with one label are left out together. The
        hyperparameters have seen all the values. So have the gauges' weights, where one is left out alone.
        """
        self.check_one_period()
        gauges = self.gauges
        labels = gauges.ids if groups is None else pd.Series(gauges.ids).map(dict(groups))
        has_no_group = np.asarray(pd.isna(labels))
        if has_no_group.any():
            raise InputError(f"gauges {listed(gauges.ids[has_no_group])} have no group: give each id a label")
        group_of_gauge = pd.factorize(labels)[0][gauges.recorded]
        sizes = np.bincount(group_of_gauge)
        is_alone = sizes[group_of_gauge] == 1

        batches = [gauges.recorded[is_alone]]
        estimates = [self._each_left_out(is_alone)]
        # A group of all the gauges leaves none to predict from.
        for group in np.flatnonzero((sizes > 1) & (sizes < len(group_of_gauge))):
            members = gauges.recorded[group_of_gauge == group]
            batches.append(members)
            estimates.append(self._predict_hidden(members))

        rows = np.concatenate(batches)
        in_order = np.argsort(rows)
        annual = rows_of(joined([estimate.annual for estimate in estimates]), in_order)
        left_out = gauges.take(rows[in_order])
        if gauges.transfers is not None:
            annual = annual.shifted(np.nan_to_num(left_out.observed - left_out.values))
        return checks_table(left_out, left_out.observed, annual, CHECKED)

    def _each_left_out(self, chosen: Bools) -> Estimate:
        """Predict the `chosen` ones of the recorded gauges, each from all the others.

        For a return period, the mapped mean is multiplied by a growth curve from which the gauge is left out
        too.
        """
        level = self._posterior.left_out.take(chosen)
        if self.growth is None or not chosen.any():
            return level
        pooled = self.growth.left_out(self.gauges.recorded[chosen])
        return self.growth.return_level_estimate(level, pooled, Ask(CHECKED, as_recorded=True))

    def site(
        self,
        candidates: TargetSource,
        count: int = 5,
        *,
        record: str = "full",
        targets: TargetSource = None,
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
        return self.ranked_sites(shapes, mapped, count, record)

    def ranked_sites(self, shapes: Catchments, mapped: Catchments, count: int, record: str) -> GeoDataFrame:
        """The table of `site`: candidates (`shapes`) ranked by their cut in the variance of `mapped`."""
        check_choice("record", record, RECORDS)
        check_limit("candidates", len(shapes), "leave out those that cannot be gauged")
        if not 1 <= count <= len(shapes):
            raise InputError(f"count must be from 1 to the {len(shapes)} candidates, not {count}")
        solved = dense(self._posterior_for(shapes, mapped))
        ranking = rank(solved, self._drained_places(shapes), self._drained_places(mapped), count, record)
        table = GeoDataFrame({"id": shapes.ids, "reduction": ranking.alone}, geometry=shapes.source.geometry)
        table.insert(1, "rank", pd.Series(np.arange(count) + 1, ranking.picked, dtype="Int64"))
        table.insert(3, "cumulative", pd.Series(ranking.gains.cumsum(), ranking.picked))
        return table.sort_values(["rank", "reduction"], ascending=[True, False]).reset_index(drop=True)

    @property
    def _is_positive(self) -> bool:
        """Whether a transform keeps every prediction from being negative."""
        return all("power" in land.design.points[0] for land in self._lands)

    @cached_property
    def _posterior(self) -> Posterior:
        return posterior(self._solver, self._lands, self.gauges.catchments.crs)

    def _posterior_for(self, *targets: Catchments) -> Posterior:
        """The posterior, on a wider mesh and with a warning if some targets lie far beyond the gauges."""
        regions = Regions.concatenate([Regions.drained_by(shapes).firsts() for shapes in targets])
        crs = self.gauges.catchments.crs
        beyond = Tiled(self._lands, crs).far_beyond(regions)
        if not beyond.any():
            return self._posterior
        ids = np.concatenate([shapes.ids for shapes in targets])
        warn(
            f"targets {listed(ids[beyond > 0])} reach up to {beyond.max() / 1000:,.0f} km beyond the gauges, "
            "which say little there"
        )
        if isinstance(self._posterior, Tiled):  # each tile widens its own mesh
            return self._posterior
        land = self._lands[0]
        return posterior(self._solver, [replace(land, problem=land.problem.holding(regions))], crs)

    def _drained_places(self, targets: Catchments) -> Places:
        """The regions that the targets' values are for, and their covariates."""
        return Places(Regions.drained_by(targets), self.drained_covariates(targets))

    def _predict_hidden(self, rows: Ints) -> Estimate:
        """Predict these gauges from all the others, at the same parameters."""
        gauges = self.gauges
        is_hidden = np.isin(np.arange(len(gauges)), rows)
        fit = self.model.conditioned(gauges.hide(is_hidden[:, None]), self.learned)
        ask = Ask(CHECKED, natural=True, as_recorded=True)
        return fit.estimate(gauges.catchments.take(rows), gauges.covariate_values[rows], ask)

    def _estimate(self, targets: Catchments, covariates: Floats, ask: Ask) -> Estimate:
        """Predict for each of the targets as a separate polygon, even if they form a network."""
        return self._natural(replace(targets, network=None), covariates, ask).take(slice(None))

    def _natural(self, targets: Catchments, covariates: Floats, ask: Ask) -> Estimates:
        """Predict the values without water transfers, for polygons or for a network.

        On a network, values that add up over area are summed downstream from the units. Other values, such as
        floods, are predicted for each basin as a whole.
        """
        if targets.network is None:
            return blended(self._posterior_for(targets), Regions.drained_by(targets), covariates, ask)
        if self._adds_up:
            direct = self._predict_without_effects(targets, covariates, ask)
            return Balanced(direct, len(self.gauges.years), self._is_positive)
        return UnitsAndBasins(self._posterior_for(targets), targets, self.gauges.covariates, covariates, ask)

    def _predict_without_effects(self, units: Catchments, covariates: Floats, ask: Ask) -> UnitsAndBasins:
        """Predict for a network's units and basins without the gauges' effects, so that the means can add up.

        If the model reconciles its map, the result also holds the records to aim at: those of the gauges that
        are not suspect, with their gaps filled.
        """
        aims = None
        # Some stored fits are reconciled only if they have a transform: see `reconciles_linear`.
        if self._reconcile and (self._is_positive or self.state.reconciles_linear):
            gauges = self.gauges
            is_trusted = ~self._gauge_effects().is_suspect[gauges.recorded]
            usual = min(land.problem.prior.centre for land in self._lands) if self._is_positive else None
            polygons = gauges.catchments.polygons[gauges.recorded[is_trusted]]
            aims = Aims(polygons, self._posterior.extended[is_trusted], usual)
        balanced = replace(ask, balanced=True)
        return UnitsAndBasins(
            self._posterior_for(units), units, self.gauges.covariates, covariates, balanced, aims
        )

    def _gauge_effects(self) -> Departures:
        """Each gauge's lasting departure from the map, which is zero for a gauge without a record.

        A gauge is suspect if its departure is large both as a share of its runoff and in sds.
        """
        effect = np.zeros(len(self.gauges))
        is_suspect = np.zeros(len(self.gauges), dtype=bool)
        of_recorded = self._posterior.effects
        effect[self.gauges.recorded] = of_recorded.departure
        is_suspect[self.gauges.recorded] = (of_recorded.share > _SUSPECT_SHARE) & (
            of_recorded.sds > _SUSPECT_SDS
        )
        return Departures(effect, is_suspect)

    def _parameters(self) -> list[Parameter]:
        """The hyperparameters, averaged over any regions far apart, and then the covariates' slopes."""
        fixed = dict(getattr(self.model, "fixed", ()))
        unit = self.gauges.unit
        by_land = [
            parameters.land_rows(state, land.problem.prior, fixed, unit)
            for state, land in zip(self._land_states, self._lands, strict=True)
        ]
        slopes = map_arrays(lambda of_gauges: of_gauges.mean(axis=0), self._posterior.effects.slopes)
        rows = parameters.pooled(by_land, [len(land.sites) for land in self._lands])
        return rows + self._lands[0].problem.prior.trend.describe(slopes, unit)
