"""Sauquet's karst correction: what a gauge lacks against a map made without it is taken to go underground."""

from collections.abc import Sequence

import numpy as np
import pandas as pd

from spde_hydro.arrays import Floats, Ints
from spde_hydro.catchments.gauges import Gauges, check_gauges, row_means
from spde_hydro.catchments.ids import id_texts, match_ids
from spde_hydro.catchments.nesting import containment
from spde_hydro.errors import InputError, listed
from spde_hydro.models.base import Model
from spde_hydro.models.estimate import Ask
from spde_hydro.models.hydrostochastic.model import HydroStochastic


def karst_transfers(gauges: Gauges, ids: Sequence[str], model: Model | None = None) -> pd.DataFrame:
    """Estimate the loss above each of these gauges, as a table of transfers that `read_gauges` takes.

    Its columns are `from, to, discharge_m3s` (and `year`). A gain is negative. The map is made without these
    gauges and those downstream, which share their loss. A year without a record gets the mean loss.

    Args:
        gauges: The gauges and their records, from `read_gauges`.
        ids: The ids of the gauges whose shortfall goes underground.
        model: The method that makes the map; by default `HydroStochastic()`.
    """
    check_gauges(gauges)
    names = id_texts([ids] if isinstance(ids, str) else list(ids))
    named_rows = match_ids(names, gauges.ids)
    is_unknown = ~np.isin(named_rows, gauges.recorded)
    if is_unknown.any():
        raise InputError(f"karst gauges {listed(names[is_unknown])} are not gauges with values")
    if gauges.m3s_per_km2 is None:
        raise InputError("the karst correction needs values that are runoff: give their --unit")
    if model is None:
        model = HydroStochastic()

    rows = np.unique(named_rows)
    inner, outer = containment(gauges.catchments)
    downstream = outer[np.isin(inner, rows)]
    is_hidden = np.isin(np.arange(len(gauges)), np.append(rows, downstream))
    fit = model.fit(gauges.hide(is_hidden[:, None]))
    mapped = fit.estimate(gauges.catchments.take(rows), fit.gauges.covariate_values[rows], Ask(()))

    missing_depths = mapped.annual.mean - gauges.observed[rows]
    shortfalls = missing_depths * gauges.m3s_per_km2 * gauges.catchments.areas[rows, None] / 1e6
    shortfalls = np.where(np.isnan(shortfalls), row_means(shortfalls)[:, None], shortfalls)
    table = pd.DataFrame(
        {
            "from": gauges.ids[rows].repeat(len(gauges.years)),
            "to": None,
            "year": np.tile(gauges.years, len(rows)),
            "discharge_m3s": _local_losses(shortfalls, rows, inner, outer).ravel(),
        }
    )
    return table if gauges.has_years else table.drop(columns="year")


def _local_losses(shortfalls: Floats, rows: Ints, inner: Ints, outer: Ints) -> Floats:
    """Turn shortfalls (rows, years), which accumulate downstream, into each gauge's own loss.

    The shortfall at one of the gauges in `rows` is its own loss plus the losses of those upstream of it.
    `inner` and `outer` list all the pairs of gauges of which the first lies inside the second.
    """
    is_among_rows = np.isin(inner, rows) & np.isin(outer, rows)
    includes = np.eye(len(rows))
    includes[np.searchsorted(rows, outer[is_among_rows]), np.searchsorted(rows, inner[is_among_rows])] = 1
    return np.linalg.solve(includes, shortfalls)
