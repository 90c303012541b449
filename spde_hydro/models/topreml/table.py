"""TopREML without polygons."""

from collections.abc import Sequence

import numpy as np
import pandas as pd

from spde_hydro.catchments.ids import id_texts
from spde_hydro.catchments.network import Network
from spde_hydro.errors import InputError, listed
from spde_hydro.models.linear.between import Between
from spde_hydro.models.linear.fit import exponential_parameters
from spde_hydro.models.linear.kriging import Links, ResidualKriging
from spde_hydro.models.linear.panel import Panel
from spde_hydro.models.topreml.covariance import Topology
from spde_hydro.models.topreml.model import TopREML
from spde_hydro.models.topreml.signatures import restored


def topreml_table(
    sites: pd.DataFrame, *, covariates: Sequence[str] = (), model: TopREML | None = None
) -> tuple[pd.DataFrame, pd.Series]:
    """TopREML from a table of sites, without polygons.

    Args:
        sites: `id, next_down, x, y, area_km2, value`: the next site downstream, and the centroid (in metres)
            and area of each site's whole catchment. The value is missing at an ungauged site.
        covariates: Names of further columns.
        model: By default `TopREML()`.

    Returns:
        `id, mean, sd, lower, upper` for each site; and the estimated parameters.
    """
    model, numeric = model or TopREML(), ["x", "y", "area_km2", *covariates]
    if missing := [name for name in ("id", "next_down", "value", *numeric) if name not in sites]:
        raise InputError(f"the table lacks the columns {listed(missing)}")
    ids, numbers = id_texts(sites["id"]), sites[numeric].to_numpy(float)
    if (bad := ~np.isfinite(numbers).all(axis=1) | ~(numbers[:, 2] > 0) | pd.Index(ids).duplicated()).any():
        raise InputError(
            f"sites {listed(ids[bad])} need a unique id, an area above 0, and all of {listed(numeric)}"
        )
    values = sites[["value"]].to_numpy(float)
    centroids = numbers[:, :2]
    areas = numbers[:, 2]
    drift = numbers[:, None, 3:]
    if len(rows := np.flatnonzero(np.isfinite(values[:, 0]))) < 2:
        raise InputError(f"at least 2 sites with values are needed, not {len(rows)}")

    network = Network.from_ids(ids, id_texts(sites["next_down"]))
    first, count = network.runs
    inside = (first[rows] >= first[:, None]) & (first[rows] < (first + count)[:, None])
    around = (first[:, None] > first[rows]) & (first[:, None] < (first + count)[rows])
    down = np.where(around.any(axis=1), (around * (1 + first[rows])).argmax(axis=1), -1)
    related = np.where(
        down >= 0, down, np.where(inside.any(axis=1), (inside * areas[rows]).argmax(axis=1), -1)
    )
    between = Between(areas[rows], Network(down[rows]))
    topology = Topology(between, centroids[rows], model.connected_only)

    panel = model.conserved(Panel(values[rows], drift[rows], np.zeros((len(rows), 1))))
    theta = topology.estimate(panel)
    kriging = ResidualKriging(panel, topology.covariance(theta), panel.spread)
    cross, own = topology.links(theta, between.split(inside, areas), centroids, related)
    links = Links(cross, own + model.with_nugget * np.exp(theta[2]), drift)
    found = restored(kriging.estimate(links, [0.95]).period, model.signature).columns()
    parameters = {p.name: p.value for p in exponential_parameters(theta, panel.spread[0] ** 2, "")}
    parameters |= {f"slope_{name}": slope for name, slope in zip(covariates, kriging.slopes(), strict=True)}
    return pd.DataFrame({"id": ids, **found}).drop(columns=["field_sd", "effect"]), pd.Series(parameters)
