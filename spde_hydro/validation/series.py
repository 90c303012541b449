"""Hydrographs predicted from the other gauges, and hidden gaps, beside simpler methods."""

import numpy as np
import pandas as pd

from spde_hydro.arrays import Floats, Ints
from spde_hydro.catchments.distances import cells_of, ghosh_distances
from spde_hydro.catchments.hydrographs import Hydrographs
from spde_hydro.errors import InputError
from spde_hydro.inference.marginals import Z95
from spde_hydro.models.linear.weights import global_weights
from spde_hydro.models.spacetime.model import SpaceTimeKriging
from spde_hydro.parallel import run_tasks
from spde_hydro.validation.run import Validation
from spde_hydro.validation.scores import kge, nse

_MOST_FITS = 12
_GAP_SHARE = 0.1


def validate_series(hydrographs: Hydrographs, model: SpaceTimeKriging | None = None) -> Validation:
    """Predict each gauge's hydrograph from the others, and score that.

    The variograms are fitted without the gauge; with over 12 gauges, without a twelfth of them.

    Args:
        hydrographs: From `read_hydrographs`.
        model: By default `SpaceTimeKriging()`.

    Returns:
        `predictions` has `time, id, mean, sd` in m³/s. `scores` has `method, id, nse, kge, coverage`, also
        for copying the most similar gauge and for Top-kriging with a linear variogram.
    """
    rows = hydrographs.recorded
    if len(rows) < 3:
        raise InputError(f"validation needs at least 3 gauges with values, not {len(rows)}")
    folds = [rows[k::_MOST_FITS] for k in range(min(len(rows), _MOST_FITS))]
    found = run_tasks(_fold, (hydrographs, model or SpaceTimeKriging()), folds, "Validating")
    mean, sd = np.concatenate(list(found))[np.argsort(np.concatenate(folds))].transpose(1, 0, 2)
    gamma, scores = _linear_semivariances(hydrographs), []
    for k, row in enumerate(rows):
        observed, area = hydrographs.discharge_m3s[row], hydrographs.areas_km2[row]
        methods = {
            "spacetime": mean[k],
            "donor": area * _donor(hydrographs, gamma, row),
            "topkriging": area * _space_only(hydrographs, gamma, row),
        }
        for method, predicted in methods.items():
            if (both := np.isfinite(observed + predicted)).any():
                a, b = observed[both], predicted[both]
                coverage = np.mean(abs(a - b) <= Z95 * sd[k, both]) if method == "spacetime" else np.nan
                scores.append((method, hydrographs.ids[row], nse(a, b), kge(a, b), coverage))
    return Validation(
        hydrographs.table(hydrographs.ids[rows], mean, sd),
        pd.DataFrame(scores, columns=["method", "id", "nse", "kge", "coverage"]),
    )


def validate_gaps(
    hydrographs: Hydrographs, model: SpaceTimeKriging | None = None, *, hours: float = 48, seed: int = 0
) -> pd.DataFrame:
    """`method, id, rmse_m3s, relative_rmse, coverage`, for gaps hidden at random in a tenth of each record.

    Beside kriging stand a straight line, and the most similar gauge scaled by the ratio of the means
    (`donor`) or by ratios that meet the record at both ends of the gap (`donor_tied`).

    Args:
        hydrographs: From `read_hydrographs`.
        model: By default `SpaceTimeKriging()`.
        hours: The length of a gap.
        seed: Of the random numbers.
    """
    rng, (size, length) = np.random.default_rng(seed), hydrographs.known.shape
    width = max(round(hours / hydrographs.step_hours), 1)
    slots = np.arange(1, length // width - 1, 2)
    if not len(slots):
        raise InputError(f"the records are too short to hide gaps of {hours:g} hours")
    hidden = np.zeros((size, length), dtype=bool)
    for row in range(size):
        hidden[row] = np.isin(
            np.arange(length) // width,
            rng.choice(slots, max(round(2 * _GAP_SHARE * len(slots)), 1), replace=False),
        )
    rest = hydrographs.hide(hidden)
    filled = (model or SpaceTimeKriging()).fit(rest).predict()
    mean, sd = (filled[name].to_numpy().reshape(size, length) for name in ("mean", "sd"))
    gamma, scores = _linear_semivariances(rest), []
    for row in rest.recorded:
        record, known, donor = rest.discharge_m3s[row], rest.known[row], _donor(rest, gamma, row)
        steps, donor = np.arange(length), _lines(donor) + 1e-3 * np.nanmean(donor)
        ratio = record[known].sum() / donor[known].sum()
        methods = {
            "spacetime": mean[row],
            "linear": _lines(record),
            "donor": ratio * donor,
            "donor_tied": donor * _lines(record / donor),
        }
        if len(steps := steps[hidden[row] & hydrographs.known[row]]):
            for method, predicted in methods.items():
                errors = (predicted - hydrographs.discharge_m3s[row])[steps]
                rmse, coverage = np.sqrt(np.mean(errors**2)), np.mean(abs(errors) <= Z95 * sd[row, steps])
                covers = coverage if method == "spacetime" else np.nan
                scores.append((method, rest.ids[row], rmse, rmse / (record[known].mean() or np.nan), covers))
    return pd.DataFrame(scores, columns=["method", "id", "rmse_m3s", "relative_rmse", "coverage"])


def _fold(shared: tuple[Hydrographs, SpaceTimeKriging], rows: Ints) -> Floats:
    hydrographs, model = shared
    fit = model.fit(hydrographs.hide(np.isin(np.arange(len(hydrographs)), rows)[:, None]))
    return np.array([fit.from_others(hydrographs, row) for row in rows])


def _lines(values: Floats) -> Floats:
    known = np.flatnonzero(np.isfinite(values))
    return np.interp(np.arange(len(values)), known, values[known])


def _linear_semivariances(hydrographs: Hydrographs) -> Floats:
    distances = ghosh_distances(*2 * [cells_of(hydrographs.catchments)])
    return distances - (distances.diagonal() + distances.diagonal()[:, None]) / 2


def _donor(hydrographs: Hydrographs, gamma: Floats, row: int) -> Floats:
    """The specific discharge of the most similar gauge that has a value at each time."""
    found = np.full(len(hydrographs.times), np.nan)
    for other in np.argsort(gamma[row], kind="stable"):
        if other != row:
            found = np.where(np.isnan(found), hydrographs.specific[other], found)
    return found


def _space_only(hydrographs: Hydrographs, gamma: Floats, row: int) -> Floats:
    """From the ten most similar gauges, at the times when all have a value."""
    others = hydrographs.recorded[hydrographs.recorded != row]
    others = others[np.argsort(gamma[row, others], kind="stable")[:10]]
    weights = global_weights(
        1e-6 * np.eye(len(others)) - gamma[np.ix_(others, others)], -gamma[[row]][:, others]
    )
    return weights[0] @ hydrographs.specific[others]
