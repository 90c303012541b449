import numpy as np
import pytest
from scipy.spatial.distance import cdist

import spde_hydro as sh


@pytest.fixture
def single(rivers):
    values = rivers.records.groupby("id")["runoff_mm"].mean().to_numpy()
    shapes, targets = rivers.catchments.assign(q=values), rivers.units.drop(columns="next_down")[::50]
    return sh.read_gauges(shapes, value="q", covariates=["precip_mm"]), shapes, targets


def test_universal_kriging_solves_its_system(single):
    gauges, shapes, targets = single
    fit = sh.UniversalKriging().fit(gauges)
    sill, length, nugget = fit.parameters()["value"][["sill", "range", "nugget"]]
    known, wanted = (frame.centroid.get_coordinates() / 1000 for frame in (shapes, targets))
    drift = np.c_[np.ones(40), shapes["precip_mm"]]
    system = np.block(
        [
            [sill * np.exp(-cdist(known, known) / length) + nugget * np.eye(40), drift],
            [drift.T, np.zeros((2, 2))],
        ]
    )
    right = np.c_[sill * np.exp(-cdist(wanted, known) / length), np.ones(len(targets)), targets["precip_mm"]]
    weights, found = np.linalg.solve(system, right.T).T, fit.predict(targets)
    np.testing.assert_allclose(found["mean"], weights[:, :40] @ shapes["q"], rtol=1e-6)
    np.testing.assert_allclose(found["sd"] ** 2, sill + nugget - (weights * right).sum(axis=1), rtol=1e-6)


def test_regression_and_the_mean(single):
    gauges, shapes, targets = single
    line = np.polyfit(shapes["precip_mm"], shapes["q"], 1)
    np.testing.assert_allclose(
        sh.Regression().fit(gauges).predict(targets)["mean"], np.polyval(line, targets["precip_mm"])
    )
    with pytest.warns(sh.DataWarning, match="takes no covariates"):
        found = sh.RegionalMean().fit(gauges).predict(targets)
    np.testing.assert_allclose(
        found[["mean", "sd"]], [[shapes["q"].mean(), shapes["q"].std() * (41 / 40) ** 0.5]] * len(targets)
    )


def test_the_donor_is_scaled_to_the_known_years(squares, square_records):
    records = square_records.query("id in ['b', 'f'] or (id == 'a' and year == 2001)")
    wide = records.pivot(index="year", columns="id", values="runoff_mm")
    found = sh.Donor().fit(sh.read_gauges(squares, records)).predict_annual().query("id == 'a'")
    np.testing.assert_allclose(found["mean"], wide["b"] * wide["a"][2001] / wide["b"][2001])
