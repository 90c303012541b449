import numpy as np
import pandas as pd
import pytest
from scipy import special

import spde_hydro as sh
from spde_hydro.simulate.terrain import matern_at


def test_the_network_is_whole_and_its_truth_adds_up(rivers):
    assert rivers.units.union_all().area == pytest.approx(rivers.units.area.sum())
    assert (rivers.catchments.geom_type == "Polygon").all()
    truth = rivers.truth.query("year == 2020").set_index("id")
    for gauge in rivers.catchments.itertuples():
        inside = rivers.units[rivers.units.representative_point().within(gauge.geometry)]
        assert np.average(truth["local_mm"][inside["id"]], weights=inside.area) == pytest.approx(
            truth["runoff_mm"][gauge.unit]
        )


def test_the_seed_decides(rivers):
    pd.testing.assert_frame_equal(sh.simulate_rivers(40, 400, 6, seed=3).records, rivers.records)
    assert not sh.simulate_rivers(40, 400, 6, seed=4).records.equals(rivers.records)


def test_the_fields_are_matern():
    points = np.array([[0, 0], [0.125, 0], [1, 1]])
    covariance = np.cov(matern_at(points, 0.3, 1, 3000, np.random.default_rng(0)))
    x = 8**0.5 * 0.125 / 0.3
    np.testing.assert_allclose(covariance[0], [1, x * special.k1(x), 0], atol=0.07)
