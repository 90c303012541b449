"""The runoff models on the latent-space solver: every year's field is in one sparse system."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import linalg, sparse

from spde_hydro.arrays import Floats, Ints
from spde_hydro.errors import InputError
from spde_hydro.fields.matern import Matern
from spde_hydro.inference.hyper import Values
from spde_hydro.inference.kriging import Moments
from spde_hydro.inference.latent.components import IID, Component, Field, FixedEffects
from spde_hydro.inference.latent.laplace import Mode
from spde_hydro.inference.latent.likelihoods import Gaussian
from spde_hydro.inference.latent.model import LatentModel
from spde_hydro.inference.marginals import Marginals
from spde_hydro.lazy import cached_property
from spde_hydro.models.estimate import Estimate
from spde_hydro.models.spde.covariance import assemble, field_names, has_nugget
from spde_hydro.models.spde.exact import Exact
from spde_hydro.models.spde.geometry import Geometry, Supports, combine
from spde_hydro.models.spde.posterior import Effects, Posterior, mixture
from spde_hydro.models.spde.problem import Problem
from spde_hydro.models.spde.regions import Regions

_ROWS_AT_ONCE = 20_000
_YEARLY = ("year", "year_nugget", "year_intercept")


@dataclass(frozen=True, eq=False)
class Joint:
    """The model at one point. A nugget is iid effects on a root of its covariance at the recorded gauges."""

    problem: Problem
    geometry: Geometry
    point: Values

    def __post_init__(self) -> None:
        if "gauge_df" in self.point:
            raise InputError("the latent solver cannot reweight the gauges: give heavy_tails=False too")

    @cached_property
    def _nugget_root(self) -> Floats:
        """It turns covariances with the recorded gauges into weights on the iid effects."""
        values, vectors = linalg.eigh(self.geometry.nugget[np.ix_(*2 * [self.problem.recorded])])
        kept = values > 1e-10 * values.max()
        return vectors[:, kept] / np.sqrt(values[kept])

    def terms(
        self, projector: sparse.csr_array, nugget: Floats | None, covariates: Floats, gauges: Ints | None
    ) -> dict[str, Any]:
        """Each component's rows, for all years of each region in turn. `gauges` brings in their effects."""
        point, problem, (size, years) = self.point, self.problem, covariates.shape[:2]
        region, year = np.divmod(np.arange(size * years), years)
        design = problem.design(point, covariates).reshape(size * years, -1)
        lasting = 1 + covariates.shape[2]
        terms: dict[str, Any] = {
            "mean": design[:, :1],
            "slopes": design[:, 1:lasting],
            "anomalies": design[:, lasting:],
        }
        terms |= {
            "climate": projector[region],
            "year": (projector[region], year),
            "year_intercept": np.eye(years)[year],
        }
        terms["coefficient"] = (sparse.diags_array(problem.multiplier(covariates)) @ projector)[region]
        if nugget is not None:
            root = sparse.csr_array(nugget @ self._nugget_root)
            by_year = sparse.kron(root, sparse.eye_array(years), format="csr")
            terms |= {"climate_nugget": root[region], "year_nugget": by_year}
        if gauges is not None:
            terms["gauge"] = sparse.diags_array(np.sqrt(problem.effects(point).scales), format="csr")[
                gauges[region]
            ]
        return terms

    def gauge_terms(self, rows: Ints) -> dict[str, Any]:
        nugget = self.geometry.nugget[np.ix_(rows, self.problem.recorded)] if has_nugget(self.point) else None
        return self.terms(self.geometry.projector[rows], nugget, self.problem.covariates[rows], rows)

    @cached_property
    def solved(self) -> tuple[LatentModel, Mode, float]:
        """The model, its posterior, and the log-likelihood of the values as they were given."""
        model, y, log_jacobian = self.model
        mode = model._given(y).mode({})[1]
        return model, mode, mode.log_likelihood + log_jacobian

    @cached_property
    def model(self) -> tuple[LatentModel, Floats, float]:
        """With the transformed values, and the logarithm of the transform's Jacobian."""
        point, problem, rows = self.point, self.problem, self.problem.recorded
        terms = self.gauge_terms(rows)
        components: list[Component] = [FixedEffects(terms["mean"], name="mean")]
        for name in ("slopes", "anomalies"):
            if terms[name].shape[1]:
                components.append(FixedEffects(terms[name], sd=problem.ridge[1] ** -0.5, name=name))
        for name in field_names(point):
            field = Matern(
                self.geometry.mesh,
                range=point[f"{name}_range"],
                sigma=point[f"{name}_sd"],
                nu=point[f"{name}_nu"],
            )
            projector, year = terms[name] if name == "year" else (terms[name], None)
            components.append(Field(field, projector, replicate=year, name=name))
        sds = {
            "year_intercept": "year_intercept_sd",
            "climate_nugget": "climate_nugget",
            "year_nugget": "year_nugget",
        }
        components += [
            IID(terms[name], sigma=point[sd], name=name) for name, sd in sds.items() if sd in point
        ]
        if "gauge_sd" in point:
            components.append(IID(terms["gauge"], sigma=1.0, name="gauge"))
        y, _, noise, log_jacobian = problem.take(rows).observed(point)
        model = LatentModel(components, Gaussian(1.0, np.sqrt(noise).ravel()))
        return model, np.where(np.isfinite(problem.values[rows]), y, np.nan).ravel(), log_jacobian

    def moments(self, terms: dict[str, Any], part: str = "all") -> Moments:
        model, mode, _ = self.solved
        yearly = [c.name in (*_YEARLY, "anomalies") for c in model.components]
        given = [
            None if part == ("climate" if own else "year") else terms.get(c.name)
            for c, own in zip(model.components, yearly, strict=True)
        ]
        years = self.problem.values.shape[1]
        if all(own is None for own in given):
            given[0] = 0 * terms["mean"]
        rows = model._stack.predictor(given, 0.0, None).rows
        size = rows.shape[0] // years
        period = sparse.kron(sparse.eye_array(size), np.full((1, years), 1 / years), format="csr") @ rows
        mean = (rows @ mode.x).reshape(size, years) + (part != "year") * self.problem.scales.centre
        return Moments(mean, mode.gmrf.variances(rows).reshape(size, years), mode.gmrf.variances(period))

    def at(self, supports: Supports, covariates: Floats, part: str) -> Moments:
        """With the variance that neither the mesh nor the gauges' nuggets carry."""
        point, geometry, nugget, rest = self.point, self.geometry, None, np.zeros(len(covariates))
        if has_nugget(point):
            nugget = geometry.cross_nugget(supports)[:, self.problem.recorded]
            rest = geometry.own_nugget(supports.areas) - ((nugget @ self._nugget_root) ** 2).sum(axis=1)
        found = self.moments(self.terms(supports.projector, nugget, covariates, None), part)
        multipliers = self.problem.multiplier(covariates) ** 2
        lasting, yearly = assemble(
            point | {"year_intercept_sd": 0}, geometry.unresolved(supports, point), rest, multipliers
        )
        lasting, yearly = lasting * (part != "year"), yearly * (part != "climate")
        period = found.period_variance + lasting + yearly / covariates.shape[1]
        return Moments(found.mean, found.variance + (lasting + yearly)[:, None], period)


@dataclass(frozen=True, eq=False)
class Latent:
    """A `Posterior`. What needs the gauges' dense covariance comes from the `other` one."""

    problem: Problem
    geometry: Geometry
    points: Sequence[Values]
    weights: Floats
    other: Posterior

    def _joint(self, k: int) -> Joint:
        return Joint(self.problem, self.geometry, self.points[k])

    def at(self, regions: Regions, covariates: Floats, part: str = "all") -> Estimate:
        parts, found = self.geometry.parts(regions, has_nugget(self.points[0])), []
        chunks = np.array_split(
            np.arange(len(regions)), -(-len(regions) // max(_ROWS_AT_ONCE // covariates.shape[1], 1))
        )
        for joint in map(self._joint, range(len(self.points))):
            own = [joint.at(combine(parts, regions, rows), covariates[rows], part) for rows in chunks]
            found.append(Moments(*map(np.concatenate, zip(*own, strict=True))))
        return mixture(self.weights, found)

    def at_gauges(self, rows: Ints, noise: bool) -> Estimate:
        if "gauge_sd" in self.points[0] or has_nugget(self.points[0]):
            return self.other.at_gauges(rows, noise)
        found = [
            joint.moments(joint.gauge_terms(rows)) for joint in map(self._joint, range(len(self.points)))
        ]
        if noise:
            found = [
                self.problem.with_noise(own, point, rows)
                for own, point in zip(found, self.points, strict=True)
            ]
        return mixture(self.weights, found)

    def effects(self) -> Effects:
        return self.other.effects()

    def coefficients(self) -> Marginals:
        mode, count = self._joint(0).solved[1], len(self.problem.ridge)
        return Marginals.gaussian(
            mode.x[:count], mode.gmrf.variances(sparse.eye_array(count, len(mode.x), format="csr"))
        )

    def near(self, regions: Regions) -> Exact:
        return self.other.near(regions)

    def leave_out(self, groups: Sequence[Ints]) -> tuple[Marginals, Marginals]:
        return self.other.leave_out(groups)
