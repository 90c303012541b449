"""Where each tile is, and how well the values of its gauges were predicted."""

import numpy as np
import pandas as pd

from spde_hydro.arrays import Ints
from spde_hydro.catchments.gauges import Gauges
from spde_hydro.models.spde.lands import find_lands, split
from spde_hydro.models.spde.solvers.choice import BAND, LOCAL_TILE_GAUGES
from spde_hydro.models.spde.space import Regions
from spde_hydro.models.spde.space.projection import middle, on_sphere
from spde_hydro.models.tiling import Tiling, places


def tile_scores(gauges: Gauges, tiles: Ints, predictions: pd.DataFrame) -> pd.DataFrame:
    """A row for each tile, with its place and the scores of the `predictions` of its gauges' values.

    `tiles` has the number of each recorded gauge's tile. The columns are `tile, n_gauges, lon, lat, observed,
    sd, rmse, coverage`.
    """
    catchments = gauges.catchments
    points = on_sphere(catchments.crs, catchments.centroids[gauges.recorded])
    numbers, counts = np.unique(tiles, return_counts=True)
    lon, lat = np.transpose([middle(points[tiles == number]) for number in numbers])
    table = pd.DataFrame({"tile": numbers, "n_gauges": counts, "lon": lon, "lat": lat})

    observed = predictions["observed"]
    values = {
        "observed": observed,
        "sd": predictions["sd"],
        "rmse": (predictions["mean"] - observed) ** 2,
        "coverage": observed.between(predictions["lower"], predictions["upper"]),
    }
    tile_of_value = predictions["id"].map(dict(zip(gauges.ids[gauges.recorded], tiles, strict=True)))
    means = pd.DataFrame(values).groupby(tile_of_value.to_numpy()).mean()
    means["rmse"] = np.sqrt(means["rmse"])
    return table.join(means, on="tile")


def scores_by_tile(gauges: Gauges, predictions: pd.DataFrame) -> pd.DataFrame | None:
    """Cut the predicted gauges into tiles of neighbours, and score each method's predictions in each tile.

    It returns None if the gauges make only one tile.
    """
    gauges = gauges.hide(~np.isin(gauges.ids, predictions["id"].unique())[:, None])
    tiles = np.zeros(len(gauges), dtype=int)
    for part in split(gauges, find_lands(gauges)):
        regions = Regions.of(part.gauges.catchments.polygons[part.gauges.recorded])
        points = places(regions.centres, regions.areas)
        tiling = Tiling.of(points, LOCAL_TILE_GAUGES, BAND)
        tiles[part.rows[part.gauges.recorded]] = tiles.max() + tiling.leaf_numbers(points)
    if tiles.max() == 1:
        return None
    by_method = {
        method: tile_scores(gauges, tiles[gauges.recorded], table)
        for method, table in predictions.groupby("method", sort=False)
    }
    return pd.concat(by_method, names=["method"]).reset_index("method").reset_index(drop=True)
