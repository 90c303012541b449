"""Effects of regions, which resemble their neighbours'."""

from collections.abc import Mapping
from dataclasses import KW_ONLY, dataclass
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from scipy import sparse
from scipy.sparse.csgraph import connected_components, laplacian

from spde_hydro.arrays import Bools
from spde_hydro.engine.components.base import Effects
from spde_hydro.engine.components.blocks import independent, join_priors
from spde_hydro.engine.components.graphs import RegionGraph, read_graph
from spde_hydro.engine.components.intrinsic import Intrinsic
from spde_hydro.engine.inputs import MatrixLike, finite_matrix
from spde_hydro.errors import InputError, check_choice
from spde_hydro.fields.matern import MarkovBlock
from spde_hydro.fields.priors import Uniform
from spde_hydro.fields.unknowns import Setting, Unknown, checked
from spde_hydro.lazy import cached_property
from spde_hydro.linalg.backends import Factorizer


@dataclass(frozen=True, eq=False, repr=False)
class _Areal(Effects):
    """The base of the components that have an effect for each region of a neighbourhood graph.

    The latent variables are first the independent effects, for the regions that have one, and then the
    spatial effects of the regions that have neighbours.
    """

    graph: MatrixLike | Mapping[Any, ArrayLike]
    regions: MatrixLike | None = None
    _: KW_ONLY
    sigma: Setting | None = None

    @cached_property
    def _graph(self) -> RegionGraph:
        return read_graph(self.graph, self.regions)

    @cached_property
    def _has_neighbours(self) -> Bools:
        has_neighbours = self._graph.weights.sum(axis=1) > 0
        if not has_neighbours.any():
            raise InputError("no region of the graph has a neighbour: use IID")
        return has_neighbours

    @property
    def _has_independent_effect(self) -> Bools:
        return np.ones(len(self._has_neighbours), bool)

    @cached_property
    def _model_rows(self) -> sparse.csr_array:
        return self._rows(self._graph.levels.values if self.regions is None else self.regions)

    def _rows(self, given: MatrixLike) -> sparse.csr_array:
        """The matrix from the regions' effects to rows that are `given` as region labels, or as a matrix."""
        if np.ndim(given) == 2:
            return finite_matrix(given, "the regions' projector", len(self._has_neighbours))
        return self._graph.levels.projector(given)

    @property
    def _is_scaled(self) -> bool:
        """Whether the spatial effects have the typical variance σ² on any graph."""
        return True

    @cached_property
    def _spatial(self) -> Intrinsic:
        """The intrinsic prior of the spatial effects, for the regions that have neighbours.

        Its precision is the graph's Laplacian, and the effects sum to zero in each connected part of the
        graph.
        """
        weights = self._graph.weights[self._has_neighbours][:, self._has_neighbours]
        _, parts = connected_components(weights, directed=False)
        sums = sparse.csr_array((np.ones(len(parts)), (parts, np.arange(len(parts)))))
        spatial = Intrinsic(sparse.csc_array(laplacian(weights)), sums, weights.data.mean())
        return spatial.scaled(parts) if self._is_scaled else spatial

    @cached_property
    def _basis(self) -> sparse.csr_array:
        """The matrix that adds each region's independent and spatial latent variables to give its effect."""
        identity = sparse.eye_array(len(self._has_neighbours), format="csr")
        parts = [identity[:, self._has_independent_effect], identity[:, self._has_neighbours]]
        return sparse.hstack(parts, format="csr")

    @property
    def _built_in_constraints(self) -> sparse.csr_array:
        return self._spatial.sums_after(self._has_independent_effect.sum())


@dataclass(frozen=True, eq=False, repr=False)
class Besag(_Areal):
    """Each region's effect is normal about the mean of its neighbours' (Besag, York and Mollié, 1991).

    The effects sum to zero in each connected part of the graph (Freni-Sterrantino et al., 2018).

    Args:
        graph: Polygons, which are neighbours if they touch; a symmetric matrix of weights, or a table of
            them with labels; or each region's neighbours, as lists counted from 0 or as a dict by label.
        regions: Each row's region, or a projector. By default there is a row for each, in order.
        sigma: The effects' typical sd; with `scale=False`, that of a region given its one neighbour. By
            default it is estimated, with a prior scaled by the data.
        scale: Whether `sigma` means the same on any graph.
        islands: The effect of a region without neighbours: `independent` with the sd `sigma`, or `zero`.
    """

    _: KW_ONLY
    scale: bool = True
    islands: str = "independent"

    _kind = "besag"

    def __post_init__(self) -> None:
        super().__post_init__()
        check_choice("islands", self.islands, ("independent", "zero"))

    @cached_property
    def _unknowns(self) -> dict[str, Unknown]:
        return checked({"sigma": Unknown(self.sigma, is_sd=True)})

    @property
    def _is_scaled(self) -> bool:
        return self.scale

    @property
    def _has_independent_effect(self) -> Bools:
        if self.islands == "independent":
            return ~self._has_neighbours
        return np.zeros(len(self._has_neighbours), bool)

    def _prior(self, values: Mapping[str, float], factorizer: Factorizer) -> MarkovBlock:
        sigma = values["sigma"]
        islands = independent(self._has_independent_effect.sum(), sigma)
        return join_priors([islands, self._spatial.block(sigma)])


@dataclass(frozen=True, eq=False, repr=False)
class BYM2(_Areal):
    """A scaled Besag effect plus an independent one (Riebler et al., 2016). Islands have only the latter.

    Args:
        graph: Polygons, which are neighbours if they touch; a symmetric matrix of weights, or a table of
            them with labels; or each region's neighbours, as lists counted from 0 or as a dict by label.
        regions: Each row's region, or a projector. By default there is a row for each, in order.
        sigma: The sd of the sum. By default it is estimated, with a prior scaled by the data.
        mixing: The Besag effect's share of the variance.
    """

    _: KW_ONLY
    mixing: Setting = Uniform(0, 1)  # noqa: RUF009 - frozen

    _kind = "bym2"

    @cached_property
    def _unknowns(self) -> dict[str, Unknown]:
        mixing = Unknown(self.mixing, low=0, high=1, usual=0.5)
        return checked({"sigma": Unknown(self.sigma, is_sd=True), "mixing": mixing})

    def _prior(self, values: Mapping[str, float], factorizer: Factorizer) -> MarkovBlock:
        """The joint prior of the independent effects and the spatial effects.

        They have the variances σ² (1 - mixing) and σ² mixing. A region without neighbours has no spatial
        effect, so its independent effect has the whole variance σ².
        """
        sigma = values["sigma"]
        mixing = values["mixing"]
        independent_shares = np.where(self._has_neighbours, 1 - mixing, 1)
        precisions = 1 / (sigma**2 * independent_shares)
        unstructured = MarkovBlock(sparse.diags_array(precisions, format="csc"), np.log(precisions).sum())
        return join_priors([unstructured, self._spatial.block(sigma * np.sqrt(mixing))])
