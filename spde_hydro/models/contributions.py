"""How much each covariate moves a fit's predictions."""

from collections.abc import Callable

import numpy as np
import pandas as pd

from spde_hydro.arrays import Floats
from spde_hydro.catchments.catchments import Catchments
from spde_hydro.catchments.covariates import AreaCovariate
from spde_hydro.catchments.gauges import Gauges

_PROBED_GAUGES = 12


def contribution_table(gauges: Gauges, predict: Callable[[Catchments, Floats], Floats]) -> pd.DataFrame:
    """A table of how much each covariate changes the prediction, with the largest change first.

    A few of the gauges' catchments are predicted with one covariate at its low and at its high value, and the
    others as they are. `predict` gives the mean over the period for catchments with given covariates. The
    columns are `covariate, low, high, change`.
    """
    ends = _low_and_high(gauges)
    count = len(gauges.covariates)
    change = np.zeros(count)
    if count:
        rows = gauges.sample(_PROBED_GAUGES)
        probes = gauges.catchments.take(np.tile(rows, 2 * count))
        covariates = _moved_to_ends(gauges.covariate_values[rows], ends).reshape(len(probes), -1, count)
        at_low, at_high = predict(probes, covariates).reshape(2, count, -1).mean(axis=2)
        change = at_high - at_low

    # The area enters the model as its logarithm, but is shown as an area.
    is_logged = np.array(
        [isinstance(covariate, AreaCovariate) for covariate in gauges.covariates], dtype=bool
    )
    ends[:, is_logged] = np.exp(ends[:, is_logged])
    names = [covariate.name for covariate in gauges.covariates]
    table = pd.DataFrame({"covariate": names, "low": ends[0], "high": ends[1], "change": change})
    return table.sort_values("change", key=abs, ascending=False, ignore_index=True)


def _low_and_high(gauges: Gauges) -> Floats:
    """The gauges' 10th and 90th percentiles (2, covariates), or their extremes where those are equal."""
    means = gauges.covariate_values[gauges.recorded].mean(axis=1)
    percentiles = np.quantile(means, [0.1, 0.9], axis=0)
    extremes = np.quantile(means, [0, 1], axis=0)
    return np.where(percentiles[0] == percentiles[1], extremes, percentiles)


def _moved_to_ends(values: Floats, ends: Floats) -> Floats:
    """Copies of the covariates `values`, each with one covariate shifted to a low or a high mean.

    `values` is (catchments, years, covariates), and `ends` (2, covariates) has the low and the high means.
    The result is (2, shifted covariate, catchments, years, covariates).
    """
    count = values.shape[-1]
    copies = np.tile(values, (2, count, 1, 1, 1))
    for k in range(count):
        means = values[..., k].mean(axis=1, keepdims=True)
        copies[:, k, ..., k] += ends[:, k, None, None] - means
    return copies
