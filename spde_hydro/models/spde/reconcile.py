"""Adjustments to the units of a network that bring their sums back to the gauges."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import splu

from spde_hydro.arrays import Floats
from spde_hydro.catchments.catchments import Catchments
from spde_hydro.catchments.zones import Basins, Zones
from spde_hydro.models.spde.space import Regions
from spde_hydro.parallel import run_tasks

_AIM_SD = 0.025
_FACTOR_SD = 0.1
_DRY = 0.01
"""Of the usual runoff: added to both sides of each ratio, so that a dry year has a finite weight."""
_UNKNOWNS_AT_ONCE = 10_000
_MOST_STEPS = 30
_SETTLED = 1e-4


class Adjustments(NamedTuple):
    """What each unit's mean is multiplied by, and what is then added. Both are (units, years)."""

    factors: Floats
    shifts: Floats


def ungauged_zones(zones: Zones, units: Catchments) -> tuple[Regions, sparse.csr_array]:
    """The network's zones that drain to no gauge, and each unit's share (zones, units) of their areas."""
    assert units.network is not None
    shares = zones.ungauged_shares()
    positions = units.network.runs.starts
    parts = units.rings.take(positions[shares.indices])
    return Regions(parts, shares.indptr[:-1], shares.indptr[1:]), shares


def adjustments(zones: Zones, local: Floats, aims: Floats, usual: float | None) -> Adjustments:
    """Adjust the units' `local` means so that the mean over each zone's basin comes near its aim.

    The gauges cut the network into `zones`, and all the units of a zone get one factor f in each year. The
    factors minimise the squares of log(mapped / aim) / 0.025 and of log f / 0.1. `aims` is (zones, years).
    `usual` is a typical runoff, which sets a floor for dry years. If it is None, values may be negative: the
    same is then done with differences, and the units are shifted.
    """
    if usual is None:
        shifts = _shifts(zones, aims - zones.means(local))
        return Adjustments(np.ones(local.shape), shifts[zones.zone])
    flows = zones.members @ local
    areas = zones.basins.sums(zones.group_areas)[:, None]
    step = max(_UNKNOWNS_AT_ONCE // len(aims), 1)
    batches = [slice(first, first + step) for first in range(0, aims.shape[1], step)]
    tasks = [
        _YearsToReconcile(
            zones.basins, flows=flows[:, years], aims=areas * aims[:, years], floors=areas * _DRY * usual
        )
        for years in batches
    ]
    logs = np.hstack(list(run_tasks(_log_factors, shared=None, tasks=tasks)))
    return Adjustments(np.exp(logs)[zones.zone], np.zeros(local.shape))


@dataclass(frozen=True, eq=False)
class _YearsToReconcile:
    """Some years to reconcile. All are flows, which is runoff times area."""

    basins: Basins
    flows: Floats
    """Shape (groups, years)."""
    aims: Floats
    """Shape (zones, years)."""
    floors: Floats
    """Shape (zones, 1)."""


def _shifts(zones: Zones, misfits: Floats) -> Floats:
    """What to add to the units in each zone and year, by damped least squares.

    `misfits` (zones, years) are the aims less the mapped means of the zones' basins.
    """
    basins = zones.basins
    areas = basins.sums(zones.group_areas)
    differences = basins.forest.differences()
    slopes = basins.rest @ sparse.diags_array(zones.group_areas) @ basins.group_zones
    return _least_squares(differences, slopes, areas, differences @ (areas[:, None] * misfits))


def _log_factors(_shared: None, years: _YearsToReconcile) -> Floats:
    """The logarithm of the factor on each zone's flows in each year, by Gauss-Newton steps.

    The factors bring the basins' summed flows near the aims. All the years that have not converged take their
    steps together, as blocks of one system. The tasks share no input, so `_shared` is unused.
    """
    basins = years.basins
    matrices = basins.forest.differences(), basins.rest, basins.group_zones
    logs = np.zeros(years.aims.shape)
    unconverged = np.arange(years.aims.shape[1])
    for _step in range(_MOST_STEPS):
        flows = years.flows[:, unconverged] * np.exp(basins.group_zones @ logs[:, unconverged])
        mapped = basins.sums(flows) + years.floors
        misfits = mapped * np.log((years.aims[:, unconverged] + years.floors) / mapped)

        each_year = sparse.eye_array(len(unconverged))
        differences, rest, group_zones = (sparse.kron(matrix, each_year, "csr") for matrix in matrices)
        slopes = rest @ sparse.diags_array(flows.ravel()) @ group_zones
        wanted = differences @ misfits.ravel() + slopes @ logs[:, unconverged].ravel()
        solution = _least_squares(differences, slopes, mapped.ravel(), wanted)

        steps = solution.reshape(mapped.shape) - logs[:, unconverged]
        logs[:, unconverged] += np.clip(steps, -1, 1)
        unconverged = unconverged[abs(steps).max(axis=0) >= _SETTLED]
        if not len(unconverged):
            break
    return logs


def _least_squares(
    differences: sparse.csr_array, slopes: sparse.csr_array, scales: Floats, wanted: Floats
) -> Floats:
    """The x that minimises |V⁻¹ T⁻¹ (B x - b)|² + λ² |x|², which is Bᵀ (B Bᵀ + λ² T V² Tᵀ)⁻¹ b.

    T is `differences`, which subtracts from each basin the basins directly inside it. B is `slopes`, the
    derivatives of those differences by x. V has the basins' `scales` on its diagonal, b is `wanted`, and λ is
    `_AIM_SD / _FACTOR_SD`. Nested basins would make the usual normal equations dense, but this matrix is as
    sparse as the tree of basins.
    """
    damped = differences @ sparse.diags_array(_AIM_SD / _FACTOR_SD * scales)
    matrix = (slopes @ slopes.T + damped @ damped.T).tocsc()
    factor = splu(matrix, "MMD_AT_PLUS_A", diag_pivot_thresh=0, relax=1, panel_size=1)
    return slopes.T @ factor.solve(wanted)
