"""The likelihood of a pattern of points."""

from collections.abc import Callable
from dataclasses import KW_ONLY, dataclass
from typing import Any, NamedTuple

import numpy as np
import shapely
from scipy import sparse

from spde_hydro.arrays import Floats
from spde_hydro.engine.likelihoods.base import (
    Derivatives,
    Family,
    Parameters,
)
from spde_hydro.engine.likelihoods.links import Link
from spde_hydro.errors import InputError, listed
from spde_hydro.fields.unknowns import Setting
from spde_hydro.inference.marginals import Marginals
from spde_hydro.lazy import cached_property
from spde_hydro.mesh.mesh import Mesh
from spde_hydro.mesh.sphere import SphereMesh


class _WindowQuadrature(NamedTuple):
    """Places that integrate over the window, and the area that each stands for."""

    places: Floats
    areas: Floats


@dataclass(frozen=True, eq=False, repr=False)
class CoxProcess(Family):
    """Points with exp(η) of them to a unit of area: a log-Gaussian Cox process (Simpson et al., 2016).

    The model's rows are the points, and then places inside the window that integrate over it. Build the
    components on its `projector` and `locations`, and fit its `y`.

    Args:
        mesh: A mesh that covers the window, and is fine enough for the covariates too.
        points: The observed points, as coordinates of shape (n, 2) or as shapely points.
        window: The polygons that were searched.
        at_nodes: Integrates at the mesh's nodes instead, which needs fewer rows. Some lie outside the window,
            so its edges must be far shorter than the window is wide.

    Example:
        `LatentModel([FixedEffects({"intercept": 1}), Field(matern, cox.projector)], cox).fit(cox.y)`
    """

    mesh: Mesh
    points: Any
    window: Any
    _: KW_ONLY
    at_nodes: bool = False

    link = "log"

    def __post_init__(self) -> None:
        object.__setattr__(self, "points", self.mesh.coordinates(self.points))
        object.__setattr__(self, "window", self.mesh.polygons(self.window))
        super().__post_init__()
        outside = ~self.mesh.covers(self._window, self.points)
        if outside.any():
            raise InputError(
                f"the points {listed(np.flatnonzero(outside))} (counted from 0) are not in the window"
            )

    def __repr__(self) -> str:
        return f"<CoxProcess: {len(self.points):,} points on an area of {self.areas.sum():,.4g}>"

    @cached_property
    def _window(self) -> shapely.Geometry:
        """The window as one geometry."""
        union = shapely.union_all(shapely.make_valid(self.window))
        if not union.area > 0:
            raise InputError("the window must be polygons with an area")
        shapely.prepare(union)
        return union

    @cached_property
    def _quadrature(self) -> _WindowQuadrature:
        """The places and areas that integrate over the window: inside it, or at the mesh's nodes."""
        if not self.at_nodes:
            return _WindowQuadrature(*self.mesh.window_quadrature(self._window))
        if isinstance(self.mesh, SphereMesh):
            raise InputError("on a sphere, a CoxProcess cannot be integrated at the nodes")
        nodes, shares = self.mesh.areal_quadrature([self._window])
        return _WindowQuadrature(nodes @ self.mesh.nodes, self._window.area * shares.toarray()[0])

    @cached_property
    def projector(self) -> sparse.csr_array:
        """The matrix from the mesh's nodes to the model's rows."""
        projector = self.mesh.point_projector(self.locations)
        projector.eliminate_zeros()
        return projector

    @property
    def locations(self) -> Floats:
        """Each row's place, where covariates are needed; shape (rows, 2)."""
        return np.vstack([self.points, self._quadrature.places])

    @cached_property
    def areas(self) -> Floats:
        """The part of the window that each row stands for; `total` with these is the expected count."""
        return np.r_[np.zeros(len(self.points)), self._quadrature.areas]

    @property
    def y(self) -> Floats:
        """1 at the points, and 0 at the other places."""
        return np.r_[np.ones(len(self.points)), np.zeros(len(self._quadrature.areas))]

    def parameters(self, y: Floats) -> dict[str, Setting]:
        if not np.array_equal(y, self.y):
            raise InputError("a CoxProcess is fitted to its own `y`, with components on its `projector`")
        return {}

    def log_density(self, y: Floats, eta: Floats, parameters: Parameters) -> Derivatives:
        expected = self.areas * np.exp(eta)
        return y * eta - expected, y - expected, -expected

    def _exact_waic_terms(self, marginals: Callable[[Link], Marginals]) -> Floats:
        """Each row's WAIC term: the limit of that for Poisson counts in cells, as the cells shrink.

        With the intensity λ = exp(η), each point gives log E λ - var(log λ), and each quadrature place gives
        minus its area times E λ. `marginals` returns the posterior of λ for the link `log`, and of η for
        `identity`.
        """
        intensity = marginals("log").mean
        of_points = self.y * (np.log(intensity) - marginals("identity").sd ** 2)
        return of_points - self.areas * intensity

    def _row_sizes(self, weights: Floats) -> Floats:
        return weights * self.areas

    def _start(self, y: Floats) -> Floats:
        """A first guess at the predictor: the log of the mean number of points to a unit of area."""
        return np.full(len(y), np.log(max(len(self.points), 1) / self.areas.sum()))
