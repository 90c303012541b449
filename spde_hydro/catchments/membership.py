"""Which units lie inside which gauges' catchments."""

from dataclasses import dataclass
from itertools import pairwise

import numpy as np
from scipy import sparse

from spde_hydro.arrays import Floats, Ints, Objects
from spde_hydro.mesh.chains import Chains
from spde_hydro.mesh.overlap import signed_overlaps
from spde_hydro.mesh.rings import Rings, offsets
from spde_hydro.parallel import run_tasks

_UNITS_AT_ONCE = 20_000
_DIGITS = 9
"""Shares are rounded to so many, so that all the units wholly inside a catchment have the same."""


@dataclass(frozen=True, eq=False)
class Membership:
    """Which units (sub-catchments of a network) are inside which gauges' catchments.

    A unit is inside a catchment that covers over half of it. To save memory the units are put in groups, and
    all the units of a group are inside the same gauges.
    """

    group: Ints
    """The number of each unit's group."""
    inside: sparse.csr_array
    """Shape (groups, gauges), of truth values."""
    common_areas: Floats
    """For each gauge, how much of its catchment the units inside it cover."""
    unit_areas: Floats
    """For each gauge, the whole area of the units inside it."""

    @classmethod
    def of(cls, units: Rings, gauges: Objects) -> "Membership":
        """Find which units are inside which gauges' polygons, a block of units at a time.

        It is quickest where units that follow each other lie near each other.
        """
        cuts = [*range(0, len(units), _UNITS_AT_ONCE), len(units)]
        tasks = [units.take(np.arange(start, stop)) for start, stop in pairwise(cuts)]
        blocks = list(run_tasks(_block_membership, Chains.of(Rings.of(gauges)), tasks))
        first_groups = offsets(np.array([block.inside.shape[0] for block in blocks]))[:-1]
        return cls(
            np.concatenate([first + block.group for first, block in zip(first_groups, blocks, strict=True)]),
            sparse.vstack([block.inside for block in blocks], format="csr"),
            np.sum([block.common_areas for block in blocks], axis=0),
            np.sum([block.unit_areas for block in blocks], axis=0),
        )


def _block_membership(gauges: Chains, units: Rings) -> Membership:
    """Find which units of one block are inside which gauges' catchments.

    The catchments are given as chains: small difference polygons, whose sums over the subtrees of a forest
    are the whole catchments. Units that have the same shares of their area in every chain are of one kind.
    The shares are summed to the whole catchments for just one example of each kind.
    """
    in_chains = sparse.diags_array(1 / units.areas) @ signed_overlaps(units, gauges.rings)
    in_chains.data = in_chains.data.round(_DIGITS)
    kind_examples, kind_of_unit = _distinct_rows(in_chains)
    shares = gauges.forest.sum_columns(in_chains[kind_examples])
    inside = shares > 0.5
    kind_areas = np.bincount(kind_of_unit, units.areas)
    common_areas = kind_areas @ shares.multiply(inside)
    group_examples, group_of_kind = _distinct_rows(inside)
    return Membership(
        group=group_of_kind[kind_of_unit],
        inside=inside[group_examples],
        common_areas=common_areas,
        unit_areas=kind_areas @ inside,
    )


def _distinct_rows(matrix: sparse.csr_array) -> tuple[Ints, Ints]:
    """Label equal rows of a matrix alike. Returns the first row with each label, and each row's label."""
    matrix = matrix.sorted_indices()
    numbers: dict[tuple[bytes, bytes], int] = {}
    labels = []
    for start, stop in pairwise(matrix.indptr.tolist()):
        key = matrix.indices[start:stop].tobytes(), matrix.data[start:stop].tobytes()
        labels.append(numbers.setdefault(key, len(numbers)))
    return np.unique(labels, return_index=True)[1], np.array(labels)
