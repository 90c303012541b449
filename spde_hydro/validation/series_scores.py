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
COVERAGES = ("coverage", "coverage_wet", "coverage_dry")
_POINTS = np.searchsorted(EXCEEDED, list(_BIASES.values()))
_ADDED_SHARE = 0.01
"""Of the mean flow: added before logarithms are taken (Pushpalatha et al., 2012)."""


def hydrograph_scores(observed: Floats, predicted: Floats) -> dict[str, float]:
    """Score a predicted hydrograph on the steps at which both it and the record have values.

    The scores are NSE, KGE, the NSE of the logarithms, and the biases of the high, median and low flow. Those
    three flows are read from the duration curves of the two series.
    """
    both = np.isfinite(observed + predicted)
    observed = observed[both]
    predicted = predicted[both]
    log_offset = _ADDED_SHARE * observed.mean()
    if log_offset == 0:  # the river is always dry, but the logarithms must be finite
        log_offset = 1.0
    scores = {
        "nse": nse(observed, predicted),
        "kge": kge(observed, predicted),
        "log_nse": nse(np.log(observed + log_offset), np.log(np.maximum(predicted, 0) + log_offset)),
    }
    return scores | _biases(_high_median_low(observed), _high_median_low(predicted))


def flow_scores(observed: Floats, flows: Flows, row: int) -> dict[str, float]:
    """Score one `row` of a method's flows against a record: its hydrograph, intervals and duration curve."""
    known = np.isfinite(observed)
    mean, lower, upper = map_arrays(lambda values: values[row], flows.series)
    is_inside = ((lower <= observed) & (observed <= upper))[known]
    dry_to_wet = is_inside[np.argsort(mean[known], kind="stable")]
    tenth = max(len(dry_to_wet) // 10, 1)
    coverages = {
        "coverage": is_inside.mean(),
        "coverage_wet": dry_to_wet[-tenth:].mean(),
        "coverage_dry": dry_to_wet[:tenth].mean(),
    }
    # The predicted duration curve is for the whole period, but the record may have gaps. So the curve is
    # multiplied by the ratio of the predicted hydrograph's quantiles on the recorded steps to those on all.
    whole = _high_median_low(mean)
    to_recorded = np.divide(_high_median_low(mean[known]), whole, out=np.ones(len(whole)), where=whole > 0)
    biases = _biases(_high_median_low(observed[known]), flows.duration.mean[row, _POINTS] * to_recorded)
    return hydrograph_scores(observed, mean) | coverages | biases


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
