"""Scores of predictions against held-out values."""

import numpy as np
import pandas as pd
from scipy.special import ndtr

from spde_hydro.arrays import Floats, Objects


def nse(observed: Floats, predicted: Floats) -> float:
    """Nash-Sutcliffe efficiency; NaN where the observations do not vary."""
    return 1 - _ratio(np.mean((predicted - observed) ** 2), np.var(observed))


def kge(observed: Floats, predicted: Floats) -> float:
    """Kling-Gupta efficiency (Gupta et al., 2009), from correlation and the ratios of sds and of means."""
    spread, level = _ratio(np.std(predicted), np.std(observed)), _ratio(predicted.mean(), observed.mean())
    return 1 - float(np.linalg.norm([_correlation(observed, predicted) - 1, spread - 1, level - 1]))


def crps(observed: Floats, mean: Floats, sd: Floats) -> Floats:
    """The continuous ranked probability score of normal predictions (Gneiting and Raftery, 2007)."""
    error = abs(observed - mean)
    z = np.minimum(error, 40 * sd) / np.where(sd > 0, sd, 1) + 40 * (sd == 0)
    return error * (2 * ndtr(z) - 1) + sd * (np.sqrt(2) * np.exp(-z * z / 2) - 1) / np.sqrt(np.pi)


def covered(predictions: pd.DataFrame, level: float) -> float:
    """The share inside the central interval of this level. Without a `pit`, predictions are normal."""
    z = (predictions["observed"] - predictions["mean"]) / predictions["sd"].clip(lower=1e-300)
    return float(np.mean(abs(2 * predictions.get("pit", ndtr(z)) - 1) <= level + 1e-12))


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
        nested = table["id"].isin(nested_ids)
        for suffix, part in (("", table), ("_headwater", table[~nested]), ("_nested", table[nested])):
            scores = _scores(part) if len(part) else dict.fromkeys(_scores(table), np.nan)
            row |= {name + suffix: value for name, value in scores.items()}
        row |= {f"coverage_{percent}": covered(table, percent / 100) for percent in (50, 80, 95)}
        rows.append(row)
    return pd.DataFrame(rows)


def _scores(table: pd.DataFrame) -> dict[str, float]:
    observed, mean, sd, lower, upper = table[["observed", "mean", "sd", "lower", "upper"]].to_numpy(float).T
    error = mean - observed
    # With one value a gauge, the mean of each gauge's RMSE would be the mean absolute error.
    gauge = table["id"].to_numpy() if table["year"].notna().any() else np.zeros(len(table))
    flowing = observed != 0
    return {
        "rmse": np.sqrt(pd.Series(error**2).groupby(gauge).mean()).mean(),
        "crps": crps(observed, mean, sd).mean(),
        "coverage": np.mean((lower <= observed) & (observed <= upper)),
        "ane": _ratio(abs(error[flowing] / observed[flowing]).sum(), flowing.sum()),
        "r2": _correlation(observed, mean) ** 2,
        "nse": nse(observed, mean),
        "kge": kge(observed, mean),
        "bias": error.mean(),
    }


def _correlation(a: Floats, b: Floats) -> float:
    return _ratio(np.mean((a - a.mean()) * (b - b.mean())), np.std(a) * np.std(b))


def _ratio(top: float | np.floating, bottom: float | np.floating) -> float:
    return float(top / bottom) if bottom else np.nan


def typical_error(predictions: pd.DataFrame) -> dict[str, float]:
    """The median error, and the median of its share of the values that are not zero."""
    errors, observed = abs(predictions["mean"] - predictions["observed"]), abs(predictions["observed"])
    return {"typical": errors.median(), "typical_share": (errors / observed)[observed > 0].median()}
