import numpy as np
import pandas as pd
import pytest
from scipy.spatial.distance import cdist

import spde_hydro as sh


def network(size, rng):
    """Sites on a random tree, with W, and the correlation of their isolated areas for a range of 20 km."""
    down = np.array([-1, *(rng.integers(max(k - 30, 0), k) if k % 4 else -1 for k in range(1, size))])
    centres, own = rng.uniform(0, 1.5e5, (size, 2)), rng.uniform(20, 80, size)
    drains = np.linalg.inv(np.eye(size) - (down == np.arange(size)[:, None]))
    shares = drains * own / (drains @ own)[:, None]
    x, y = (shares @ centres).T
    sites = pd.DataFrame(
        {
            "id": np.arange(size) + 1,
            "next_down": down + 1,
            "x": x,
            "y": y,
            "area_km2": drains @ own,
            "rain": rng.normal(size=size),
        }
    )
    return sites, shares @ np.linalg.cholesky(np.exp(-cdist(centres, centres) / 2e4))


@pytest.mark.slow
def test_parameters_are_recovered_and_the_variance_matches_monte_carlo():
    rng = np.random.default_rng(0)
    sites, root = network(120, rng)
    ungauged = sites.index.isin(sites.index[~sites["id"].isin(sites["next_down"])][::5])
    estimates, errors, sds = [], [], []
    for _ in range(120):
        truth = (
            30
            + 10 * sites["rain"]
            + 8**0.5 * root @ rng.standard_normal(120)
            + 2**0.5 * rng.standard_normal(120)
        )
        found = sh.topreml_table(sites.assign(value=truth.mask(ungauged)), covariates=["rain"])[0]
        estimates.append(sh.topreml_table(sites.assign(value=truth), covariates=["rain"])[1])
        errors.append((found["mean"] - truth)[ungauged])
        sds.append(found["sd"][ungauged])
    expected = {"sill": 8, "range": 20, "nugget": 2, "slope_rain": 10}
    assert pd.DataFrame(estimates).median().to_dict() == pytest.approx(expected, rel=0.15)
    assert np.sqrt(np.mean(np.square(sds))) == pytest.approx(np.std(errors), rel=0.06)


@pytest.mark.parametrize("connected_only", [False, True])
def test_a_table_gives_what_polygons_give(rivers, connected_only):
    shapes = rivers.catchments.assign(
        value=rivers.records.groupby("id")["runoff_mm"].mean().mask(np.arange(40) % 4 == 0).to_numpy()
    )
    by_size = shapes.sort_values("area_km2")
    down = [
        [*by_size[(by_size.area > shape.area) & by_size.contains(shape.representative_point())]["id"], 0][0]
        for shape in shapes.geometry
    ]
    sites = pd.DataFrame(shapes).assign(
        next_down=down, x=shapes.centroid.x, y=shapes.centroid.y, area_km2=shapes.area / 1e6
    )
    model, ungauged = sh.TopREML(connected_only=connected_only), shapes["value"].isna()
    expected = model.fit(sh.read_gauges(shapes, value="value")).predict()
    np.testing.assert_allclose(
        sh.topreml_table(sites, model=model)[0][ungauged][["mean", "sd"]],
        expected[ungauged][["mean", "sd"]],
        rtol=0.01,
    )


def test_the_nugget_can_be_left_out(gauges):
    first, second = (sh.TopREML(with_nugget=flag).fit(gauges) for flag in (True, False))
    difference = first.predict_annual()["field_sd"] ** 2 - second.predict_annual()["field_sd"] ** 2
    assert difference.mean() == pytest.approx(first.parameters()["value"]["nugget"])


@pytest.mark.parametrize(
    ("signature", "back"), [("frequency", lambda z: 1 - np.exp(-z)), ("recession", lambda z: 1 / z)]
)
def test_signatures_are_kriged_where_they_add_up(rivers, signature, back):
    shapes = rivers.catchments.assign(z=rivers.catchments["precip_mm"] / 2000)
    targets = rivers.units[["geometry"]][::40]
    plain = sh.TopREML().fit(sh.read_gauges(shapes, value="z")).predict(targets)
    found = (
        sh.TopREML(signature=signature)
        .fit(sh.read_gauges(shapes.assign(z=back(shapes["z"])), value="z"))
        .predict(targets)
    )
    np.testing.assert_allclose(found["mean"], back(plain["mean"]), rtol=1e-4)
    assert (found["lower"] < found["mean"]).all() and (found["mean"] < found["upper"]).all()
