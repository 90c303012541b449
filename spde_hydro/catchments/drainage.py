"""What is wrong with a grid of flow directions: cycles, voids, and an edge that cuts catchments."""

from typing import TYPE_CHECKING

import numpy as np
from scipy import ndimage
from scipy.spatial import KDTree

from spde_hydro.arrays import Bools, Floats, Ints, Objects
from spde_hydro.catchments.network import Network
from spde_hydro.errors import listed, warn

if TYPE_CHECKING:
    from pyflwdir import FlwdirRaster

_NEAR_CELLS = 10
_LOST_SHARE = 0.02
"""A river that ends in a void matters if it drains this share of the smallest catchment's area."""
_EIGHT_NEIGHBOURS = np.ones((3, 3), bool)


def break_cycles(flow: "FlwdirRaster") -> None:
    """Find where the flow directions run in a circle, and turn those cells into sinks, with a warning."""
    # pyflwdir gives the rank -1 to cells that never reach a sink.
    trapped = np.flatnonzero(flow.rank.ravel() == -1)
    if not len(trapped):
        return
    # Each pass doubles the steps taken downstream, until every trapped cell has reached its cycle.
    ahead = np.searchsorted(trapped, flow.idxs_ds[trapped])
    for _ in range(len(trapped).bit_length()):
        ahead = ahead[ahead]
    on_cycles = trapped[np.unique(ahead)]
    xs, ys = flow.xy(on_cycles[:4])
    places = [f"({x:.7g}, {y:.7g})" for x, y in zip(xs, ys, strict=True)]
    warn(
        f"the flow directions have cycles, at {listed(places, 3)}: "
        f"the {len(trapped):,} cells that drain into them reach no "
        "catchment below. Mend the raster, or start from a DEM"
    )
    flow.add_pits(idxs=on_cycles)


def warn_of_cuts(
    flow: "FlwdirRaster",
    drained_km2: Floats,
    labels: Ints,
    network: Network,
    outlet_units: Ints,
    outlet_cells: Ints,
    ids: Objects,
) -> None:
    """Warn of catchments that reach the raster's edge, and of those that border on voids without data.

    `labels` gives each cell's unit of the `network`, counted from 1, or 0 outside them all.

    The outlets have these `ids`, and lie in the units `outlet_units`, at the flat indices `outlet_cells`.
    """

    def ids_draining(some_labels: Ints) -> Objects:
        """The ids of the outlets to which any of the units with these labels drains."""
        counts = np.bincount(some_labels, minlength=len(network.down) + 1)[1:]
        return ids[network.accumulate(counts.astype(float))[outlet_units] > 0]

    at_edge = ids_draining(np.concatenate([labels[0], labels[-1], labels[:, 0], labels[:, -1]]))
    if len(at_edge):
        warn(
            f"the catchments of {listed(at_edge)} reach the raster's edge, and may go on beyond it: "
            "use a larger one"
        )
    is_void = ~flow.mask.reshape(labels.shape)
    if not is_void.any():
        return
    beside_holes = labels[ndimage.binary_dilation(_holes(is_void), _EIGHT_NEIGHBOURS)]
    near_lost_rivers = _labels_near_lost_rivers(flow, drained_km2.ravel(), labels, is_void, outlet_cells)
    at_voids = ids_draining(np.concatenate([beside_holes, near_lost_rivers]))
    if len(at_voids):
        warn(
            f"the catchments of {listed(at_voids)} border on voids with no data, where water is lost: "
            "fill those"
        )


def _holes(is_void: Bools) -> Bools:
    """The cells of the voids that are not open to the raster's edge."""
    is_edge = np.zeros_like(is_void)
    is_edge[[0, -1]] = True
    is_edge[:, [0, -1]] = True
    return is_void & ~ndimage.binary_propagation(is_edge & is_void, _EIGHT_NEIGHBOURS, is_void)


def _labels_near_lost_rivers(
    flow: "FlwdirRaster", drained_km2: Floats, labels: Ints, is_void: Bools, outlet_cells: Ints
) -> Ints:
    """The unit labels of the cells beside a void (an area without data) near where a river ends in it.

    A void that is open to the raster's edge may be the sea, so bordering on it is no sign of trouble. But a
    large river that ends in the void close by may belong to the catchment, and have been cut off. The rivers
    that pass the outlets themselves do not count.
    """
    is_shore = ndimage.binary_dilation(is_void, _EIGHT_NEIGHBOURS)
    sinks = flow.idxs_pit
    is_large = drained_km2[sinks] > _LOST_SHARE * drained_km2[outlet_cells].min()
    # Follow each outlet downstream to the sink in which its own river ends.
    mouths = outlet_cells
    while (flow.idxs_ds[mouths] != mouths).any():
        mouths = flow.idxs_ds[mouths]
    lost_ends = np.setdiff1d(sinks[is_shore.ravel()[sinks] & is_large], mouths)
    if not len(lost_ends):
        return np.empty(0, labels.dtype)
    shore_cells = np.argwhere(is_shore & (labels > 0))
    distances, _ = KDTree(np.column_stack(np.unravel_index(lost_ends, labels.shape))).query(shore_cells)
    rows, columns = shore_cells[distances <= _NEAR_CELLS].T
    return labels[rows, columns]
