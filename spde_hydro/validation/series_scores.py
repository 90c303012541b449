"""Scores of one gauge's predicted hydrograph and duration curve."""

import numpy as np
import pandas as pd

from spde_hydro.arrays import Floats
from spde_hydro.models.estimate import map_arrays
from spde_hydro.models.series.flows import EXCEEDED, Flows, duration_curves
from spde_hydro.validation.scores import kge, nse

_BIASES = {"high_bias": 5, "median_bias": 50, "low_bias": 95}
"""Each is that of the flow which is exceeded on this percentage of the days."""
SCORES = ("nse", "kge", "coverage", "log_nse", *_BIASES, "coverage_wet", "coverage_dry")
COVERS = ("coverage", "coverage_wet", "coverage_dry")
_POINTS = np.searchsorted(EXCEEDED, list(_BIASES.values()))
_ADDED_SHARE = 0.01
"""Of the mean flow: added before logarithms are taken (Pushpalatha et al., 2012)."""


def hydrograph_scores(observed: Floats, predicted: Floats) -> dict[str, float]:
    """Score a hydrograph on the steps where it and the record have values, with its own duration curve."""
    both = np.isfinite(observed + predicted)
    observed = observed[both]
    predicted = predicted[both]
    added = _ADDED_SHARE * observed.mean()
    if added == 0:
        added = 1.0
    scores = {
        "nse": nse(observed, predicted),
        "kge": kge(observed, predicted),
        "log_nse": nse(np.log(observed + added), np.log(np.maximum(predicted, 0) + added)),
    }
    return scores | _biases(_high_median_low(observed), _high_median_low(predicted))


def flow_scores(observed: Floats, flows: Flows, row: int) -> dict[str, float]:
    """Score one `row` of a method's flows against a record: its hydrograph, intervals and duration curve."""
    known = np.isfinite(observed)
    mean, lower, upper = map_arrays(lambda values: values[row], flows.series)
    is_inside = ((lower <= observed) & (observed <= upper))[known]
    dry_to_wet = is_inside[np.argsort(mean[known], kind="stable")]
    tenth = max(len(dry_to_wet) // 10, 1)
    covers = {
        "coverage": is_inside.mean(),
        "coverage_wet": dry_to_wet[-tenth:].mean(),
        "coverage_dry": dry_to_wet[:tenth].mean(),
    }
    # The curve is for the whole period. The hydrograph tells how the recorded part of that differs.
    whole = _high_median_low(mean)
    to_recorded = np.divide(_high_median_low(mean[known]), whole, out=np.ones(len(whole)), where=whole > 0)
    biases = _biases(_high_median_low(observed[known]), flows.duration.mean[row, _POINTS] * to_recorded)
    return hydrograph_scores(observed, mean) | covers | biases


def median_scores(table: pd.DataFrame) -> pd.DataFrame:
    """Each method's median scores over the gauges, from a table with a row for each method and gauge."""
    return table.drop(columns="id").groupby("method", sort=False).median().reset_index()


def _high_median_low(values: Floats) -> Floats:
    """The three flows of a hydrograph's duration curve whose biases are scored."""
    return duration_curves(values[None])[0, _POINTS]


def _biases(observed: Floats, predicted: Floats) -> dict[str, float]:
    """The errors of the high, median and low flow by name, as shares of the observed ones.

    Where the river is dry, the bias is zero if it is predicted dry, and else NaN.
    """
    when_dry = np.where(predicted > 0, np.nan, 1)
    ratios = np.divide(predicted, observed, out=when_dry, where=observed > 0)
    return dict(zip(_BIASES, ratios - 1, strict=True))
