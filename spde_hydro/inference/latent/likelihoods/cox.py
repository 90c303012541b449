"""The likelihood of a pattern of points."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import shapely
from scipy import sparse

from spde_hydro.arrays import Floats
from spde_hydro.errors import InputError, listed
from spde_hydro.fields.unknowns import Setting
from spde_hydro.inference.latent.likelihoods.base import Derivatives, Family, Parameters
from spde_hydro.lazy import cached_property
from spde_hydro.mesh.mesh import Mesh, coordinates
from spde_hydro.mesh.rings import geometry_array


@dataclass(frozen=True, eq=False, repr=False)
class CoxProcess(Family):
    """Points with exp(η) of them to a unit of area: a log-Gaussian Cox process (Simpson et al., 2016).

    The model's rows are the points, and then the mesh's nodes that integrate over the window. Build the
    components on its `projector` and `locations`, and fit its `y`.

    Args:
        mesh: Around the window, and fine enough for the covariates too.
        points: Shape (n, 2), or shapely points.
        window: The polygons that were searched.

    Example:
        `LatentModel([FixedEffects({"intercept": 1}), Field(matern, cox.projector)], cox).fit(cox.y)`
    """

    mesh: Mesh
    points: Any
    window: Any

    link = "log"

    def __post_init__(self) -> None:
        outside = ~shapely.dwithin(self._window, shapely.points(self._xy), 1e-9 * np.sqrt(self._window.area))
        if outside.any():
            raise InputError(
                f"the points {listed(np.flatnonzero(outside))} (counted from 0) are not in the window"
            )

    def __repr__(self) -> str:
        return f"<CoxProcess: {len(self._xy):,} points on an area of {self._window.area:,.4g}>"

    @cached_property
    def _xy(self) -> Floats:
        return coordinates(self.points)

    @cached_property
    def _window(self) -> shapely.Geometry:
        found = shapely.union_all(shapely.make_valid(geometry_array(self.window)))
        if not found.area > 0:
            raise InputError("the window must be polygons with an area")
        shapely.prepare(found)
        return found

    @cached_property
    def _nodes(self) -> tuple[sparse.csr_array, sparse.csr_array]:
        return self.mesh.areal_quadrature([self._window])

    @cached_property
    def projector(self) -> sparse.csr_array:
        """From the mesh's nodes to the model's rows."""
        return sparse.vstack([self.mesh.point_projector(self._xy), self._nodes[0]], format="csr")

    @property
    def locations(self) -> Floats:
        """Shape (rows, 2): where covariates are needed. Some nodes lie just outside the window."""
        return np.vstack([self._xy, self._nodes[0] @ self.mesh.nodes])

    @cached_property
    def areas(self) -> Floats:
        """The part of the window that each row stands for; `total` with these is the expected count."""
        return np.r_[np.zeros(len(self._xy)), self._window.area * self._nodes[1].toarray()[0]]

    @property
    def y(self) -> Floats:
        """1 at the points, and 0 at the nodes."""
        return (np.arange(len(self.areas)) < len(self._xy)).astype(float)

    def parameters(self, y: Floats) -> dict[str, Setting]:
        if not np.array_equal(y, self.y):
            raise InputError("a CoxProcess is fitted to its own `y`, with components on its `projector`")
        return {}

    def log_density(self, y: Floats, eta: Floats, parameters: Parameters) -> Derivatives:
        expected = self.areas * np.exp(eta)
        return y * eta - expected, y - expected, -expected

    def _start(self, y: Floats) -> Floats:
        return np.full(len(y), np.log(max(len(self._xy), 1) / self._window.area))
