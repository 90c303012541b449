"""The growth curves in the report of a return period, as the data that growth.js draws."""

from typing import NamedTuple

import numpy as np

from spde_hydro.arrays import Floats, Ints
from spde_hydro.catchments.catchments import Catchments
from spde_hydro.models.base import Fit
from spde_hydro.models.estimate import rows_of
from spde_hydro.models.growth.growth import Growth
from spde_hydro.models.growth.pooling import sites_of
from spde_hydro.models.growth.quantiles import Rarity, growth_bands
from spde_hydro.models.growth.sites import GrowthSites
from spde_hydro.report.drawn_map import Packed, rounded
from spde_hydro.report.page import ScriptData

_PERIODS = (1.05, 1.25, 2, 5, 10, 20, 50, 100, 200)
_MOST_TARGETS = 50_000
_SAME_RIVER = 0.99
"""A target with this overlap is shown over a gauge's years."""
_TARGETS_AT_ONCE = 1000


class DrawnCurves(NamedTuple):
    """What growth.js draws: the `data` about the curves, or None for none, and their packed values."""

    data: ScriptData | None
    packed_text: str


def growth_curves(fit: Fit, targets: Catchments, order: Ints, level: float) -> DrawnCurves:
    """The data from which the report draws each target's growth curve, with the targets in `order`.

    A target that is nearly a gauge's catchment also gets that gauge's yearly extremes. The result is empty if
    the fit has no growth curves, or if there are too many targets.
    """
    growth = fit.growth
    if growth is None or len(order) > _MOST_TARGETS:
        return DrawnCurves(None, "")
    periods = sorted({*_PERIODS, growth.rarity.period})
    rarities = [Rarity(period, growth.rarity.is_low) for period in periods]
    sites = rows_of(sites_of(fit.gauges, targets, fit.drained_covariates(targets)), order)
    bands = Packed.of(growth_bands(growth.pool.at(sites), rarities, level))
    gauges = _gauges_at(growth, sites)
    records = {
        gauge: {"id": fit.gauges.ids[gauge], "values": rounded(_relative_years(growth, gauge))}
        for gauge in np.unique(gauges[gauges >= 0]).tolist()
    }
    data = {"periods": periods, "largest": bands.largest, "gauges": gauges.tolist(), "records": records}
    return DrawnCurves(data, bands.text)


def _relative_years(growth: Growth, gauge: int) -> Floats:
    """A gauge's yearly extremes over their mean, from the most common to the rarest."""
    extremes = growth.pool.extremes
    values = extremes.values[gauge]
    ascending = np.sort(values[np.isfinite(values)])
    if extremes.means[gauge] != 0:
        ascending = ascending / extremes.means[gauge]
    return ascending[::-1] if extremes.is_low else ascending


def _gauges_at(growth: Growth, sites: GrowthSites) -> Ints:
    """For each site, the row of the recorded gauge whose catchment is nearly the same, or -1 if none is."""
    rows = growth.pool.rows
    gauged = growth.pool.sites
    gauges = []
    for first in range(0, len(sites.places), _TARGETS_AT_ONCE):
        overlaps = rows_of(sites, slice(first, first + _TARGETS_AT_ONCE)).overlaps(gauged)
        gauges.append(np.where(overlaps.max(axis=1) > _SAME_RIVER, rows[overlaps.argmax(axis=1)], -1))
    return np.concatenate(gauges)
