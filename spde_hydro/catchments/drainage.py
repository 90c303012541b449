"""What is wrong with a grid of flow directions: cycles, voids, and an edge that cuts catchments."""

from typing import Any

import numpy as np
from scipy import ndimage
from scipy.spatial import KDTree

from spde_hydro.arrays import Bools, Floats, Ints, Objects
from spde_hydro.catchments.network import Network
from spde_hydro.errors import listed, warn

_NEAR_CELLS = 10
_LOST = 0.02


def break_cycles(flow: Any) -> None:
    """Each cell of a cycle becomes a sink, with a warning."""
    if not len(lost := np.flatnonzero(flow.rank.ravel() == -1)):
        return
    ahead = np.searchsorted(lost, flow.idxs_ds[lost])
    for _ in range(len(lost).bit_length()):
        ahead = ahead[ahead]
    cycles = lost[np.unique(ahead)]
    places = listed((f"({x:.7g}, {y:.7g})" for x, y in zip(*flow.xy(cycles[:4]), strict=True)), 3)
    warn(
        f"the flow directions have cycles, at {places}: "
        f"the {len(lost):,} cells that drain into them reach no "
        "catchment below. Mend the raster, or start from a DEM"
    )
    flow.add_pits(idxs=cycles)


def warn_of_cuts(
    flow: Any, drained: Floats, labels: Ints, network: Network, rows: Ints, cells: Ints, ids: Objects
) -> None:
    """`labels` number the units from 1. The outlets are at the `cells`, in the units `rows`."""

    def touching(found: Ints) -> Bools:
        return network.accumulate(np.bincount(found, minlength=len(network.down) + 1)[1:] * 1.0)[rows] > 0

    rim = np.concatenate([labels[0], labels[-1], labels[:, 0], labels[:, -1]])
    if (cut := touching(rim)).any():
        warn(
            f"the catchments of {listed(ids[cut])} reach the raster's edge, and may go on beyond it: "
            "use a larger one"
        )
    if not (void := ~flow.mask.reshape(labels.shape)).any():
        return
    around = np.ones((3, 3), bool)
    border = np.zeros_like(void)
    border[[0, -1]] = border[:, [0, -1]] = True
    holes = void & ~ndimage.binary_propagation(border & void, around, void)
    found = [labels[ndimage.binary_dilation(holes, around)]]
    # A void that is open to the outside matters where another river ends in it, close to the catchment.
    shore = ndimage.binary_dilation(void, around)
    ends = flow.idxs_pit[
        shore.ravel()[flow.idxs_pit] & (drained.ravel()[flow.idxs_pit] > _LOST * drained.ravel()[cells].min())
    ]
    mouths = cells
    while (flow.idxs_ds[mouths] != mouths).any():
        mouths = flow.idxs_ds[mouths]
    ends = np.setdiff1d(ends, mouths)
    if len(ends) and len(coast := np.argwhere(shore & (labels > 0))):
        distance = KDTree(np.c_[np.unravel_index(ends, labels.shape)]).query(coast)[0]
        found.append(labels[tuple(coast[distance <= _NEAR_CELLS].T)])
    if (cut := touching(np.concatenate(found))).any():
        warn(
            f"the catchments of {listed(ids[cut])} border on voids with no data, where water is lost: "
            "fill those"
        )
