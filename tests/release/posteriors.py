"""Saved posteriors of each of the engine's components and likelihoods, with the numbers that they gave."""

from pathlib import Path

import numpy as np
import pandas as pd
import shapely
from scipy.special import expit

import spde_hydro as sh

ROWS = 48
NEW_POINTS = [[0.5, 0.7], [2.2, 1.4], [3.6, 3.1]]
NEW_X = [-0.8, 0.1, 0.9]
NEW_FIXED = {"intercept": 1, "x": NEW_X}
NEW_GROUPS = [0, 3, 5]


def write_posteriors():
    """Write the posteriors and their numbers to the working folder."""
    Path("posteriors").mkdir()
    rng = np.random.default_rng(0)
    posteriors = _of_likelihoods(rng) | _of_components(rng) | _of_fields(rng) | _of_polygons(rng)
    tables = []
    for name, posterior in posteriors.items():
        assert posterior.converged, name
        sh.save_posterior(posterior, f"posteriors/{name}.zip")
        for quantity, values in posterior_numbers(posterior, name).items():
            tables.append(pd.DataFrame({"posterior": name, "quantity": quantity, "value": np.ravel(values)}))
    pd.concat(tables).to_parquet("posteriors.parquet", index=False)


def posterior_numbers(posterior, name):
    """By quantity: the summary, and predictions for the model's rows and for new ones.

    Quantities that begin with `drawn` come from random draws, and hold their means and their sds.
    """
    rows = _new_rows(name)
    if not name.startswith("hurdle"):
        return _latent_numbers(posterior, rows)
    drawn = posterior.predict(rows, count=4000)
    numbers = {"drawn response": [drawn.mean, drawn.sd]}
    for part in ("presence", "positive"):
        for quantity, values in _latent_numbers(getattr(posterior, part), rows).items():
            numbers[f"{part}: {quantity}"] = values
    return numbers


def _latent_numbers(posterior, rows):
    summary = posterior.summary()
    numbers = {"log_marginal_likelihood": summary.log_marginal_likelihood, "waic": summary.waic}
    for name, row in (summary.coefficients | summary.hyperparameters).items():
        numbers[f"summary of {name}"] = [row.mean, row.sd, row.lower, row.median, row.upper]
    for name, interval in posterior.hyperparameters.items():
        numbers[f"interval of {name}"] = [interval.mode, interval.lower, interval.upper]
    distributions = {
        "predictor": posterior.predictor,
        "response": posterior.predict(response=True),
        "new rows": posterior.predict(rows),
    }
    for name, distribution in distributions.items():
        numbers[name] = [distribution.mean, distribution.sd, distribution.lower, distribution.upper]
    return numbers


def _new_rows(name):
    """Three new rows for the posterior of this name. They hold no random numbers, so they never change."""
    projector = _mesh().point_projector(NEW_POINTS)
    rows_of_second_component = {
        "iid": ["north", "south", "west"],
        "ar1": [2001, 2004, 2012],
        "random-walk": [2001, 2004, 2012],
        "cyclic-walk": NEW_GROUPS,
        "smooth": NEW_X,
        "besag": NEW_GROUPS,
        "bym2": NEW_GROUPS,
        "varying-slope": (NEW_GROUPS, NEW_X),
        "shared": (NEW_GROUPS, [0, 1, 1]),
        "field": projector,
        "field-fractional": projector,
        "field-anisotropic": projector,
        "field-nonstationary": projector,
        "field-barrier": projector,
        "field-replicated": (projector, [0, 1, 2]),
        "mean-of-exp": projector,
        "cox-process": projector,
    }
    if name in rows_of_second_component:
        return [NEW_FIXED, rows_of_second_component[name]]
    return [NEW_FIXED]


def _mesh():
    """A regular mesh of the square from -1 to 5. It is given as arrays, so no mesher can change it."""
    side = 7
    nodes = np.indices((side, side)).reshape(2, -1).T - 1.0
    corners = np.arange(side * side).reshape(side, side)[:-1, :-1].reshape(-1, 1)
    lower_triangles = corners + np.array([0, side, side + 1])
    upper_triangles = corners + np.array([0, side + 1, 1])
    return sh.Mesh(nodes, np.vstack([lower_triangles, upper_triangles]))


def _fixed_effects(x):
    return sh.FixedEffects({"intercept": 1, "x": x})


def _of_likelihoods(rng):
    """A regression with each likelihood."""
    x = rng.uniform(-1, 1, ROWS)
    eta = 1 + 0.6 * x
    exposure = rng.uniform(1, 3, ROWS)
    normal = rng.normal(eta, 0.4)
    positive = rng.gamma(4, np.exp(eta) / 4)
    with_zeros = np.where(rng.random(ROWS) < expit(eta), positive, 0)
    counts = rng.poisson(exposure * positive)
    is_count = np.arange(ROWS) % 2 == 0
    by_kind = sh.ByRows({"count": sh.Poisson(), "level": sh.Gaussian()}, np.where(is_count, "count", "level"))
    cases = {
        "gaussian": (sh.Gaussian(sd=sh.GammaPrecision(1, 0.1), scale=exposure), normal),
        "student-t": (sh.StudentT(), eta + 0.3 * rng.standard_t(4, ROWS)),
        "gamma": (sh.Gamma(), positive),
        "log-gaussian": (sh.LogGaussian(), np.exp(normal)),
        "tweedie": (sh.Tweedie(), with_zeros),
        "poisson": (sh.Poisson(exposure), counts),
        "negative-binomial": (sh.NegativeBinomial(exposure=exposure), counts),
        "binomial": (sh.Binomial(8), rng.binomial(8, expit(eta))),
        "beta": (sh.Beta(), rng.beta(12 * expit(eta), 12 * expit(-eta))),
        "gev": (sh.GEV(), rng.gumbel(eta, 0.4)),
        "censored": (
            sh.Censored(sh.Gaussian(), below=normal < 0.5, above=normal > 1.6),
            normal.clip(0.5, 1.6),
        ),
        "by-rows": (by_kind, np.where(is_count, rng.poisson(np.exp(eta)), normal)),
    }
    components = [_fixed_effects(x)]
    posteriors = {}
    for name, (likelihood, y) in cases.items():
        posteriors[name] = sh.LatentModel(components, likelihood).fit(y)
    posteriors["hurdle"] = sh.Hurdle(components, sh.Gamma()).fit(with_zeros)
    posteriors["hurdle-counts"] = sh.Hurdle(components, sh.Poisson()).fit(rng.poisson(with_zeros))
    weighted = sh.LatentModel(components, sh.Gaussian(), offset=0.3)
    with_gaps = np.where(np.arange(ROWS) < 4, np.nan, normal)
    posteriors["weighted"] = weighted.fit(with_gaps, weights=exposure, integration="grid")
    return posteriors


def _of_components(rng):
    """A Gaussian regression with each component that needs no mesh."""
    x = rng.uniform(-1, 1, ROWS)
    groups = np.arange(ROWS) % 6
    years = np.array([2001, 2002, 2004, 2005, 2009, 2012])[groups]
    sides = np.array(["north", "east", "south", "west", "top", "bottom"])[groups]
    heights = rng.uniform(-1, 1, ROWS)
    y = rng.normal(1 + np.sin(3 * heights) + np.cos(groups) * (1 + x / 2), 0.3)
    # Five districts in a row, and an island.
    west_edges = np.array([0, 1, 2, 3, 4, 8])
    districts = shapely.box(west_edges, 0, west_edges + 1, 1)
    components = {
        "iid": sh.IID(sides, constraints=np.ones((1, 6))),
        "ar1": sh.AR1(years),
        "random-walk": sh.RandomWalk(years, order=2),
        "cyclic-walk": sh.RandomWalk(groups, cyclic=True),
        "smooth": sh.Smooth(heights, size=6),
        "besag": sh.Besag(districts, groups),
        "bym2": sh.BYM2(districts, groups),
        "varying-slope": sh.VaryingSlope(sh.IID(groups), x),
        "shared": sh.Shared(sh.IID(groups), x > 0),
    }
    posteriors = {}
    for name, component in components.items():
        posteriors[name] = sh.LatentModel([_fixed_effects(x), component], sh.Gaussian()).fit(y)
    return posteriors


def _of_fields(rng):
    """A Gaussian regression with each kind of Matérn field."""
    mesh = _mesh()
    points = rng.uniform(0, 4, (ROWS, 2))
    projector = mesh.point_projector(points)
    x = rng.uniform(-1, 1, ROWS)
    y = rng.normal(1 + 0.6 * x + np.sin(points[:, 0]) * np.cos(points[:, 1]), 0.2)
    eastings = mesh.nodes[:, :1] / 4

    def matern(**settings):
        return sh.Matern(mesh, range=sh.PCRange(1.5, 0.1), sigma=sh.PCSigma(2, 0.1), **settings)

    anisotropic = matern(anisotropy=sh.LogNormal(1.5, 0.3), angle=30)
    nonstationary = matern(range_covariates=eastings, range_slopes=0.3, sigma_covariates=eastings)
    with_barrier = matern(barrier=mesh.within([shapely.box(1, -1, 2, 3)]))
    fields = {
        "field": sh.Field(matern(), projector),
        "field-fractional": sh.Field(matern(nu=0.6), projector),
        "field-anisotropic": sh.Field(anisotropic, projector),
        "field-nonstationary": sh.Field(nonstationary, projector),
        "field-barrier": sh.Field(with_barrier, projector),
        "field-replicated": sh.Field(matern(), projector, replicate=np.arange(ROWS) % 3, correlation=0.7),
    }
    posteriors = {}
    for name, field in fields.items():
        model = sh.LatentModel([_fixed_effects(x), field], sh.Gaussian())
        posteriors[name] = model.fit(y, integration="ccd" if name == "field" else "mode")
    return posteriors


def _of_polygons(rng):
    """The models that integrate exp(field) over polygons."""
    mesh = _mesh()
    matern = sh.Matern(mesh, range=3, sigma=sh.PCSigma(1, 0.1))

    west, south = np.indices((4, 4)).reshape(2, -1)
    projector, weights = mesh.areal_quadrature(shapely.box(west, south, west + 1, south + 1))
    eastings = projector @ mesh.nodes[:, 0]
    components = [_fixed_effects(eastings / 4), sh.Field(matern, projector)]
    areal = sh.LatentModel(components, sh.Poisson(), mean_of_exp=weights)
    counts = rng.poisson(np.exp(2 + west / 4 + np.sin(south) / 2))

    cox = sh.CoxProcess(mesh, 4 * rng.beta(2, 1.5, (ROWS, 2)), shapely.box(0, 0, 4, 4))
    components = [_fixed_effects(cox.locations[:, 0] / 4), sh.Field(matern, cox.projector)]
    return {"mean-of-exp": areal.fit(counts), "cox-process": sh.LatentModel(components, cox).fit(cox.y)}
