"""Daily flows for any targets, from a fitted level and shape."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import pandas as pd

from spde_hydro.arrays import Bools, Floats, Ints
from spde_hydro.catchments.catchments import Catchments
from spde_hydro.catchments.covariates import Covariate
from spde_hydro.catchments.hydrographs import Hydrographs
from spde_hydro.lazy import cached_property
from spde_hydro.models.daily.bands import DayErrors
from spde_hydro.models.daily.curves import with_low_flows_of
from spde_hydro.models.daily.kriging import ShapeKriging, Shapes, Survey
from spde_hydro.models.daily.levels import FlowLevels, left_out_levels, mapped_levels
from spde_hydro.models.daily.records import GapFiller
from spde_hydro.models.daily.shapes import ShapeState, shape_tiles
from spde_hydro.models.daily.tiles import ShapeTiles
from spde_hydro.models.estimate import map_arrays, rows_of
from spde_hydro.models.prediction import stretches
from spde_hydro.models.series.base import SeriesFit, SeriesModel, TargetOutlets, Trials
from spde_hydro.models.series.curves import CurveErrors, RootCurves
from spde_hydro.models.series.flows import Flows
from spde_hydro.models.series.gaps import Filled
from spde_hydro.models.spde.fit import SpdeFit
from spde_hydro.models.spde.parameters import pooled
from spde_hydro.models.spde.solvers.tiled import Land
from spde_hydro.models.spde.space import Regions
from spde_hydro.models.summary import Parameter
from spde_hydro.parallel import single_threaded_blas, stream_here
from spde_hydro.progress import track


@dataclass(frozen=True, eq=False)
class DailyState:
    """What is estimated beyond the level, under the names that it is stored by."""

    shapes: ShapeState
    curves: Floats
    """The duration curve of each gauge that has a shape."""
    day_errors: DayErrors
    curve_errors: CurveErrors


class _LeftOutGauges(NamedTuple):
    """The gauges that have a shape and a level, as the other gauges give those."""

    rows: Ints
    shapes: Shapes
    levels: FlowLevels
    observed_curves: Floats

    @classmethod
    def of(cls, survey: Survey, state: ShapeState, annual: SpdeFit) -> "_LeftOutGauges":
        """Predict each gauge from the others, and keep those whose predicted level is above zero."""
        levels = rows_of(left_out_levels(annual, state.means), state.rows)
        kept = np.flatnonzero(levels.mean > 0)
        shapes = rows_of(survey.left_out, kept)
        return cls(state.rows[kept], shapes, rows_of(levels, kept), survey.curves[kept])


def calibrated_state(hydrographs: Hydrographs, annual: SpdeFit, shapes: ShapeState) -> DailyState:
    """Complete the state with the errors that the intervals are made of.

    Each gauge's level and shape are predicted from the other gauges, and compared with its record: first as
    a duration curve, and then day by day.
    """
    survey = _survey(shape_tiles(hydrographs, annual.gauges, shapes))
    rows, predicted, levels, observed_curves = _LeftOutGauges.of(survey, shapes, annual)
    curves = _root_curves(predicted, levels)
    level_errors = np.sqrt(shapes.means[rows] / levels.mean)
    curve_errors = CurveErrors.of(curves, observed_curves, level_errors[:, None])

    roots = _daily_roots(predicted, curve_errors.corrected(curves), _mapped_days(hydrographs, annual))
    observed = np.sqrt(hydrographs.specific[rows] / levels.mean[:, None])
    day_errors = DayErrors.of(roots, levels.scales(roots, predicted.variance), observed)
    return DailyState(shapes, survey.curves, day_errors, curve_errors)


@dataclass(frozen=True, eq=False)
class DailyFit(SeriesFit):
    """The fit of `DailyFlows`. `annual` is the fit of the level, as `map` would make it."""

    model: SeriesModel
    hydrographs: Hydrographs
    annual: SpdeFit
    state: DailyState

    def parameters(self) -> pd.DataFrame:
        """The shape's parameters by name, as `value, unit, meaning`. The level's are in `annual`."""
        table = pd.DataFrame(self.parameter_rows(), columns=list(Parameter._fields))
        return table.set_index("name")[["value", "unit", "meaning"]]

    def parameter_rows(self) -> list[Parameter]:
        """The shape's parameters, pooled over the lands by their numbers of gauges."""
        lands = self._tiles.lands
        return pooled([_land_parameters(land) for land in lands], [len(land.sites) for land in lands])

    def trials(self, level: float) -> Trials:
        """Predict each gauge's flows from the other gauges, at the fitted parameters."""
        rows, shapes, levels, _ = _LeftOutGauges.of(self._left_out, self.state.shapes, self.annual)
        return Trials(
            rows, self._specific_flows(shapes, levels, level).scaled_by(self.hydrographs.areas_km2[rows])
        )

    @cached_property
    def _tiles(self) -> ShapeTiles:
        return shape_tiles(self.hydrographs, self.annual.gauges, self.state.shapes)

    @cached_property
    def _left_out(self) -> Survey:
        return _survey(self._tiles)

    def _flows(self, targets: Catchments, level: float, covariates: Sequence[Covariate]) -> Iterator[Flows]:
        """Multiply each target's level by its shape. A target that is a gauge gets its completed record."""
        outlets = TargetOutlets.of(targets, self.hydrographs)
        is_gauged = np.isin(outlets.gauges, self.hydrographs.recorded)
        levels = mapped_levels(self.annual, targets, covariates)
        attributes = self.annual.drained_covariates(targets, covariates).mean(axis=1, keepdims=True)
        with single_threaded_blas():
            shapes = self._tiles.at(Regions.drained_by(targets), attributes, self.state.curves)
        has_gaps_to_fill = not self.hydrographs.known[outlets.gauges[is_gauged]].all()
        filler = None
        if has_gaps_to_fill:
            filler = GapFiller.of(self.hydrographs, self.state.shapes, self._left_out, self.annual)

        def completed_record(gauge: int) -> Filled:
            if filler is None or self.hydrographs.known[gauge].all():
                return Filled.of_complete(self.hydrographs.specific[gauge])
            return filler.filled(gauge)

        def of_stretch(rows: slice) -> Flows:
            flows = self._specific_flows(shapes.take(rows), rows_of(levels, rows), level)
            for row in np.flatnonzero(is_gauged[rows]).tolist():
                record = completed_record(outlets.gauges[rows][row])
                _overwrite_row(flows, row, record.flows(level))
            return flows.scaled_by(outlets.areas_km2[rows])

        parts = stretches(len(targets), len(self.hydrographs.times))
        return track(stream_here(of_stretch, parts), "Writing the days", len(parts))

    def _specific_flows(self, shapes: Shapes, levels: FlowLevels, level: float) -> Flows:
        """Combine shapes and levels into flows in m³/s/km², with intervals of the probability `level`."""
        state = self.state
        curves = _root_curves(shapes, levels)
        mapped_days = _mapped_days(self.hydrographs, self.annual)
        roots = _daily_roots(shapes, state.curve_errors.corrected(curves), mapped_days)
        scales = levels.scales(roots, shapes.variance)
        relative = Flows(
            series=state.day_errors.bounded(roots, scales, level),
            sd=state.day_errors.sd(roots, scales),
            duration=state.curve_errors.bounded(curves, level),
        )
        return relative.scaled_by(levels.mean)


def _land_parameters(land: Land) -> list[Parameter]:
    """The estimates of one land's shape, in the units that they are shown in."""
    point = land.design.points[0]
    rows = []
    for term in land.problem.prior.terms:
        for quantity in term.parameters:
            value = point[quantity.name] / quantity.factor
            unit = "" if quantity.unit is None else quantity.unit
            rows.append(Parameter(quantity.name, value, unit, quantity.meaning))
    return rows


def _survey(tiles: ShapeTiles) -> Survey:
    """Predict each gauge's shape from the others, in the tile that it is in."""
    with single_threaded_blas():
        return tiles.of_gauges(ShapeKriging.survey, "Leaving each gauge out")


def _root_curves(shapes: Shapes, levels: FlowLevels) -> RootCurves:
    """The kriged duration curves, with the size of their errors from the shape and from the level."""
    scales = np.sqrt(shapes.variance.mean(axis=1, keepdims=True))
    return RootCurves(shapes.curves, scales, levels.root_sds(shapes.curves))


def _mapped_days(hydrographs: Hydrographs, annual: SpdeFit) -> Bools:
    """The steps in the years that the level is the mean of."""
    if not annual.gauges.has_years:
        return np.ones(len(hydrographs.times), dtype=bool)
    return np.isin(hydrographs.times.year, annual.gauges.years)


def _daily_roots(shapes: Shapes, curves: Floats, mapped_days: Bools) -> Floats:
    """Each day's √(flow / level): the shapes with the `curves`' low flows, scaled to the mapped level."""
    roots = with_low_flows_of(curves, shapes.mean)
    # The level is the mean flow of the mapped days, so on those the roots' mean square must be one.
    mean_squares = (roots**2).mean(axis=1, where=mapped_days, keepdims=True)
    return roots / np.sqrt(np.where(mean_squares > 0, mean_squares, 1))


def _overwrite_row(flows: Flows, row: int, of_one_target: Flows) -> None:
    """Replace one row of every array of the `flows`, in place."""

    def overwrite(array: Floats, replacement: Floats) -> None:
        array[row] = replacement[0]

    map_arrays(overwrite, flows, of_one_target)
