"""Gaps that are hidden in the records and filled again, beside simpler ways to fill them."""

import numpy as np
import pandas as pd

from spde_hydro.arrays import Bools, Floats
from spde_hydro.catchments.hydrographs import Hydrographs
from spde_hydro.errors import InputError
from spde_hydro.models.estimate import joined
from spde_hydro.models.series.base import SeriesModel, check_hydrographs
from spde_hydro.validation.neighbours import Neighbours
from spde_hydro.validation.series import checked_model, quietly

_GAP_SHARE = 0.1


def validate_gaps(
    hydrographs: Hydrographs, model: SeriesModel | None = None, *, hours: float = 48, seed: int = 0
) -> pd.DataFrame:
    """`method, id, rmse_m3s, relative_rmse, coverage`, for gaps hidden at random in a tenth of each record.

    Beside the model stand a straight line, and the most similar gauge scaled by the ratio of the means
    (`donor`) or by ratios that meet the record at both ends of the gap (`donor_tied`).

    Args:
        hydrographs: From `read_hydrographs`.
        model: `DailyFlows()`, or by default `SpaceTimeKriging()`.
        hours: The length of a gap.
        seed: Of the random numbers.
    """
    model = checked_model(model)
    check_hydrographs(hydrographs)
    hidden = _random_gaps(hydrographs, hours, seed)
    rest = hydrographs.hide(hidden)
    with quietly():
        stretches = model.fit_fold(rest).stretches(rest.catchments, 0.95)
        filled = joined([stretch.flows.series for stretch in stretches])

    neighbours = Neighbours.of(rest)
    scores = []
    for row in rest.recorded.tolist():
        steps = np.flatnonzero(hidden[row] & hydrographs.known[row])
        if not len(steps):
            continue
        record = rest.discharge_m3s[row]
        truth = hydrographs.discharge_m3s[row, steps]
        donor = neighbours.donor(row, rest.recorded[rest.recorded != row])
        coverage = np.mean((filled.lower[row, steps] <= truth) & (truth <= filled.upper[row, steps]))
        for method, predicted in ({model.name: filled.mean[row]} | _simpler(record, donor)).items():
            rmse = np.sqrt(np.mean((predicted[steps] - truth) ** 2))
            relative = rmse / (np.nanmean(record) or np.nan)
            scores.append(
                (method, rest.ids[row], rmse, relative, coverage if method == model.name else np.nan)
            )
    return pd.DataFrame(scores, columns=["method", "id", "rmse_m3s", "relative_rmse", "coverage"])


def has_room_for_gaps(hydrographs: Hydrographs) -> bool:
    """Whether the period is ten times as long as the usual gap, and has enough steps for one."""
    return len(hydrographs.times) * hydrographs.step_hours >= 10 * 48 and len(hydrographs.times) >= 4


def _random_gaps(hydrographs: Hydrographs, hours: float, seed: int) -> Bools:
    """Shape (gauges, times). No two gaps of a gauge touch."""
    rng = np.random.default_rng(seed)
    width = max(round(hours / hydrographs.step_hours), 1)
    slot_of_step = np.arange(len(hydrographs.times)) // width
    slots = np.arange(1, len(hydrographs.times) // width - 1, 2)
    if not len(slots):
        raise InputError(f"the records are too short to hide gaps of {hours:g} hours")
    count = max(round(2 * _GAP_SHARE * len(slots)), 1)
    return np.array([np.isin(slot_of_step, rng.choice(slots, count, replace=False)) for _ in hydrographs.ids])


def _simpler(record: Floats, donor: Floats) -> dict[str, Floats]:
    known = np.isfinite(record)
    donor = _lines(donor) + (1e-3 * np.nanmean(donor) or 1.0)
    return {
        "linear": _lines(record),
        "donor": donor * record[known].sum() / donor[known].sum(),
        "donor_tied": donor * _lines(record / donor),
    }


def _lines(values: Floats) -> Floats:
    known = np.flatnonzero(np.isfinite(values))
    return np.interp(np.arange(len(values)), known, values[known])
