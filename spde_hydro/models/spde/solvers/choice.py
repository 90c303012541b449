"""The choice of solver for a runoff model, and the size of its tiles."""

from collections.abc import Sequence

import numpy as np
from pyproj import CRS

from spde_hydro.limits import check_limit
from spde_hydro.models.spde.solvers.exact import Exact
from spde_hydro.models.spde.solvers.latent import Latent
from spde_hydro.models.spde.solvers.posterior import Posterior, Problem
from spde_hydro.models.spde.solvers.tiled import Land, Tiled
from spde_hydro.models.spde.space import Domain

SOLVERS = ("auto", "observation", "latent", "tiled")
EXACT_GAUGES = 800
"""Above this, the exact solver's time and memory grow faster than the tiles'."""
TILE_GAUGES = 75
LOCAL_TILE_GAUGES = 67
"""Tiles with parameters of their own are smaller, to follow the differences more closely."""
GIVEN_GAUGES = 220
"""A tile is given so many: its own gauges, and the nearest others."""
BAND = 0.04
LOCAL_BAND = 0.1
"""In widths of a tile. Those with parameters of their own differ more, and are blended over a wider band."""


def choose(solver: str, problem: Problem) -> str:
    """The solver that was asked for, or for `auto` the one that needs the fewest operations.

    `observation` is one dense system of the gauges, `tiled` is many small dense ones, and `latent` is one
    sparse system of the mesh's nodes.
    """
    size, years = problem.records.values.shape
    if solver == "observation":
        check_limit("gauges in one dense system", size, "use the solver auto or tiled")
    if solver != "auto":
        return solver
    if size <= EXACT_GAUGES:
        return "observation"
    if problem.domain.areal:  # a catchment would fill a dense block of the sparse system
        return "tiled"
    field_count = years + 1 if years > 1 else 1
    variable_count = field_count * len(problem.domain.parts.mesh.nodes)
    parameter_count = sum(len(term.parameters) for term in problem.prior.terms)
    # These are rough counts of operations, whose constants set where the choice changes. A sparse
    # factorisation on a planar mesh grows as the variables to the power 1.5, and a tile's dense one as the
    # cube of its gauges.
    latent_cost = 100 * variable_count**1.5 * np.sqrt(field_count) * parameter_count
    tiled_cost = 2 * size / TILE_GAUGES * (years + 30) * GIVEN_GAUGES**3
    return "latent" if latent_cost < tiled_cost else "tiled"


def is_too_large(solver: str, problem: Problem) -> bool:
    """Whether the gauges' dense covariance is too large to be used whole, so that tiles are needed."""
    chosen = choose(solver, problem)
    return chosen == "tiled" or (chosen == "latent" and len(problem.domain.regions) > EXACT_GAUGES)


def prepare(solver: str, domain: Domain) -> None:
    """Compute the domain's matrices that all folds share, if the gauges will be solved as one system."""
    if solver in ("auto", "observation") and len(domain.regions) <= EXACT_GAUGES:
        domain.prepare()


def is_one_system(lands: Sequence[Land]) -> bool:
    """Whether the gauges form a single group ("land") with a single tile, and need no projection."""
    land = lands[0]
    return len(lands) == 1 and len(land.tiling.tiles) == 1 and land.problem.projection.centre is None


def posterior(solver: str, lands: Sequence[Land], working_crs: CRS) -> Posterior:
    """Condition the model on the gauges, by the solver that suits them.

    `lands` are the groups of gauges that lie far apart; usually there is one. The latent solver takes only
    one land, and leaves the gauges' effects and leave-one-out predictions to a dense posterior.
    """
    problem = lands[0].problem
    design = lands[0].design
    dense = Exact.of(problem, design) if is_one_system(lands) else Tiled(lands, working_crs)
    if choose(solver, problem) == "latent" and len(lands) == 1:
        return Latent(problem, design, dense)
    return dense


def dense(solved: Posterior) -> Exact | Tiled:
    """The posterior in a form that gives covariances between targets, which the latent solver does not."""
    inner = solved.dense if isinstance(solved, Latent) else solved
    assert isinstance(inner, Exact | Tiled)
    return inner
