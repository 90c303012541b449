"""Large and joined regions, scored from the files that `validate` writes."""

import tempfile
from pathlib import Path

from benchmarks.commands import command
from benchmarks.data import real
from benchmarks.harness import Case

_COUNTRIES = ("switzerland", "australia")


def interval_score(predictions):
    """The 95% interval's width, plus 40 times the distance outside it (Gneiting and Raftery, 2007)."""
    below = (predictions["lower"] - predictions["observed"]).clip(lower=0)
    above = (predictions["observed"] - predictions["upper"]).clip(lower=0)
    return (predictions["upper"] - predictions["lower"] + 40 * (below + above)).mean()


def _read(path):
    import pandas as pd

    return pd.read_csv(path, dtype={"id": str})


def _validated(*arguments):
    with tempfile.TemporaryDirectory() as out:
        command("validate", *arguments, "--out", out)
        return _read(Path(out) / "predictions.csv")


def united_states(watch, value, options):
    """The zones only group the scores."""
    folder = real("united_states")
    options = [folder / word if word.endswith(".csv") else word for word in options.split()]
    with watch:
        predictions = _validated(
            folder / "catchments.gpkg", "--value", value, "--folds", folder / "folds.csv", *options
        )
    predictions = predictions.merge(_read(folder / "zones.csv"))
    is_covered = predictions["observed"].between(predictions["lower"], predictions["upper"])
    return {
        "rmse": ((predictions["mean"] - predictions["observed"]) ** 2).mean() ** 0.5,
        "interval_score": interval_score(predictions),
        "coverage": is_covered.mean(),
        **is_covered.groupby(predictions["zone"]).mean(),
    }


def _ten_year_means(country):
    """The polygons of the gauges that have a fold, in degrees, with their `fold` and `runoff_mm`."""
    import geopandas as gpd

    folder = real(country)
    records = _read(folder / "runoff.csv").query("2006 <= year <= 2015")
    means = records.groupby("id")["runoff_mm"].mean().reset_index()
    shapes = gpd.read_file(folder / "catchments.gpkg")[["id", "geometry"]].to_crs(4326)
    shapes = shapes.merge(_read(folder / "folds.csv")[["id", "fold"]]).merge(means)
    return shapes.assign(id=country + "-" + shapes["id"], country=country)


def joined(watch, countries):
    """With these countries' ten-year means in one file."""
    import pandas as pd

    shapes = pd.concat(map(_ten_year_means, countries), ignore_index=True)
    with tempfile.TemporaryDirectory() as name, watch:
        polygons, folds = Path(name) / "catchments.gpkg", Path(name) / "folds.csv"
        shapes[["id", "runoff_mm", "geometry"]].to_file(polygons)
        shapes[["id", "fold"]].to_csv(folds, index=False)
        predictions = _validated(polygons, "--value", "runoff_mm", "--folds", folds)
    scores = {}
    for country, rows in predictions.merge(shapes[["id", "country"]]).groupby("country"):
        scores[f"{country}_mae"] = (rows["mean"] - rows["observed"]).abs().mean()
        scores[f"{country}_interval_score"] = interval_score(rows)
    return scores


def cases(quick):
    if quick:
        return
    for contestant, value, options in (
        ("adaptive", "mean_mm", ""),
        ("adaptive, one set of parameters", "mean_mm", "--set solver=observation"),
        ("topkriging", "mean_mm", "--method topkriging"),
        ("adaptive, attributes", "mean_mm", "--covariate attributes.csv"),
        ("adaptive, attributes", "low_mm", "--covariate attributes.csv"),
    ):
        yield Case(f"United States: {value}", contestant, united_states, {"value": value, "options": options})
    for countries in (_COUNTRIES[:1], _COUNTRIES[1:], _COUNTRIES):
        yield Case("Joined regions", " and ".join(countries), joined, {"countries": countries})
