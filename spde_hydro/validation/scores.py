"""Scores of predictions against held-out values."""

import numpy as np
import pandas as pd
from scipy.special import ndtr

from spde_hydro.arrays import Floats, Objects

_FAR_SDS = 40
"""An error of so many sds is as far out in a normal tail as floats can tell."""


def nse(observed: Floats, predicted: Floats) -> float:
    """Nash-Sutcliffe efficiency; NaN where the observations do not vary."""
    return 1 - _ratio(np.mean((predicted - observed) ** 2), np.var(observed))


def kge(observed: Floats, predicted: Floats) -> float:
    """Kling-Gupta efficiency (Gupta et al., 2009), from correlation and the ratios of sds and of means."""
    correlation = _correlation(observed, predicted)
    sd_ratio = _ratio(np.std(predicted), np.std(observed))
    mean_ratio = _ratio(predicted.mean(), observed.mean())
    return 1 - float(np.linalg.norm([correlation - 1, sd_ratio - 1, mean_ratio - 1]))


def crps(observed: Floats, mean: Floats, sd: Floats) -> Floats:
    """The continuous ranked probability score of normal predictions (Gneiting and Raftery, 2007).

    For an error of z sds it is sd (z (2Φ(z) - 1) + 2φ(z) - 1/√π), and for an sd of 0 the absolute error.
    """
    error = abs(observed - mean)
    z = np.minimum(error, _FAR_SDS * sd) / np.where(sd > 0, sd, 1)
    z = np.where(sd == 0, _FAR_SDS, z)
    return error * (2 * ndtr(z) - 1) + sd * (np.sqrt(2) * np.exp(-z * z / 2) - 1) / np.sqrt(np.pi)


def covered(predictions: pd.DataFrame, level: float) -> float:
    """The share of the observed values inside their central intervals of this level.

    The column `pit` is the predicted probability of a lower value. Without it, predictions are normal.
    """
    if "pit" in predictions:
        probabilities = predictions["pit"]
    else:
        errors = predictions["observed"] - predictions["mean"]
        probabilities = ndtr(errors / predictions["sd"].clip(lower=1e-300))
    return float(np.mean(abs(2 * probabilities - 1) <= level + 1e-12))


def score_table(predictions: pd.DataFrame, nested_ids: Objects) -> pd.DataFrame:
    """A row for each method: counts, then the scores of all gauges, the headwaters and the nested ones."""
    rows = []
    for method, table in predictions.groupby("method", sort=False):
        row = {
            "method": method,
            "n_gauges": table["id"].nunique(),
            "n_values": len(table),
            "n_zero": int((table["observed"] == 0).sum()),
            "n_negative": int((table["mean"] < 0).sum()),
        }
        overall = _scores(table)
        row |= overall
        is_nested = table["id"].isin(nested_ids)
        for suffix, part in (("_headwater", table[~is_nested]), ("_nested", table[is_nested])):
            scores = dict.fromkeys(overall, np.nan) if part.empty else _scores(part)
            row |= {name + suffix: value for name, value in scores.items()}
        row |= {f"coverage_{percent}": covered(table, percent / 100) for percent in (50, 80, 95)}
        rows.append(row)
    return pd.DataFrame(rows)


def _scores(table: pd.DataFrame) -> dict[str, float]:
    """The scores of some predictions, by name. `ane` is the mean absolute error relative to the value."""
    observed, mean, sd, lower, upper = table[["observed", "mean", "sd", "lower", "upper"]].to_numpy(float).T
    error = mean - observed
    # The RMSE is taken for each gauge, and then averaged. Without years each gauge has one value, and that
    # would give the mean absolute error, so all the values then form one group.
    rmse_groups = table["id"].to_numpy() if table["year"].notna().any() else np.zeros(len(table))
    flowing = observed != 0
    return {
        "rmse": np.sqrt(pd.Series(error**2).groupby(rmse_groups).mean()).mean(),
        "crps": crps(observed, mean, sd).mean(),
        "coverage": np.mean((lower <= observed) & (observed <= upper)),
        "ane": _ratio(abs(error[flowing] / observed[flowing]).sum(), flowing.sum()),
        "r2": _correlation(observed, mean) ** 2,
        "nse": nse(observed, mean),
        "kge": kge(observed, mean),
        "bias": error.mean(),
    }


def _correlation(first: Floats, second: Floats) -> float:
    """Pearson's correlation; NaN where either does not vary."""
    covariance = np.mean((first - first.mean()) * (second - second.mean()))
    return _ratio(covariance, np.std(first) * np.std(second))


def _ratio(numerator: float | np.floating, denominator: float | np.floating) -> float:
    """The quotient, or NaN for a denominator of zero."""
    return np.nan if denominator == 0 else float(numerator / denominator)


def typical_error(predictions: pd.DataFrame) -> dict[str, float]:
    """The median absolute error (`typical`), and the median relative one (`typical_share`) without zeros."""
    errors = abs(predictions["mean"] - predictions["observed"])
    observed = abs(predictions["observed"])
    return {"typical": errors.median(), "typical_share": (errors / observed)[observed > 0].median()}
