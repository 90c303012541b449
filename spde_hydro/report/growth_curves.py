"""The growth curves in the report of a return period, as the data that growth.js draws."""

from typing import Any

import numpy as np

from spde_hydro.arrays import Ints
from spde_hydro.catchments.catchments import Catchments
from spde_hydro.models.base import Fit
from spde_hydro.models.growth.growth import Growth
from spde_hydro.models.growth.pooling import sites_of
from spde_hydro.models.growth.quantiles import Rarity, growth_bands
from spde_hydro.models.growth.sites import GrowthSites
from spde_hydro.report.drawn_map import Packed, rounded

_PERIODS = (1.05, 1.25, 2, 5, 10, 20, 50, 100, 200)
_MOST_TARGETS = 50_000
_SAME_RIVER = 0.99
"""A target with this overlap is shown over a gauge's years."""
_TARGETS_AT_ONCE = 1000


def growth_curves(
    fit: Fit, targets: Catchments, order: Ints, level: float
) -> tuple[dict[str, Any] | None, str]:
    """For the targets in their drawn `order`; nothing if the fit has no curves or they are too many."""
    growth = fit.growth
    if growth is None or len(order) > _MOST_TARGETS:
        return None, ""
    period, is_low = growth.rarity
    periods = sorted({*_PERIODS, period})
    sites = sites_of(fit.gauges, targets, fit.drained_covariates(targets)).take(order)
    bands = Packed.of(
        growth_bands(growth.pool.at(sites), [Rarity(years, is_low) for years in periods], level)
    )
    gauges = _gauges_at(growth, sites)
    extremes = growth.pool.extremes
    records = {}
    for gauge in np.unique(gauges[gauges >= 0]).tolist():
        values = extremes.values[gauge]
        ascending = np.sort(values[np.isfinite(values)]) / (extremes.means[gauge] or 1.0)
        common_to_rare = ascending[::-1] if is_low else ascending
        records[gauge] = {"id": fit.gauges.ids[gauge], "values": rounded(common_to_rare)}
    return {
        "periods": periods,
        "largest": bands.largest,
        "gauges": gauges.tolist(),
        "records": records,
    }, bands.text


def _gauges_at(growth: Growth, sites: GrowthSites) -> Ints:
    """For each site, the row of the recorded gauge that has about its catchment, or -1."""
    rows = growth.pool.rows
    gauged = growth.pool.gauge_sites.take(rows)
    gauges = []
    for first in range(0, len(sites.places), _TARGETS_AT_ONCE):
        overlaps = sites.take(slice(first, first + _TARGETS_AT_ONCE)).overlaps(gauged)
        gauges.append(np.where(overlaps.max(axis=1) > _SAME_RIVER, rows[overlaps.argmax(axis=1)], -1))
    return np.concatenate(gauges)
