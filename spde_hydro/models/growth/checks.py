"""Gauges whose floods or low flows the pooled curves may not describe."""

import numpy as np
import pandas as pd

from spde_hydro.arrays import Bools, Floats, Objects
from spde_hydro.errors import listed
from spde_hydro.models.growth.pooling import Pool

_FALSE_SHARE = 0.1
"""Of the gauges that are named, about this share at most is named by chance."""
_TREND_YEARS = 10


def gauge_checks(pool: Pool, ids: Objects) -> pd.DataFrame:
    """`id, n_years, l_cv, l_skew, misfit, trend`, for each recorded gauge.

    A `misfit`'s ratios are far from what the other gauges expect. `trend` is 1 or -1 where Kendall's test
    finds that its values rise or fall, and else 0.
    """
    from scipy.stats import kendalltau  # slow to load, and every map imports this module

    extremes = pool.extremes.take(pool.rows)
    taus = np.zeros(len(pool.rows))
    chances = np.ones(len(pool.rows))
    for row, values in enumerate(extremes.values):
        known = np.isfinite(values)
        if known.sum() >= _TREND_YEARS and np.ptp(values[known]) > 0:
            taus[row], chances[row] = kendalltau(extremes.years[known], values[known])
    columns = {
        "id": ids[pool.rows],
        "n_years": extremes.counts,
        "l_cv": extremes.curves.l_cv,
        "l_skew": extremes.curves.l_skew,
        "misfit": _is_clear(pool.left_out().chances),
        "trend": np.where(_is_clear(chances), np.sign(taus), 0).astype(int),
    }
    return pd.DataFrame(columns)


def _is_clear(chances: Floats) -> Bools:
    """Among so many tests, by Benjamini and Hochberg's rule. Few gauges must still pass at 1%."""
    from scipy.stats import false_discovery_control

    chances = np.clip(chances, 0, 1)
    return (false_discovery_control(chances) < _FALSE_SHARE) & (chances < 0.01)


def doubts(checks: pd.DataFrame) -> list[str]:
    """Clauses that name the gauges which fail the checks."""
    clauses = []
    misfits = checks["id"][checks["misfit"]]
    if len(misfits):
        clauses.append(
            f"the regional growth curve does not fit gauges {listed(misfits, 30)}: look for regulation, a "
            "lake, or a wrong value"
        )
    trending = checks[checks["trend"] != 0]
    if len(trending):
        named = (f"{row.id} ({'rising' if row.trend > 0 else 'falling'})" for row in trending.itertuples())
        clauses.append(
            f"gauges {listed(named, 30)} have a clear trend, and a return period assumes none: "
            "consider narrowing --years"
        )
    return clauses
