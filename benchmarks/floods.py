"""Return periods: against the truth in simulated regions, and by hidden gauges' years in Switzerland."""

import tempfile
from pathlib import Path

from benchmarks.commands import command
from benchmarks.data import real
from benchmarks.harness import Case

PERIODS = (2, 10)


def _laws():
    from tests.flood_regions import gev, log_pearson, weibull

    return {
        "GEV, shape -0.15": gev(-0.15),
        "GEV, shape 0.1": gev(0.1),
        "GEV, shape 0.25": gev(0.25),
        "log-Pearson III, skew -0.5": log_pearson(-0.5),
        "log-Pearson III, skew 0.6": log_pearson(0.6),
        "GEV, shape from -0.1 to 0.3 eastward": gev(lambda east: 0.4 * east - 0.1),
        "Weibull low flows": weibull(3),
    }


def simulated(watch, law, regions):
    """The 100-year flood, or the 10-year low flow, of 80 gauges' own polygons, from 30 years."""
    import numpy as np

    import spde_hydro as sh
    from tests.flood_regions import flood_region

    statistic, period, probability = ("min7", 10, 0.1) if "low" in law else ("max", 100, 0.99)
    figures = []
    for seed in range(regions):
        region = flood_region(_laws()[law], seed=seed)
        catchments = region.rivers.catchments
        with watch:
            gauges = sh.read_gauges(catchments, region.records, statistic=statistic, return_period=period)
            mapped = sh.Adaptive().fit(gauges).predict()
        truth = region.quantile(probability)
        ratios = mapped["mean"].to_numpy() / truth
        west, east = np.array_split(np.argsort(catchments.centroid.x.to_numpy()), 3)[::2]
        figures.append(
            {
                "ratio": np.median(ratios),
                "error": np.median(abs(ratios - 1)),
                "coverage": np.mean((mapped["lower"] <= truth) & (truth <= mapped["upper"])),
                "half_width": np.median((mapped["upper"] - mapped["lower"]) / truth) / 2,
                "west": np.median(ratios[west]),
                "east": np.median(ratios[east]),
            }
        )
    return {name: np.mean([row[name] for row in figures]) for name in figures[0]}


def _scores(levels_by_period):
    """From each period's mapped levels in mm/day, as a Series by id."""
    import pandas as pd

    maxima = pd.read_csv(real("switzerland") / "statistics.csv", dtype={"id": str})
    scores = {}
    for period, levels in levels_by_period.items():
        beyond = (maxima["max"] - maxima["id"].map(levels)).dropna()
        scores[f"score_{period}"] = (beyond * ((beyond > 0) - 1 / period)).mean()
        scores[f"exceeded_{period}"] = (beyond > 0).mean()
    return scores


def swiss_command(watch, with_attributes=False):
    import pandas as pd

    folder = real("switzerland")
    options = ["--statistic", "max", "--folds", folder / "folds.csv"]
    if with_attributes:
        options += ["--covariate", folder / "attributes.csv"]
    levels = {}
    with tempfile.TemporaryDirectory() as name, watch:
        for period in PERIODS:
            inputs = folder / "catchments.gpkg", folder / "daily.parquet"
            command("validate", *inputs, *options, "--return-period", period, "--out", name)
            levels[period] = pd.read_csv(Path(name) / "predictions.csv", dtype={"id": str}).set_index("id")[
                "mean"
            ]
    return _scores(levels)


def swiss_peer(watch, method):
    import pandas as pd

    import spde_hydro as sh

    folder = real("switzerland")
    maxima = sh.read_gauges(folder / "catchments.gpkg", folder / "daily.parquet", statistic="max")
    folds = pd.read_csv(folder / "folds.csv", dtype={"id": str}).set_index("id")["fold"].reindex(maxima.ids)
    levels = {period: pd.Series(float("nan"), maxima.ids) for period in PERIODS}
    with watch:
        for fold in folds.dropna().unique():
            is_hidden = (folds == fold).to_numpy()
            rest = maxima.hide((is_hidden | folds.isna().to_numpy())[:, None])
            for period in PERIODS:
                levels[period][is_hidden] = method(rest, is_hidden, period)
    return _scores(levels)


def kriged_floods(rest, is_hidden, period):
    import spde_hydro as sh

    discharge = sh.krige_floods(rest, rest.catchments.source[is_hidden], return_period=period)["mean"]
    return discharge.to_numpy() * 86.4e6 / rest.catchments.areas[is_hidden]


def index_flood(rest, is_hidden, period):
    """One regional GEV, times a mean flood from a log-linear regression on area and precipitation."""
    import numpy as np

    from spde_hydro.catchments.frequency import Curves, Extremes

    extremes = Extremes(rest.observed, rest.years, is_low=False).take(rest.recorded)
    curve = Curves(*(np.average(ratio, weights=extremes.counts) for ratio in extremes.curves))
    attributes = np.log(rest.catchments.source[["area_km2", "precip_mm"]].to_numpy(float))
    design = np.column_stack([np.ones(len(rest)), attributes])
    slopes = np.linalg.lstsq(design[rest.recorded], np.log(extremes.means))[0]
    return np.exp(design[is_hidden] @ slopes) * curve.factors(period, is_low=False)


def cases(quick):
    for law in list(_laws())[: 1 if quick else None]:
        yield Case("Simulated return levels", law, simulated, {"law": law, "regions": 1 if quick else 8})
    if quick:
        return
    problem = "Swiss floods at hidden gauges"
    yield Case(problem, "adaptive", swiss_command)
    yield Case(problem, "adaptive, attributes", swiss_command, {"with_attributes": True})
    yield Case(problem, "krige_floods", swiss_peer, {"method": kriged_floods})
    yield Case(problem, "index flood", swiss_peer, {"method": index_flood})
