"""The accuracy figures of docs/scores.md: 2006-2015 on the given folds, and Austria by leave-one-out."""

from benchmarks.data import real
from benchmarks.harness import Case

PARTS = {
    "no transform": {"transform": False},
    "no nugget": {"nugget": False},
    "nu fixed at 1": {"fixed": {"climate_nu": 1, "year_nu": 1}},
    "no heavy tails": {"heavy_tails": False},
    "no gauge effect": {"gauge_effect": False},
}


def score(watch, region, method, settings=None, covariate=None, **options):
    import pandas as pd

    import spde_hydro as sh
    from spde_hydro.models.registry import model_class

    folder = real(region)
    if region == "austria":
        gauges, folds = sh.read_gauges(folder / "observations.shp", id="EZGID", value="obs"), "loo"
    else:
        covariates = [folder / covariate] if covariate else []
        gauges = sh.read_gauges(
            folder / "catchments.gpkg", folder / "runoff.csv", years=(2006, 2015), covariates=covariates
        )
        folds = pd.read_csv(folder / "folds.csv", dtype={"id": str})
    with watch:
        found = sh.validate(gauges, model_class(method)(**settings or {}), folds=folds, **options)
    scores = found.scores.iloc[0][["rmse", "crps", "coverage", "n_negative"]].to_dict()
    return scores | {
        "median_error": (found.predictions["mean"] - found.predictions["observed"]).abs().median()
    }


def cases(quick):
    from spde_hydro.models.registry import METHODS

    for region in ("austria",) if quick else ("switzerland", "australia", "austria"):
        runs = {name: {"method": name} for name in (["mean"] if quick else METHODS)}
        if region != "austria":
            for name in ("areal", "centroid"):
                runs[name]["refit"] = False
            runs |= {
                f"adaptive, {name}": {"method": "adaptive", "settings": own} for name, own in PARTS.items()
            }
            runs["adaptive, precipitation"] = {"method": "adaptive", "covariate": "precip.csv"}
            for name in ("adaptive", "topkriging", "donor"):
                runs[f"{name}, one known year"] = runs[name] | {"scenario": "partial"}
        for name, arguments in runs.items():
            yield Case(f"Scores: {region}", name, score, {"region": region} | arguments)
