"""TopREML without polygons."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd

from spde_hydro.arrays import Floats, Ints, Objects
from spde_hydro.catchments.ids import id_texts
from spde_hydro.catchments.network import Network
from spde_hydro.errors import InputError, listed
from spde_hydro.models.linear.between import AreasBetween, TargetPlacement, best_gauges
from spde_hydro.models.linear.exponential import ExponentialCovariance
from spde_hydro.models.linear.kriging import ResidualKriging, TargetLinks
from spde_hydro.models.linear.panel import Panel
from spde_hydro.models.topreml.covariance import Topology
from spde_hydro.models.topreml.model import TopREML
from spde_hydro.models.topreml.signatures import transformed, transformed_back


def topreml_table(
    sites: pd.DataFrame, *, covariates: Sequence[str] = (), model: TopREML | None = None
) -> tuple[pd.DataFrame, pd.Series]:
    """TopREML from a table of sites, without polygons.

    Args:
        sites: `id, next_down, x, y, area_km2, value`: the next site downstream, and the centroid (in metres)
            and area of each site's whole catchment. The value is missing at an ungauged site.
        covariates: The names of further columns of `sites`, to use as covariates.
        model: The TopREML settings; by default `TopREML()`.

    Returns:
        `id, mean, sd, lower, upper` for each site; and the estimated parameters.
    """
    if model is None:
        model = TopREML()
    table = _SiteTable.of(sites, covariates)
    gauged = table.gauged_rows
    between, placement = _place_sites(table)
    topology = Topology(between, table.centroids[gauged], model.connected_only)
    panel = Panel(table.values[gauged], table.covariates[gauged], variances=np.zeros((len(gauged), 1)))
    panel = transformed(panel, model.signature)
    theta = topology.fit_theta(panel)
    covariance = ExponentialCovariance.of(theta)

    kriging = ResidualKriging(panel, topology.covariance(theta), panel.spread)
    cross, variances = topology.target_covariances(theta, placement, table.centroids)
    if model.with_nugget:
        variances = variances + covariance.nugget
    kriged = kriging.estimate(TargetLinks(cross, variances, table.covariates), [0.95]).period
    columns = transformed_back(kriged, model.signature).columns()
    predictions = pd.DataFrame({"id": table.ids, **columns}).drop(columns=["field_sd", "effect"])

    parameters = {row.name: row.value for row in covariance.parameters(panel.spread[0] ** 2, "")}
    for name, slope in zip(covariates, kriging.slopes(), strict=True):
        parameters[f"slope_{name}"] = slope
    return predictions, pd.Series(parameters)


class _SiteTable(NamedTuple):
    """The user's sites as arrays. The values and the covariates have an axis for their single year."""

    ids: Objects
    centroids: Floats
    areas: Floats
    values: Floats
    covariates: Floats
    gauged_rows: Ints
    network: Network

    @classmethod
    def of(cls, sites: pd.DataFrame, covariates: Sequence[str]) -> "_SiteTable":
        """Read the user's table, and refuse one that cannot be kriged."""
        numeric = ["x", "y", "area_km2", *covariates]
        missing = [name for name in ("id", "next_down", "value", *numeric) if name not in sites]
        if missing:
            raise InputError(f"the table lacks the columns {listed(missing)}")
        ids = id_texts(sites["id"])
        numbers = sites[numeric].to_numpy(float)
        areas = numbers[:, 2]
        is_bad = ~np.isfinite(numbers).all(axis=1) | (areas <= 0) | pd.Index(ids).duplicated()
        if is_bad.any():
            raise InputError(
                f"sites {listed(ids[is_bad])} need a unique id, an area above 0, and all of {listed(numeric)}"
            )
        values = sites[["value"]].to_numpy(float)
        gauged_rows = np.flatnonzero(np.isfinite(values[:, 0]))
        if len(gauged_rows) < 2:
            raise InputError(f"at least 2 sites with values are needed, not {len(gauged_rows)}")
        return cls(
            ids=ids,
            centroids=numbers[:, :2],
            areas=areas,
            values=values,
            covariates=numbers[:, None, 3:],
            gauged_rows=gauged_rows,
            network=Network.from_ids(ids, id_texts(sites["next_down"])),
        )


def _place_sites(table: _SiteTable) -> tuple[AreasBetween, TargetPlacement]:
    """Find the areas between the gauged sites, and where every site lies among them."""
    gauged = table.gauged_rows
    # In the network's depth-first order, a site and all the sites upstream of it fill the positions from its
    # start up to its end. So one site is inside another's catchment if its start is in that range.
    starts, counts = table.network.runs
    ends = starts + counts
    is_gauge_inside = (starts[gauged] >= starts[:, None]) & (starts[gauged] < ends[:, None])
    is_gauge_downstream = (starts[:, None] > starts[gauged]) & (starts[:, None] < ends[gauged])
    # Of the gauges downstream of a site, the nearest is the one that starts last.
    next_gauge_down = best_gauges(starts[gauged], is_gauge_downstream)
    largest_gauge_inside = best_gauges(table.areas[gauged], is_gauge_inside)
    related_gauges = np.where(next_gauge_down >= 0, next_gauge_down, largest_gauge_inside)

    between = AreasBetween(table.areas[gauged], Network(next_gauge_down[gauged]))
    return between, TargetPlacement(between.split(is_gauge_inside, table.areas), related_gauges)
