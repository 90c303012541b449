"""Gauges whose floods or low flows the pooled curves may not describe."""

import numpy as np
import pandas as pd

from spde_hydro.arrays import Bools, Floats, Objects
from spde_hydro.errors import listed
from spde_hydro.models.growth.pooling import Pool

_FALSE_SHARE = 0.1
"""Of the gauges that are named, about this share at most is named by chance."""
_HIGHEST_CHANCE = 0.01
_TREND_YEARS = 10
"""A shorter record is not tested for a trend."""


def gauge_checks(pool: Pool, ids: Objects) -> pd.DataFrame:
    """Check each recorded gauge, in a table of `id, n_years, l_cv, l_skew, misfit, trend`.

    A `misfit`'s ratios are far from what the other gauges expect. `trend` is 1 or -1 where Kendall's test
    finds that its values rise or fall, and else 0.
    """
    from scipy.stats import kendalltau  # slow to load, and every map imports this module

    extremes = pool.extremes.take(pool.rows)
    taus = np.zeros(len(pool.rows))
    p_values = np.ones(len(pool.rows))
    for row, values in enumerate(extremes.values):
        known = np.isfinite(values)
        if known.sum() >= _TREND_YEARS and np.ptp(values[known]) > 0:
            taus[row], p_values[row] = kendalltau(extremes.years[known], values[known])
    columns = {
        "id": ids[pool.rows],
        "n_years": extremes.counts,
        "l_cv": extremes.curves.l_cv,
        "l_skew": extremes.curves.l_skew,
        "misfit": _is_significant(pool.left_out().chances),
        "trend": np.where(_is_significant(p_values), np.sign(taus), 0).astype(int),
    }
    return pd.DataFrame(columns)


def _is_significant(p_values: Floats) -> Bools:
    """Which p-values pass Benjamini and Hochberg's rule for many tests, and are also below 1%."""
    from scipy.stats import false_discovery_control

    p_values = np.clip(p_values, 0, 1)
    return (false_discovery_control(p_values) < _FALSE_SHARE) & (p_values < _HIGHEST_CHANCE)


def warning_clauses(checks: pd.DataFrame) -> list[str]:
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
