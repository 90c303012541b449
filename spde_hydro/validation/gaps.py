"""Gaps that are hidden in the records and filled again, beside simpler ways to fill them."""

import numpy as np
import pandas as pd

from spde_hydro.arrays import Bools, Floats
from spde_hydro.catchments.hydrographs import Hydrographs
from spde_hydro.errors import InputError
from spde_hydro.models.estimate import joined
from spde_hydro.models.series.base import SeriesModel, check_hydrographs
from spde_hydro.validation.neighbours import Neighbours
from spde_hydro.validation.series import checked_model, only_convergence_warnings

_GAP_SHARE = 0.1
_USUAL_GAP_HOURS = 48


def validate_gaps(
    hydrographs: Hydrographs,
    model: SeriesModel | None = None,
    *,
    hours: float = _USUAL_GAP_HOURS,
    seed: int = 0,
) -> pd.DataFrame:
    """Hide gaps at random in a tenth of each record, fill them, and score that.

    The table has the columns `method, id, rmse_m3s, relative_rmse, coverage`. Beside the model stand a
    straight line, and the most similar gauge scaled by the ratio of the means (`donor`) or by ratios that
    meet the record at both ends of the gap (`donor_tied`).

    Args:
        hydrographs: The gauges' records, from `read_hydrographs`.
        model: `DailyFlows()`, or by default `SpaceTimeKriging()`.
        hours: The length of a gap.
        seed: Seeds the random placing of the gaps.
    """
    model = checked_model(model)
    check_hydrographs(hydrographs)
    hidden = _random_gaps(hydrographs, hours, seed)
    rest = hydrographs.hide(hidden)
    with only_convergence_warnings():
        stretches = model.fit_fold(rest).stretches(rest.catchments, 0.95)
        filled = joined([stretch.flows.series for stretch in stretches])

    neighbours = Neighbours.of(rest)
    scores = []
    for row in rest.recorded.tolist():
        steps = np.flatnonzero(hidden[row] & hydrographs.known[row])
        if len(steps) == 0:
            continue
        record = rest.discharge_m3s[row]
        truth = hydrographs.discharge_m3s[row, steps]
        donor = neighbours.donor(row, rest.recorded[rest.recorded != row])
        coverage = np.mean((filled.lower[row, steps] <= truth) & (truth <= filled.upper[row, steps]))
        mean_flow = np.nanmean(record)
        fillings = {model.name: filled.mean[row]} | _simpler_fillings(record, donor)
        for method, predicted in fillings.items():
            rmse = np.sqrt(np.mean((predicted[steps] - truth) ** 2))
            score = {
                "method": method,
                "id": rest.ids[row],
                "rmse_m3s": rmse,
                "relative_rmse": np.nan if mean_flow == 0 else rmse / mean_flow,
                "coverage": coverage if method == model.name else np.nan,
            }
            scores.append(score)
    return pd.DataFrame(scores, columns=["method", "id", "rmse_m3s", "relative_rmse", "coverage"])


def has_room_for_gaps(hydrographs: Hydrographs) -> bool:
    """Whether the period is at least ten times as long as the usual gap, and has at least four steps."""
    step_count = len(hydrographs.times)
    return step_count * hydrographs.step_hours >= 10 * _USUAL_GAP_HOURS and step_count >= 4


def _random_gaps(hydrographs: Hydrographs, hours: float, seed: int) -> Bools:
    """Shape (gauges, times): gaps of so many `hours` at random places. No two gaps of a gauge touch."""
    rng = np.random.default_rng(seed)
    width = max(round(hours / hydrographs.step_hours), 1)
    slot_of_step = np.arange(len(hydrographs.times)) // width
    # Only every second slot may be a gap, and neither the first nor the last.
    slots = np.arange(1, len(hydrographs.times) // width - 1, 2)
    if len(slots) == 0:
        raise InputError(f"the records are too short to hide gaps of {hours:g} hours")
    # Those slots cover half the period, so twice the share of them is hidden.
    count = max(round(2 * _GAP_SHARE * len(slots)), 1)
    return np.array([np.isin(slot_of_step, rng.choice(slots, count, replace=False)) for _ in hydrographs.ids])


def _simpler_fillings(record: Floats, donor: Floats) -> dict[str, Floats]:
    """Fill the record's gaps in three simple ways, and return the series by the method's name.

    `linear` interpolates in time. `donor` scales another gauge's series, the `donor`, by the ratio of the two
    means. `donor_tied` scales it by a ratio that is interpolated between the two ends of each gap.
    """
    known = np.isfinite(record)
    # The record is divided by the donor's flow, so a small flow is added to keep that above zero.
    trickle = 1e-3 * np.nanmean(donor)
    if trickle == 0:
        trickle = 1.0
    donor = _interpolated(donor) + trickle
    return {
        "linear": _interpolated(record),
        "donor": donor * record[known].sum() / donor[known].sum(),
        "donor_tied": donor * _interpolated(record / donor),
    }


def _interpolated(values: Floats) -> Floats:
    """The series with straight lines across its gaps."""
    known = np.flatnonzero(np.isfinite(values))
    return np.interp(np.arange(len(values)), known, values[known])
