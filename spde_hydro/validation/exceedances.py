"""Scores of return levels, which have no true value, against the yearly values of hidden gauges."""

import numpy as np
import pandas as pd

from spde_hydro.arrays import Floats
from spde_hydro.catchments.frequency import Extremes
from spde_hydro.catchments.gauges import Gauges


def exceedances(extremes: Extremes, levels: Floats, period: float) -> pd.DataFrame:
    """Score each gauge's mapped return level against its years, as `n_years, exceeded, quantile_score`.

    `exceeded` is the share of its years that pass the level: upwards for floods, downwards for low flows. The
    quantile score is the mean of (1 - 1/T) d where a year passes it by d, and of d / T where it falls short.
    """
    beyond = extremes.values - levels[:, None]
    if extremes.is_low:
        beyond = -beyond
    losses = np.maximum(beyond * (1 - 1 / period), -beyond / period)
    columns = {
        "n_years": extremes.counts,
        "exceeded": (beyond > 0).sum(axis=1) / extremes.counts,
        "quantile_score": np.nansum(losses, axis=1) / extremes.counts,
    }
    return pd.DataFrame(columns)


def with_exceedances(predictions: pd.DataFrame, gauges: Gauges) -> pd.DataFrame:
    """Add `n_years, exceeded, quantile_score` to one method's predictions of the gauges' return level."""
    assert gauges.extremes is not None and gauges.return_period is not None
    extremes = gauges.extremes.take(pd.Index(gauges.ids).get_indexer(predictions["id"]))
    return predictions.join(exceedances(extremes, predictions["mean"].to_numpy(), gauges.return_period))


def return_period_scores(predictions: pd.DataFrame) -> pd.DataFrame:
    """Score each method over all the gauges' years: `return_period, exceeded, expected, quantile_score`."""
    period = predictions["return_period"].iloc[0]
    sums = predictions[["exceeded", "quantile_score"]].mul(predictions["n_years"], axis=0)
    by_method = sums.join(predictions["n_years"]).groupby(predictions["method"]).sum()
    columns = {
        "return_period": period,
        "exceeded": by_method["exceeded"] / by_method["n_years"],
        "expected": 1 / period,
        "quantile_score": by_method["quantile_score"] / by_method["n_years"],
    }
    return pd.DataFrame(columns)
