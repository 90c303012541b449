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
    """Gauges' daily shapes and mean flows (`levels`), each predicted without the gauge's own record.

    `rows` are their rows in the hydrographs, and `observed_curves` are their own duration curves.
    """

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
    """Measure the leave-one-out errors that intervals are built from, and return the whole state.

    Each gauge's level (its mean flow) and its shape, √(flow / mean flow), are predicted from the other
    gauges. The prediction is compared with the gauge's record: first as a duration curve, and then day by
    day.
    """
    survey = _leave_each_gauge_out(shape_tiles(hydrographs, annual.gauges, shapes))
    rows, predicted, levels, observed_curves = _LeftOutGauges.of(survey, shapes, annual)
    curves = _root_curves(predicted, levels)
    root_level_ratios = np.sqrt(shapes.means[rows] / levels.mean)
    curve_errors = CurveErrors.of(curves, observed_curves, root_level_ratios[:, None])

    roots = _daily_roots(predicted, curve_errors.corrected(curves), _mapped_days(hydrographs, annual))
    observed = np.sqrt(hydrographs.specific[rows] / levels.mean[:, None])
    day_errors = DayErrors.of(roots, levels.scales(roots, predicted.variance), observed)
    return DailyState(shapes, survey.curves, day_errors, curve_errors)


@dataclass(frozen=True, eq=False)
class DailyFit(SeriesFit):
    """The fit of `DailyFlows`, which predicts a hydrograph as a level times a squared shape.

    The level is the mean flow, and `annual` is its fit, as `map` would make it. The shape is the daily series
    √(flow / mean flow), which is kriged from the gauges' shapes.
    """

    model: SeriesModel
    hydrographs: Hydrographs
    annual: SpdeFit
    state: DailyState

    def parameters(self) -> pd.DataFrame:
        """The shape's parameters by name, as `value, unit, meaning`. The level's are in `annual`."""
        table = pd.DataFrame(self.parameter_rows(), columns=list(Parameter._fields))
        return table.set_index("name")[["value", "unit", "meaning"]]

    def parameter_rows(self) -> list[Parameter]:
        """The shape's parameters, pooled over the separately fitted regions (lands) by their gauge counts."""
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
        return _leave_each_gauge_out(self._tiles)

    def _flows(self, targets: Catchments, level: float, covariates: Sequence[Covariate]) -> Iterator[Flows]:
        """Yield the targets' flows in m³/s, for a few consecutive targets at a time.

        An ungauged target's flows come from its mapped level and its kriged shape. A target that is a gauge
        gets the gauge's own record, with any gaps filled.
        """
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

        def flows_of_targets(rows: slice) -> Flows:
            flows = self._specific_flows(shapes.take(rows), rows_of(levels, rows), level)
            for row in np.flatnonzero(is_gauged[rows]).tolist():
                record = completed_record(outlets.gauges[rows][row])
                _overwrite_row(flows, row, record.flows(level))
            return flows.scaled_by(outlets.areas_km2[rows])

        parts = stretches(len(targets), len(self.hydrographs.times))
        return track(stream_here(flows_of_targets, parts), "Writing the days", len(parts))

    def _specific_flows(self, shapes: Shapes, levels: FlowLevels, level: float) -> Flows:
        """Combine kriged shapes and mean flows (`levels`) into flows in m³/s/km².

        `level` is not a flow: it is the probability of the intervals. `roots` are values of √(flow / mean
        flow).
        """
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
    """The fitted shape parameters of one land (a separately fitted region), in their display units."""
    point = land.design.points[0]
    rows = []
    for term in land.problem.prior.terms:
        for quantity in term.parameters:
            value = point[quantity.name] / quantity.factor
            unit = "" if quantity.unit is None else quantity.unit
            rows.append(Parameter(quantity.name, value, unit, quantity.meaning))
    return rows


def _leave_each_gauge_out(tiles: ShapeTiles) -> Survey:
    """Predict each gauge's daily shape and duration curve from the other gauges of its tile."""
    with single_threaded_blas():
        return tiles.of_gauges(ShapeKriging.survey, "Leaving each gauge out")


def _root_curves(shapes: Shapes, levels: FlowLevels) -> RootCurves:
    """The kriged duration curves of √(flow / mean flow), with the scales of their errors.

    One scale comes from the kriging variance of the shapes, and one from the uncertainty of the mean flow.
    """
    scales = np.sqrt(shapes.variance.mean(axis=1, keepdims=True))
    return RootCurves(shapes.curves, scales, levels.root_sds(shapes.curves))


def _mapped_days(hydrographs: Hydrographs, annual: SpdeFit) -> Bools:
    """A mask of the time steps that lie in the years from which the `annual` fit maps the mean flow."""
    if not annual.gauges.has_years:
        return np.ones(len(hydrographs.times), dtype=bool)
    return np.isin(hydrographs.times.year, annual.gauges.years)


def _daily_roots(shapes: Shapes, curves: Floats, mapped_days: Bools) -> Floats:
    """The final values (targets, days) of √(flow / mean flow).

    The drier days of the kriged `shapes` are moved onto the duration `curves`. Each row is then rescaled so
    that its mean square is one over the `mapped_days`, which are the days that the mean flow refers to.
    """
    roots = with_low_flows_of(curves, shapes.mean)
    mean_squares = (roots**2).mean(axis=1, where=mapped_days, keepdims=True)
    return roots / np.sqrt(np.where(mean_squares > 0, mean_squares, 1))


def _overwrite_row(flows: Flows, row: int, of_one_target: Flows) -> None:
    """Replace one row of every array of the `flows`, in place."""

    def overwrite(array: Floats, replacement: Floats) -> None:
        array[row] = replacement[0]

    map_arrays(overwrite, flows, of_one_target)
