"""The surface of a release: its public names, arguments, flags and columns."""

import inspect
import json
from pathlib import Path

import pandas as pd
import typer

import spde_hydro as sh
from spde_hydro.cli.app import app
from spde_hydro.models.registry import METHODS
from tests.release.outputs import command_outputs

INTERNAL_MEMBERS = {
    "Model": {"learn", "pose", "prepare", "restore", "schema", "terms", "topology", "usable"},
    "Fit": {
        "drained_covariates",
        "estimate",
        "findings",
        "gauge_tiles",
        "kriging",
        "prediction",
        "ranked_sites",
        "tile_table",
        "state",
        "targets",
    },
    "Gauges": {
        "covariates_of",
        "filled",
        "given_covariates",
        "given_factors",
        "given_unit",
        "part",
        "part_covariates",
        "known_variances",
        "labels",
        "period",
        "sample",
        "subject",
        "warn_of_gaps",
    },
    "Hydrographs": {"hide", "recorded", "specific", "table"},
    "Marginals": {"gaussian"},
    "Matern": {"block_count", "blocks", "numbers", "unknowns"},
    "SpaceTimeFit": {"from_others"},
    "Written": {"first"},
    "tuple": {"count", "index"},
}
"""By class, with its subclasses: members that have no underscore, but that the manual does not promise."""


def write_surface():
    """Write surface.json to the working folder, with a line for each entry."""
    text = json.dumps(current_surface(), separators=(",", ":"))
    Path("surface.json").write_text(text.replace("],", "],\n") + "\n")


def current_surface():
    """`calls` has the arguments of each function and method; `names` has lists that may only grow."""
    rivers = sh.simulate_rivers(14, 60, 3)
    calls = {}
    names = {"__all__": sh.__all__, "methods": list(METHODS)}
    owners = _runoff_results(rivers) | _series_results() | _engine_results()
    for name in sh.__all__:
        public = getattr(sh, name)
        if inspect.isclass(public):
            if issubclass(public, Exception):
                continue
            owners[name] = public
        calls[name] = _arguments(public)
    for name, owner in owners.items():
        names[name] = _promised_members(owner)
        for member in names[name]:
            if _is_method(owner, member):
                calls[f"{name}.{member}"] = _arguments(getattr(owner, member))

    tables = _runoff_tables(rivers, owners) | _flood_tables() | _series_tables(owners)
    for name, table in tables.items():
        names[f"columns of {name}"] = list(table.columns)
    names["parameters"] = list(tables["parameters"].index)
    names["hyperparameters"] = list(owners["posterior"].hyperparameters)
    names["hyperparameters of a hurdle"] = list(owners["hurdle posterior"].hyperparameters)
    return {"calls": calls, "names": names | _flags() | command_outputs(rivers)}


def _arguments(function):
    """`name` or `name=default` for each argument, with `*` before those that are given by keyword only."""
    arguments = []
    for parameter in inspect.signature(function).parameters.values():
        if parameter.name == "self":
            continue
        if parameter.kind == parameter.KEYWORD_ONLY and "*" not in arguments:
            arguments.append("*")
        if parameter.default is parameter.empty:
            arguments.append(parameter.name)
        else:
            arguments.append(f"{parameter.name}={parameter.default!r}")
    return arguments


def _promised_members(owner):
    """Of a class or an instance."""
    owner_class = owner if inspect.isclass(owner) else type(owner)
    internal = set()
    for base in owner_class.__mro__:
        internal |= INTERNAL_MEMBERS.get(base.__name__, set())
    return [name for name in dir(owner) if not name.startswith("_") and name not in internal]


def _is_method(owner, member):
    """The member is looked up statically, so that no property is computed."""
    attribute = inspect.getattr_static(owner, member)
    return isinstance(attribute, classmethod) or (inspect.isroutine(attribute) and callable(attribute))


def _flags():
    """`flag=default` for each flag of each command."""
    flags = {}
    for name, command in typer.main.get_command(app).commands.items():
        entries = []
        for parameter in command.params:
            default = parameter.default if isinstance(parameter.default, int | float | str | Path) else None
            entries += [f"{flag}={default}" for flag in parameter.opts]
        flags[f"spde-hydro {name}"] = entries
    return flags


def _runoff_results(rivers):
    gauges = sh.read_gauges(rivers.catchments, rivers.records)
    fit = sh.Adaptive(integration="mode").fit(gauges)
    outlets = rivers.units[["id", "geometry"]][:3]
    outlets = outlets.set_geometry(outlets.representative_point())
    return {
        "fit": fit,
        "topkriging fit": sh.TopKriging().fit(gauges),
        "gauges": gauges,
        "validation": sh.validate(gauges, "mean", folds=2),
        "simulation": rivers,
        "grid": sh.predict_grid(fit, 10),
        "delineation": sh.delineate(rivers.units, outlets),
    }


def _series_results():
    hydrographs = sh.simulate_hydrographs(3, 40, step_hours=12)
    fit = _quick_series_model().fit(hydrographs)
    return {
        "hydrographs": hydrographs,
        "space-time fit": fit,
        "variogram fit": fit.variograms["exponential"],
        "space-time variogram": fit.variograms["exponential"].variogram,
    }


def _quick_series_model():
    return sh.SpaceTimeKriging(point_models=("exponential",), starts=1)


def _engine_results():
    components = [sh.FixedEffects({"intercept": 1}), sh.IID([0, 1, 2] * 4)]
    amounts = [0, 2, 5, 1, 0, 7, 2, 3, 0, 1, 4, 6]
    posterior = sh.LatentModel(components, sh.Gaussian()).fit(amounts, integration="mode")
    summary = posterior.summary()
    return {
        "posterior": posterior,
        "hurdle posterior": sh.Hurdle(components).fit(amounts, integration="mode"),
        "distribution": posterior.predictor,
        "hyperparameter": posterior.hyperparameters["likelihood.sd"],
        "posterior summary": summary,
        "row of a posterior summary": summary.coefficients["intercept"],
        "leave_one_out": posterior.leave_one_out(),
    }


def _runoff_tables(rivers, results):
    fit = results["fit"]
    targets = rivers.units[["id", "geometry"]][:3]
    with_covariate = sh.read_gauges(rivers.catchments, rivers.records, covariates=["precip_mm"])
    regression = sh.Regression().fit(with_covariate)
    return {
        "predict": fit.predict(rivers.units),
        "predict for separate polygons": fit.predict(targets),
        "predict with covariates": regression.predict(),
        "predict_annual": fit.predict_annual(targets),
        "parameters": fit.parameters(),
        "gauge_table": fit.gauge_table(),
        "contributions": regression.contributions(),
        "fields": fit.fields(targets),
        "leave_out": fit.leave_out(),
        "site": fit.site(targets, 1),
        "gumbel_quantiles": sh.gumbel_quantiles(results["gauges"]),
        "validate's predictions": results["validation"].predictions,
        "validate's scores": results["validation"].scores,
        "delineate's catchments": results["delineation"].catchments,
        "delineate's units": results["delineation"].units,
        "simulated catchments": rivers.catchments,
        "simulated records": rivers.records,
        "simulated units": rivers.units,
        "simulated truth": rivers.truth,
    }


def _flood_tables():
    rivers = sh.simulate_rivers(14, 60, 10)
    targets = rivers.units[["id", "geometry"]][:3]
    maxima = pd.DataFrame(
        {
            "id": rivers.records["id"],
            "year": rivers.records["year"],
            "discharge_m3s": rivers.records["runoff_mm"] / 50,
        }
    )
    tables = {"krige_floods": sh.krige_floods(sh.read_gauges(rivers.catchments, maxima), targets)}
    for label, return_period in {"a statistic": None, "a return period": 20}.items():
        gauges = sh.read_gauges(rivers.catchments, maxima, statistic="max", return_period=return_period)
        fit = sh.Regression().fit(gauges)
        tables[f"predict for {label}"] = fit.predict(targets)
        tables[f"predict_annual for {label}"] = fit.predict_annual(targets)
        tables[f"gauge_table for {label}"] = fit.gauge_table()
    return tables


def _series_tables(results):
    hydrographs = results["hydrographs"]
    validation = sh.validate_series(hydrographs, _quick_series_model())
    return {
        "a space-time fit's predict": results["space-time fit"].predict(),
        "sample_variograms": sh.sample_variograms(hydrographs, 1),
        "validate_series' predictions": validation.predictions,
        "validate_series' scores": validation.scores,
        "validate_gaps": sh.validate_gaps(hydrographs, _quick_series_model()),
    }
