"""The model of daily flows, and the way from hydrographs to its fit."""

from dataclasses import dataclass, replace
from typing import ClassVar

import numpy as np

from spde_hydro.catchments.gauges import Gauges
from spde_hydro.catchments.hydrographs import Hydrographs
from spde_hydro.errors import InputError, listed, warn
from spde_hydro.models.daily.fit import DailyFit, calibrated_state
from spde_hydro.models.daily.shapes import ShapeState, learn_shapes
from spde_hydro.models.series.base import SeriesModel, check_hydrographs
from spde_hydro.models.spde.adaptive import Adaptive
from spde_hydro.parallel import single_threaded_blas


@dataclass(frozen=True, kw_only=True)
class DailyFlows(SeriesModel):
    """Hydrographs as a level times a shape, for daily records of many gauges.

    The level is the mean over the period, as `Adaptive` maps it. The shape is √(flow / mean flow), and each
    day of it is a replicate of one random field, over place and over the catchments' attributes.

    Example:
        `DailyFlows().fit(hydrographs).duration(targets)`
    """

    name: ClassVar[str] = "spde"

    def fit(self, hydrographs: Hydrographs) -> DailyFit:
        """Fit the model of the mean flows (the level) and that of the daily shapes, and calibrate both."""
        gauges, shapes = _annual_gauges_and_shapes(hydrographs)
        _warn_of_short_records(hydrographs, gauges)
        annual = Adaptive().fit(gauges)
        return DailyFit(self, hydrographs, annual, calibrated_state(hydrographs, annual, shapes))

    def fit_fold(self, hydrographs: Hydrographs) -> DailyFit:
        """Fit for one fold of a validation: give no warnings, and skip what predictions do not need."""
        gauges, shapes = _annual_gauges_and_shapes(hydrographs)
        with single_threaded_blas():
            annual = Adaptive().restore(gauges, Adaptive().learn(gauges, predictions_only=True))
        return DailyFit(self, hydrographs, annual, calibrated_state(hydrographs, annual, shapes))

    def prepare(self, hydrographs: Hydrographs) -> None:
        Adaptive().prepare(hydrographs.yearly())


def _annual_gauges_and_shapes(hydrographs: Hydrographs) -> tuple[Gauges, ShapeState]:
    """Turn the hydrographs into gauges with yearly means, and fit the model of the daily shapes.

    A shape is the series √(flow / mean flow). The annual model maps the mean flow from the returned gauges.
    """
    check_hydrographs(hydrographs)
    if not (hydrographs.known.sum(axis=0) > 1).any():
        raise InputError("no two gauges have values at the same times: check the dates")
    gauges = hydrographs.yearly()
    with single_threaded_blas():
        shapes = learn_shapes(hydrographs, gauges)
    if gauges.has_years:
        return gauges, shapes
    # Without separate years, each gauge has one value, the mean of its record. Gaps can bias that mean, so it
    # is replaced by the mean over the whole period, which was estimated along with the shapes.
    assert gauges.m3s_per_km2 is not None
    means = shapes.means[:, None] / gauges.m3s_per_km2
    return replace(gauges, observed=np.where(np.isnan(means), gauges.observed, means)), shapes


def _warn_of_short_records(hydrographs: Hydrographs, gauges: Gauges) -> None:
    """Warn of the gauges that have days but no yearly value."""
    short = np.setdiff1d(hydrographs.recorded, gauges.recorded)
    if len(short) > 0:
        warn(
            f"gauges {listed(gauges.ids[short])} have no complete year, so they shape their neighbours' "
            "hydrographs but have no say in the mean flow"
        )
