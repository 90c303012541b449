"""Gauges that contradict one another."""

import numpy as np

from spde_hydro.catchments.gauges import Gauges, row_means
from spde_hydro.catchments.nesting import containment, parents
from spde_hydro.errors import listed, warn

_SAME_AREA = 0.999
_NOTHING_BETWEEN = 0.03
"""Gauges upstream that leave less than this share of a catchment should add up to it."""
_SHORTFALL = 0.02
_SURPLUS = 0.1
"""The shares by which a gauge's flow may fall short of, and exceed, that of the gauges upstream."""
_WETTEST_MM = 15_000
_MOST_SHOWN = 5


def duplicates(gauges: Gauges) -> list[str]:
    """Name the pairs of recorded gauges that have the same polygon."""
    inner, outer = containment(gauges.catchments)
    areas = gauges.catchments.areas
    is_recorded = np.isin(np.arange(len(gauges)), gauges.recorded)
    is_same = (areas[inner] > _SAME_AREA * areas[outer]) & is_recorded[inner] & is_recorded[outer]
    pairs = zip(gauges.ids[inner[is_same]], gauges.ids[outer[is_same]], strict=True)
    return [f"{first} and {second}" for first, second in pairs]


def contradictions(gauges: Gauges) -> list[str]:
    """Describe each gauge whose mean flow contradicts the summed flow of the next gauges upstream.

    The flows are compared over the years that all those gauges have. The outflow is too low if it is clearly
    less than the inflow. It is too high only if it is clearly more, and the gauges upstream cover nearly all
    of the catchment. Statistics other than the mean do not add up, and are not checked.
    """
    if gauges.statistic != "mean":
        return []
    areas = gauges.catchments.areas
    next_down = parents(gauges.catchments, gauges.recorded)[gauges.recorded]
    flows = gauges.values * areas[:, None]
    descriptions = []
    for gauge in np.unique(next_down[next_down >= 0]):
        upstream = gauges.recorded[next_down == gauge]
        shared_years = gauges.known[gauge] & gauges.known[upstream].all(axis=0)
        outflow = flows[gauge, shared_years].sum()
        inflow = flows[upstream][:, shared_years].sum()
        has_nothing_between = areas[upstream].sum() > (1 - _NOTHING_BETWEEN) * areas[gauge]
        is_too_low = outflow < (1 - _SHORTFALL) * inflow
        is_too_high = has_nothing_between and outflow > (1 + _SURPLUS) * inflow
        if inflow > 0 and (is_too_low or is_too_high):
            descriptions.append(
                f"{gauges.ids[gauge]} has {outflow / inflow:.0%} of the flow of "
                f"{listed(gauges.ids[upstream])} upstream"
            )
    return descriptions


def excessive_transfers(gauges: Gauges) -> list[str]:
    """Describe the gauges whose known water transfers (diversions or karst) are implausibly large.

    Too much enters a catchment if the import exceeds what its gauge recorded. Too much leaves if the mean
    export, as runoff, is over twice the highest value at any gauge.
    """
    imported = gauges.imported(gauges.catchments, gauges.catchments.areas)
    total_imported = np.where(gauges.known, imported, 0).sum(axis=1)
    total_recorded = np.where(gauges.known, gauges.observed, 0).sum(axis=1)
    too_much_enters = total_imported > total_recorded
    too_much_leaves = -imported.mean(axis=1) > 2 * np.nanmax(gauges.observed, initial=0)
    descriptions = []
    for row in np.flatnonzero(too_much_enters | too_much_leaves):
        verb = "enters" if too_much_enters[row] else "leaves"
        descriptions.append(f"more {verb} {gauges.ids[row]}")
    return descriptions


def warn_of_contradictions(gauges: Gauges) -> None:
    """Warn of transfers and runoff that are too large, of doubled gauges, and of broken water balances."""
    if gauges.transfers is not None:
        excessive = excessive_transfers(gauges)
        if excessive:
            warn(
                "transfers are larger than their rivers, so check their unit: "
                f"{listed(excessive)} than flows there"
            )
    if gauges.unit == "mm/yr":
        is_too_wet = row_means(gauges.observed) > _WETTEST_MM
        if is_too_wet.any():
            warn(
                f"gauges {listed(gauges.ids[is_too_wet])} have over {_WETTEST_MM:,} mm/yr, "
                "more than any known: check the unit and the area"
            )
    doubled = duplicates(gauges)
    if doubled:
        warn(f"these gauges have the same catchment: {listed(doubled)}")
    if gauges.m3s_per_km2 is not None:
        unbalanced = contradictions(gauges)
        if unbalanced:
            shown = "; ".join(unbalanced[:_MOST_SHOWN])
            if len(unbalanced) > _MOST_SHOWN:
                shown += f"; and {len(unbalanced) - _MOST_SHOWN} more, which `spde-hydro check` lists"
            warn(f"nested gauges break the water balance: {shown}")
