"""A Matérn field as a component, in one copy or several."""

from collections.abc import Mapping
from dataclasses import KW_ONLY, dataclass

import numpy as np
from numpy.typing import ArrayLike
from scipy import sparse

from spde_hydro.engine.components.base import Effects
from spde_hydro.engine.components.blocks import join_priors
from spde_hydro.engine.components.levels import EffectLevels
from spde_hydro.engine.components.series import autoregression, serial_correlation
from spde_hydro.engine.inputs import MatrixLike, finite_matrix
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
        projector: The matrix that maps the values at the nodes to the rows, as the mesh's `point_projector`
            and `areal_projector` give it.
        replicate: Each row's copy of the field, by year, date or any label. Whole numbers that start below
            100 are positions, counted from 0. New rows are then given as `(projector, replicate)`.
        replicates: All the copies' labels in order, or their number, if some are only to be predicted.
        correlation: The correlation between copies one step apart, which makes them an AR(1) series. A
            `Normal` prior is for its atanh.
    """

    field: Matern
    projector: MatrixLike
    _: KW_ONLY
    replicate: ArrayLike | None = None
    replicates: ArrayLike | None = None
    correlation: Setting = 0.0

    _kind = "field"

    @cached_property
    def _copies(self) -> EffectLevels:
        """The labels of the field's copies."""
        if self.replicate is None:
            return EffectLevels(np.arange(1), what="replicate", option="replicates")
        copies = EffectLevels.of(
            self.replicate, what="replicate", option="replicates", all_levels=self.replicates
        )
        if self.correlation != 0:
            copies.check_steps()
        return copies

    @property
    def _node_count(self) -> int:
        return len(self.field.mesh.nodes)

    @cached_property
    def _unknowns(self) -> dict[str, Unknown]:
        """The Matérn field's parameters, and the correlation between consecutive copies of the field."""
        correlation = Unknown(self.correlation, low=-1, high=1, usual=0)
        if self.replicate is not None and not correlation.is_fixed:
            correlation = serial_correlation(self.correlation, self._copies, self.replicate)
        return self.field.unknowns | checked({"correlation": correlation})

    @cached_property
    def _model_rows(self) -> sparse.csr_array:
        return self._rows(self.projector if self.replicate is None else (self.projector, self.replicate))

    def _rows(self, given: MatrixLike | tuple[MatrixLike, ArrayLike]) -> sparse.csr_array:
        """The matrix from the nodes of all the field's copies to the `given` rows.

        The rows are given as a projector, or as `(projector, replicate)` if the field has copies. Each row's
        entries are then moved to the columns of the copy that `replicate` names for it.
        """
        node_count = self._node_count
        if self.replicate is None:
            return finite_matrix(given, "the projector", node_count)
        if not isinstance(given, tuple) or len(given) != 2:
            raise InputError("rows of a replicated field are given as (projector, replicate)")
        projector, replicate = given
        rows = finite_matrix(projector, "the projector", node_count)
        copy_of_row = self._copies.index(replicate)
        if len(copy_of_row) != rows.shape[0]:
            raise InputError(
                f"replicate must have a label for each of the {rows.shape[0]} rows, not {len(copy_of_row)}"
            )
        columns = rows.indices + node_count * np.repeat(copy_of_row, np.diff(rows.indptr))
        shape = (rows.shape[0], node_count * len(self._copies))
        return sparse.csr_array((rows.data, columns, rows.indptr), shape)

    @cached_property
    def _basis(self) -> sparse.csr_array:
        """The matrix from the latent variables to the field's values at the nodes, copy after copy.

        A field with a fractional smoothness ν is a sum of several Markov fields, which this matrix adds up.
        """
        one_copy = sparse.hstack([sparse.eye_array(self._node_count)] * self.field.block_count)
        return sparse.csr_array(sparse.block_diag([one_copy] * len(self._copies)))

    @property
    def _unused_count(self) -> int:
        if self.replicate is None or self.replicates is not None:
            return 0
        return self._copies.unused_count(self.replicate) * self._node_count * self.field.block_count

    def _prior(self, values: Mapping[str, float], factorizer: Factorizer) -> MarkovBlock:
        """The prior of all the copies of the field.

        Independent copies have a block-diagonal precision. Correlated copies have the Kronecker product of
        the precision of an AR(1) series in time and the precision of one copy in space.
        """
        in_space = join_priors(self.field.blocks(values, factorizer))
        copy_count = len(self._copies)
        if self.correlation == 0:
            return join_priors([in_space] * copy_count)
        in_time = autoregression(self._copies.gaps(), values["correlation"])
        logdet = copy_count * in_space.logdet + in_space.precision.shape[0] * in_time.logdet
        return MarkovBlock(sparse.kron(in_time.precision, in_space.precision, format="csc"), logdet)
