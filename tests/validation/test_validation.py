from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from scipy import integrate, stats

import spde_hydro as sh
from spde_hydro.validation.folds import Folds
from spde_hydro.validation.scenarios import Scenario
from spde_hydro.validation.scores import crps, score_table

QUICK = sh.Adaptive(integration="mode")


def test_a_partial_record_shows_only_its_known_year(gauges):
    complete = gauges.known.all(axis=1)
    folds = pd.DataFrame(
        {"id": gauges.ids[complete], "fold": np.arange(complete.sum()) % 2, "known_year": 2017}
    )
    row = np.argmax(complete)

    def own(factors):
        observed = gauges.observed.copy()
        observed[row] *= factors
        found = sh.validate(
            replace(gauges, observed=observed), QUICK, folds=folds, scenario="partial"
        ).predictions
        assert set(found["id"]) == set(folds["id"]) and 2017 not in set(found["year"])
        return found[found["id"] == gauges.ids[row]]["mean"].to_numpy()

    usual = own(1)
    np.testing.assert_array_equal(own(np.where(gauges.years == 2017, 1, 2)), usual)
    assert (own(np.where(gauges.years == 2017, 1.2, 1)) > 1.03 * usual).all()


def test_neighbours_keep_a_short_record(gauges):
    plan = Scenario("neighbours", Folds.of(gauges, 5, 0), 1)
    rows, hidden = next(plan.trials(np.array([3, 9])))
    distances = np.hypot(*(gauges.catchments.centroids - gauges.catchments.centroids[3]).T)
    expected = gauges.known.sum(axis=1)
    expected[np.argsort(distances)[:4]] = [0, 1, 1, 1]
    assert list(rows) == [3]
    np.testing.assert_array_equal((gauges.known & ~hidden).sum(axis=1), expected)
    assert (plan.hidden(np.array([3, 9])) >= hidden).all()


def test_longer_records_give_better_long_term_means(gauges):
    options = {"folds": 3, "scenario": "partial", "long_term": True, "refit": False}
    errors = [sh.validate(gauges, QUICK, record_length=n, **options).scores["rmse"][0] for n in (0, 1, 3, 10)]
    assert errors == sorted(errors, reverse=True) and errors[-1] < errors[0] / 10
    with pytest.raises(sh.InputError, match="no year to score"):
        sh.validate(gauges, "mean", scenario="partial", record_length=10)


def test_crps_is_its_integral():
    parts = (((-50, 3), stats.norm(1, 2).cdf), ((3, 50), stats.norm(1, 2).sf))
    expected = sum(integrate.quad(lambda x, tail=tail: tail(x) ** 2, *limits)[0] for limits, tail in parts)
    assert crps(np.array([3.0, 3.0]), np.array([1.0, 1.0]), np.array([2.0, 0.0])) == pytest.approx(
        [expected, 2]
    )


def test_scores_by_hand():
    table = pd.DataFrame(
        {
            "method": "m",
            "id": list("aabb"),
            "year": [1, 2, 1, 2],
            "observed": [0.0, 2, 4, 6],
            "mean": [1.0, 3, 7, 9],
        }
    )
    scores = score_table(table.assign(sd=1.0, lower=table["mean"] - 2, upper=table["mean"] + 2), ["b"]).iloc[
        0
    ]
    expected = {
        "rmse": 2,
        "rmse_headwater": 1,
        "rmse_nested": 3,
        "coverage": 0.5,
        "bias": 2,
        "nse": 0,
        "n_zero": 1,
    }
    expected |= {
        "ane": (1 / 2 + 3 / 4 + 1 / 2) / 3,
        "r2": 0.98,
        "kge": 1 - np.linalg.norm([0.98**0.5 - 1, 2**0.5 - 1, 2 / 3]),
    }
    assert scores[list(expected)].to_dict() == pytest.approx(expected)
