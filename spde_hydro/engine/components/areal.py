"""Effects of regions, which resemble their neighbours'."""

from collections.abc import Mapping
from dataclasses import KW_ONLY, dataclass
from typing import Any

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components, laplacian

from spde_hydro.arrays import Bools
from spde_hydro.engine.components.base import Effects, independent, matrix, side_by_side
from spde_hydro.engine.components.graphs import read_graph
from spde_hydro.engine.components.intrinsic import Intrinsic
from spde_hydro.engine.components.levels import EffectLevels
from spde_hydro.errors import InputError, check_choice
from spde_hydro.fields.matern import MarkovBlock
from spde_hydro.fields.priors import Uniform
from spde_hydro.fields.unknowns import Setting, Unknown, checked
from spde_hydro.lazy import cached_property
from spde_hydro.linalg.backends import Factorizer


@dataclass(frozen=True, eq=False, repr=False)
class _Areal(Effects):
    """The latent variables are some independent effects, and then those of the regions with neighbours."""

    graph: Any
    regions: Any = None
    _: KW_ONLY
    sigma: Setting | None = None

    @cached_property
    def _graph(self) -> tuple[sparse.csr_array, EffectLevels]:
        return read_graph(self.graph, self.regions)

    @cached_property
    def _linked(self) -> Bools:
        if not (found := self._graph[0].sum(axis=1) > 0).any():
            raise InputError("no region of the graph has a neighbour: use IID")
        return found

    @cached_property
    def _own_rows(self) -> sparse.csr_array:
        return self._rows(self._graph[1].values if self.regions is None else self.regions)

    def _rows(self, given: Any) -> sparse.csr_array:
        if np.ndim(given) == 2:
            return matrix(given, "the regions' projector", len(self._linked))
        return self._graph[1].projector(given)

    def _structure(self, scale: bool) -> Intrinsic:
        weights = self._graph[0][self._linked][:, self._linked]
        parts = connected_components(weights, directed=False)[1]
        sums = sparse.csr_array((np.ones(len(parts)), (parts, np.arange(len(parts)))))
        found = Intrinsic(sparse.csc_array(laplacian(weights)), sums, weights.data.mean())
        return found.scaled(parts) if scale else found

    @cached_property
    def _spatial(self) -> Intrinsic:
        return self._structure(True)

    @property
    def _loose(self) -> Bools:
        """The regions that have an independent effect."""
        return np.ones(len(self._linked), bool)

    @cached_property
    def _basis(self) -> sparse.csr_array:
        each = sparse.eye_array(len(self._linked), format="csr")
        return sparse.hstack([each[:, self._loose], each[:, self._linked]], format="csr")

    @property
    def _sums(self) -> sparse.csr_array:
        sums = self._spatial.sums
        return sparse.hstack([sparse.csr_array((sums.shape[0], self._loose.sum())), sums], format="csr")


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

    @cached_property
    def _spatial(self) -> Intrinsic:
        return self._structure(self.scale)

    @property
    def _loose(self) -> Bools:
        return ~self._linked & (self.islands == "independent")

    def _prior(self, values: Mapping[str, float], factorizer: Factorizer) -> MarkovBlock:
        sigma = values["sigma"]
        return side_by_side([independent(self._loose.sum(), sigma), self._spatial.block(sigma)])


@dataclass(frozen=True, eq=False, repr=False)
class BYM2(_Areal):
    """A scaled Besag effect plus an independent one (Riebler et al., 2016). Islands have only the latter.

    Args:
        graph: As for `Besag`.
        regions: Each row's region, or a projector. By default there is a row for each, in order.
        sigma: The sd of the sum. By default it is estimated, with a prior scaled by the data.
        mixing: The Besag effect's share of the variance.
    """

    _: KW_ONLY
    mixing: Setting = Uniform(0, 1)  # noqa: RUF009 - frozen

    _kind = "bym2"

    @cached_property
    def _unknowns(self) -> dict[str, Unknown]:
        return checked({"sigma": Unknown(self.sigma, is_sd=True), "mixing": Unknown(self.mixing, 0, 1, 0.5)})

    def _prior(self, values: Mapping[str, float], factorizer: Factorizer) -> MarkovBlock:
        sigma, mixing = values["sigma"], values["mixing"]
        precisions = 1 / (sigma**2 * (1 - mixing * self._linked))
        loose = MarkovBlock(sparse.diags_array(precisions, format="csc"), np.log(precisions).sum())
        return side_by_side([loose, self._spatial.block(sigma * np.sqrt(mixing))])
