"""Gaps in a yearly covariate, in years that have no record either."""

from dataclasses import replace

import numpy as np
import pandas as pd

from spde_hydro.catchments.covariates import Covariate, TableCovariate
from spde_hydro.catchments.gauges import Gauges
from spde_hydro.catchments.ids import match_ids
from spde_hydro.errors import listed, warn


def bridged(covariate: Covariate, gauges: Gauges) -> Covariate:
    """A yearly table often has gaps just where the records do. They are filled, with a warning."""
    if not isinstance(covariate, TableCovariate) or "year" not in covariate.table or not gauges.has_years:
        return covariate
    wide = covariate.table.pivot(index="id", columns="year", values="value")
    means = wide.mean(axis=1)
    # Amounts such as precipitation vary in proportion.
    if (wide.min(axis=None) >= 0) and (means > 0).all():
        guesses = np.outer(means, wide.div(means, axis=0).mean().reindex(gauges.years))
    else:
        guesses = np.add.outer(
            means.to_numpy(), wide.sub(means, axis=0).mean().reindex(gauges.years).to_numpy()
        )
    rows = match_ids(gauges.ids, wide.index.to_numpy(object))
    gaps = np.isnan(covariate.values(gauges.catchments, gauges.years)) & ~gauges.known
    gauge, year = np.nonzero(gaps & (rows >= 0)[:, None] & np.isfinite(guesses[rows]))
    if not len(gauge):
        return covariate
    warn(
        f"covariate {covariate.name!r} is missing in {len(gauge)} years that have no record either, at "
        f"{listed(np.unique(gauges.ids[gauge]))}; it is filled in from their other years and the other gauges"
    )
    filled = pd.DataFrame(
        {"id": wide.index[rows[gauge]], "year": gauges.years[year], "value": guesses[rows[gauge], year]}
    )
    return replace(covariate, table=pd.concat([covariate.table, filled], ignore_index=True))
