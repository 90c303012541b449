"""The choice of solver for a runoff model."""

from collections.abc import Sequence

import numpy as np

from spde_hydro.arrays import Floats
from spde_hydro.inference.hyper import Likelihood, Values
from spde_hydro.limits import check_limit
from spde_hydro.models.spde.blocks import Blocks
from spde_hydro.models.spde.exact import Exact
from spde_hydro.models.spde.geometry import Geometry
from spde_hydro.models.spde.latent import Joint, Latent
from spde_hydro.models.spde.posterior import Posterior
from spde_hydro.models.spde.problem import Problem
from spde_hydro.models.spde.system import System
from spde_hydro.models.spde.tiled import GIVEN_GAUGES, TILE_GAUGES, Tiled

SOLVERS = ("auto", "observation", "latent", "tiled")
EXACT_GAUGES = 800
"""Up to here the observation-space solver is the quickest; see docs/benchmarks.md."""


def choose(solver: str, problem: Problem, geometry: Geometry, point: Values) -> str:
    """By the operations in one likelihood. `point` shows which parameters there are."""
    size, years = problem.values.shape
    if solver == "observation":
        check_limit("gauges in one dense system", size, "use the solver auto or tiled")
    if solver != "auto":
        return solver
    if size <= EXACT_GAUGES:
        return "observation"
    # A catchment fills a dense block of the sparse system, and these parameters fill more.
    if geometry.areal or point.keys() & {"gauge_sd", "climate_nugget", "year_nugget"}:
        return "tiled"
    fields = years + (years > 1)
    latent = 100 * (fields * len(geometry.mesh.nodes)) ** 1.5 * np.sqrt(fields) * len(point)
    return "latent" if latent < 2 * size / TILE_GAUGES * (years + 30) * GIVEN_GAUGES**3 else "tiled"


def prepare(solver: str, geometry: Geometry) -> None:
    """Do the work that all folds share."""
    if solver in ("auto", "observation") and len(geometry.polygons) <= EXACT_GAUGES:
        geometry.grams, geometry.nugget  # noqa: B018


def likelihood(solver: str, problem: Problem, geometry: Geometry, start: Values) -> tuple[Likelihood, bool]:
    """The log-likelihood, and whether it has derivatives."""
    chosen = choose(solver, problem, geometry, start)
    if chosen == "latent":
        return lambda point, _: (Joint(problem, geometry, point).solved[2], None), False
    return (Blocks(problem, geometry) if chosen == "tiled" else System.of(problem, geometry)).likelihood, True


def posterior(
    solver: str, problem: Problem, geometry: Geometry, points: Sequence[Values], weights: Floats
) -> Posterior:
    chosen, arguments = choose(solver, problem, geometry, points[0]), (problem, geometry, points, weights)
    if chosen == "latent":
        return Latent(
            *arguments, Exact(*arguments) if len(problem.values) <= EXACT_GAUGES else Tiled(*arguments)
        )
    return Tiled(*arguments) if chosen == "tiled" else Exact(*arguments)
