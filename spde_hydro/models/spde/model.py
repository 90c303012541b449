"""What the SPDE models share: their mesh, and the way from gauges to a fit."""

from abc import abstractmethod
from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import ClassVar

import numpy as np

from spde_hydro.catchments.gauges import Gauges
from spde_hydro.errors import InputError, check_choice, check_positive, listed
from spde_hydro.inference.hyper import INTEGRATIONS, Hyperparameter, HyperPosterior, Values, infer
from spde_hydro.mesh.grading import Grading
from spde_hydro.models.base import Model, State
from spde_hydro.models.spde.effects import log_sizes
from spde_hydro.models.spde.fit import SpdeFit
from spde_hydro.models.spde.geometry import Geometry
from spde_hydro.models.spde.problem import Problem, Scales
from spde_hydro.models.spde.solvers import SOLVERS, likelihood, prepare


@dataclass(frozen=True, kw_only=True)
class SpdeModel(Model):
    """Runoff is a climate field that all years share, plus a field drawn anew each year."""

    climate: bool = True
    """Without the climate field, only the mean is shared by the years."""
    fixed: Mapping[str, float] | tuple[tuple[str, float], ...] = ()
    """Parameters that are not estimated, by their names and in their units in `fit.parameters()`."""
    integration: str = "ccd"
    """Over the hyperparameters: `ccd`, `grid`, or `mode` for none."""
    solver: str = "auto"
    """`observation`, `latent` or `tiled`; `auto` chooses by estimated cost."""
    max_edge_km: float | None = None
    """An even mesh, in place of one graded by the catchments' size and density."""
    refinement: float = 1.0
    """Divides every edge length of the mesh."""

    _areal: ClassVar[bool] = True
    _integrations: ClassVar[tuple[str, ...]] = INTEGRATIONS

    def __post_init__(self) -> None:
        object.__setattr__(self, "fixed", tuple(sorted(dict(self.fixed).items())))
        check_positive(max_edge_km=self.max_edge_km, refinement=self.refinement, **dict(self.fixed))
        check_choice("integration", self.integration, self._integrations)
        check_choice("solver", self.solver, SOLVERS)

    @abstractmethod
    def _parameters(self, problem: Problem, geometry: Geometry) -> tuple[list[Hyperparameter], Values]:
        """Those to estimate, and those that the model fixes."""

    def _problem(self, gauges: Gauges, scales: Scales) -> Problem:
        return Problem(gauges.values, gauges.variances, gauges.covariate_values, log_sizes(gauges), scales)

    def _integration(self, problem: Problem) -> str:
        return self.integration

    def _geometry(self, gauges: Gauges) -> Geometry:
        def build() -> Geometry:
            polygons, max_edge = gauges.catchments.polygons, self.max_edge_km and 1000 * self.max_edge_km
            return Geometry.around(
                polygons, Grading.around(polygons, max_edge, self.refinement, None), self._areal
            )

        return gauges.catchments.memo(("spde", self._areal, self.max_edge_km, self.refinement), build)

    def _prepare(self, gauges: Gauges) -> None:
        prepare(self.solver, self._geometry(gauges))

    def _learn(self, gauges: Gauges) -> State:
        return self._explore(gauges, curvature=True)

    def _learn_for_fold(self, gauges: Gauges) -> State:
        return self._explore(gauges, curvature=False)

    def _explore(self, gauges: Gauges, curvature: bool) -> State:
        if np.nanmin(gauges.values) == np.nanmax(gauges.values):
            raise InputError(f"every value is {np.nanmax(gauges.values):g}, so there is nothing to map")
        problem, geometry = self._problem(gauges, Scales.of(gauges)), self._geometry(gauges)
        free, held = self._hold(*self._parameters(problem, geometry))
        function, analytic = likelihood(
            self.solver, problem, geometry, held | {p.name: p.start for p in free}
        )

        def explore(integration: str, curvature: bool) -> HyperPosterior:
            return infer(
                lambda values, gradient: function(values | held, gradient),
                free,
                integration=integration,
                analytic=analytic,
                curvature=curvature,
            )

        integration = self._integration(problem)
        if integration != "mode" and any(p.name == "power" for p in free):
            # The design's points must share one scale to be mixed.
            mode = explore("mode", False).values()
            held["power"] = mode.pop("power")
            free = [replace(p, start=mode[p.name]) for p in free if p.name in mode]
        return {
            **explore(integration, curvature).to_arrays(),
            **{f"scale_{name}": value for name, value in problem.scales._asdict().items()},
            "held_names": np.array(list(held), dtype=str),
            "held_values": np.array(list(held.values()), dtype=float),
        }

    def _hold(self, free: list[Hyperparameter], held: Values) -> tuple[list[Hyperparameter], Values]:
        """Move the parameters that the user fixes."""
        bounds = {p.name: (p.lower, p.upper) for p in free}
        for name, value in dict(self.fixed).items():
            if name not in bounds and name not in held:
                raise InputError(
                    f"cannot fix {name!r}: this model and data have {listed([*bounds, *held], 30)}"
                )
            unit = 1000 if name.endswith("_range") else 1
            if name.endswith("_range") and value * unit > bounds[name][1]:
                raise InputError(
                    f"{name} must be at most {bounds[name][1] / unit:.0f} km here, not {value:g}"
                )
            held = held | {name: float(value * unit)}
        return [p for p in free if p.name not in held], held

    def _restore(self, gauges: Gauges, state: State) -> SpdeFit:
        return SpdeFit(self, gauges, state)

    def fit(self, gauges: Gauges) -> SpdeFit:
        """Estimate the parameters from the gauges."""
        fit = super().fit(gauges)
        assert isinstance(fit, SpdeFit)
        return fit
