"""A Matérn field as a component, in one copy or several."""

from collections.abc import Mapping
from dataclasses import KW_ONLY, dataclass
from typing import Any

import numpy as np
from scipy import sparse

from spde_hydro.engine.components.base import Effects, matrix, side_by_side
from spde_hydro.engine.components.levels import EffectLevels
from spde_hydro.engine.components.series import autoregression, serial
from spde_hydro.errors import InputError
from spde_hydro.fields.matern import MarkovBlock, Matern
from spde_hydro.fields.unknowns import Setting, Unknown, checked
from spde_hydro.lazy import cached_property
from spde_hydro.linalg.backends import Factorizer


@dataclass(frozen=True, eq=False, repr=False)
class Field(Effects):
    """A Matérn field. Its effects are the values at the nodes, copy after copy.

    Args:
        field: The field's mesh and parameters.
        projector: From the nodes to the rows, as the mesh's `point_projector` and `areal_projector` give it.
        replicate: Each row's copy of the field, by year, date or any label. Whole numbers that start below
            100 are positions, counted from 0. New rows are then given as `(projector, replicate)`.
        replicates: All the copies' labels in order, or their number, if some are only to be predicted.
        correlation: Between copies one step apart, which makes them an AR(1) series. A `Normal` prior is for
            its atanh.
    """

    field: Matern
    projector: Any
    _: KW_ONLY
    replicate: Any = None
    replicates: Any = None
    correlation: Setting = 0.0

    _kind = "field"

    @cached_property
    def _copies(self) -> EffectLevels:
        if self.replicate is None:
            return EffectLevels(np.arange(1), "replicate", "replicates")
        found = EffectLevels.of(self.replicate, "replicate", "replicates", self.replicates)
        if self.correlation != 0:
            found.gaps()
        return found

    @cached_property
    def _unknowns(self) -> dict[str, Unknown]:
        correlation = Unknown(self.correlation, -1, 1, usual=0)
        if self.replicate is not None and not correlation.is_fixed:
            correlation = serial(self.correlation, self._copies, self.replicate)
        return self.field.unknowns | checked({"correlation": correlation})

    @cached_property
    def _own_rows(self) -> sparse.csr_array:
        return self._rows(self.projector if self.replicate is None else (self.projector, self.replicate))

    def _rows(self, given: Any) -> sparse.csr_array:
        nodes = len(self.field.mesh.nodes)
        if self.replicate is None:
            return matrix(given, "the projector", nodes)
        if not isinstance(given, tuple) or len(given) != 2:
            raise InputError("rows of a replicated field are given as (projector, replicate)")
        rows, index = matrix(given[0], "the projector", nodes), self._copies.index(given[1])
        if len(index) != rows.shape[0]:
            raise InputError(
                f"replicate must have a label for each of the {rows.shape[0]} rows, not {len(index)}"
            )
        columns = rows.indices + nodes * np.repeat(index, np.diff(rows.indptr))
        return sparse.csr_array((rows.data, columns, rows.indptr), (len(index), nodes * len(self._copies)))

    @cached_property
    def _basis(self) -> sparse.csr_array:
        summed = sparse.hstack([sparse.eye_array(len(self.field.mesh.nodes))] * self.field.block_count)
        return sparse.csr_array(sparse.block_diag([summed] * len(self._copies)))

    @property
    def _unused_count(self) -> int:
        if self.replicate is None or self.replicates is not None:
            return 0
        return self._copies.unused_count(self.replicate) * len(self.field.mesh.nodes) * self.field.block_count

    def _prior(self, values: Mapping[str, float], factorizer: Factorizer) -> MarkovBlock:
        one, count = side_by_side(self.field.blocks(values, factorizer)), len(self._copies)
        if self.correlation == 0:
            return side_by_side([one] * count)
        time = autoregression(self._copies.gaps(), values["correlation"])
        logdet = count * one.logdet + one.precision.shape[0] * time.logdet
        return MarkovBlock(sparse.kron(time.precision, one.precision, format="csc"), logdet)
