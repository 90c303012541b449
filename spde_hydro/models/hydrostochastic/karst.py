"""Sauquet's karst correction: what a gauge lacks against a map made without it is taken to go underground."""

from collections.abc import Sequence

import numpy as np
import pandas as pd

from spde_hydro.catchments.gauges import Gauges, check_gauges, row_means
from spde_hydro.catchments.ids import id_texts, match_ids
from spde_hydro.catchments.nesting import containment
from spde_hydro.errors import InputError, listed
from spde_hydro.models.base import Model
from spde_hydro.models.estimate import Ask
from spde_hydro.models.hydrostochastic.model import HydroStochastic


def karst_transfers(gauges: Gauges, ids: Sequence[str], model: Model | None = None) -> pd.DataFrame:
    """`from, to, discharge_m3s` (and `year`): the loss above each of these gauges, as `read_gauges` takes it.

    A gain is negative. The map is made without these gauges and those downstream, which share their loss. A
    year without a record gets the mean loss.

    Args:
        gauges: From `read_gauges`.
        ids: Of the gauges whose shortfall goes underground.
        model: That makes the map.
    """
    check_gauges(gauges)
    names = id_texts([ids] if isinstance(ids, str) else list(ids))
    rows = np.unique(found := match_ids(names, gauges.ids))
    if (unknown := ~np.isin(found, gauges.recorded)).any():
        raise InputError(f"karst gauges {listed(names[unknown])} are not gauges with values")
    if gauges.m3s_per_km2 is None:
        raise InputError("the karst correction needs values that are runoff: give their --unit")
    inner, outer = containment(gauges.catchments)
    hidden = np.isin(np.arange(len(gauges)), np.append(rows, outer[np.isin(inner, rows)]))
    fit = (model or HydroStochastic()).fit(gauges.hide(hidden[:, None]))
    mapped = fit.estimate(
        gauges.catchments.take(rows), fit.gauges.covariate_values[rows], Ask(())
    ).annual.mean
    lacking = (
        (mapped - gauges.observed[rows]) * gauges.m3s_per_km2 * gauges.catchments.areas[rows, None] / 1e6
    )
    lacking = np.where(np.isnan(lacking), row_means(lacking)[:, None], lacking)
    upstream = np.eye(len(rows))
    both = np.isin(inner, rows) & np.isin(outer, rows)
    upstream[np.searchsorted(rows, outer[both]), np.searchsorted(rows, inner[both])] = 1
    table = pd.DataFrame(
        {
            "from": gauges.ids[rows].repeat(len(gauges.years)),
            "to": None,
            "year": np.tile(gauges.years, len(rows)),
            "discharge_m3s": np.linalg.solve(upstream, lacking).ravel(),
        }
    )
    return table if gauges.has_years else table.drop(columns="year")
