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
_WETTEST = 15_000


def duplicates(gauges: Gauges) -> list[str]:
    """Pairs of recorded gauges with the same polygon."""
    (inner, outer), areas = containment(gauges.catchments), gauges.catchments.areas
    recorded = np.isin(np.arange(len(gauges)), gauges.recorded)
    same = (areas[inner] > _SAME_AREA * areas[outer]) & recorded[inner] & recorded[outer]
    return [f"{gauges.ids[a]} and {gauges.ids[b]}" for a, b in zip(inner[same], outer[same], strict=True)]


def contradictions(gauges: Gauges) -> list[str]:
    """Gauges whose flow does not fit that of the next gauges upstream, over the years that they share."""
    areas, found = gauges.catchments.areas, list[str]()
    if gauges.statistic != "mean":
        return found
    down = parents(gauges.catchments, gauges.recorded)[gauges.recorded]
    flows = gauges.values * areas[:, None]
    for gauge in np.unique(down[down >= 0]):
        upstream = gauges.recorded[down == gauge]
        shared = gauges.known[gauge] & gauges.known[upstream].all(axis=0)
        own, inflow = flows[gauge, shared].sum(), flows[upstream][:, shared].sum()
        covered = areas[upstream].sum() > (1 - _NOTHING_BETWEEN) * areas[gauge]
        if inflow > 0 and (own < (1 - _SHORTFALL) * inflow or (covered and own > (1 + _SURPLUS) * inflow)):
            found.append(
                f"{gauges.ids[gauge]} has {own / inflow:.0%} of the flow of "
                f"{listed(gauges.ids[upstream])} upstream"
            )
    return found


def excessive_transfers(gauges: Gauges) -> list[str]:
    """Those that bring more than a gauge records, or take over twice the wettest gauge's runoff."""
    imported = gauges.imported(gauges.catchments, gauges.catchments.areas)
    brought, recorded = (np.where(gauges.known, own, 0).sum(axis=1) for own in (imported, gauges.observed))
    taken = -imported.mean(axis=1) > 2 * np.nanmax(gauges.observed, initial=0)
    return [
        f"more {'enters' if brought[k] > recorded[k] else 'leaves'} {gauges.ids[k]}"
        for k in np.flatnonzero((brought > recorded) | taken)
    ]


def warn_of_contradictions(gauges: Gauges) -> None:
    if gauges.transfers is not None and (large := excessive_transfers(gauges)):
        warn(f"transfers are larger than their rivers, so check their unit: {listed(large)} than flows there")
    if gauges.unit == "mm/yr" and (wet := row_means(gauges.observed) > _WETTEST).any():
        warn(
            f"gauges {listed(gauges.ids[wet])} have over {_WETTEST:,} mm/yr, more than any known: "
            "check the unit and the area"
        )
    if same := duplicates(gauges):
        warn(f"these gauges have the same catchment: {listed(same)}")
    if gauges.m3s_per_km2 is not None and (found := contradictions(gauges)):
        more = f"; and {len(found) - 5} more, which `spde-hydro check` lists" if len(found) > 5 else ""
        warn(f"nested gauges break the water balance: {'; '.join(found[:5])}{more}")
