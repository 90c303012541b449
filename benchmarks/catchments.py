"""The published areal model end to end: the fit, then the mean and sd of the period for every unit.

All contestants have the same priors and integration. `error` is the 95th percentile of the means' distance
from a reference, in its sds, on a sample of the units. The reference has histograms of 256 cells a polygon,
and its own fit.
"""

from benchmarks.data import region
from benchmarks.harness import Case, Skip

_SAMPLE = 300


def _dense(gauges, units, build, analytic=True):
    import spde_hydro as sh
    from benchmarks.dense import Histograms
    from spde_hydro.inference.mode import infer
    from spde_hydro.io.catchments import read_targets

    problem, free, _ = sh.Areal().pose(gauges)
    dense = build(gauges.catchments, problem)
    try:
        found = infer(dense.likelihood, free, derivatives="information" if analytic else "none")
    except sh.InputError as error:
        raise Skip("its covariance gives no likelihood at the starting values") from error
    dense = dense if analytic else Histograms(gauges.catchments, problem, 64)
    points = [found.values(k) for k in range(len(found.weights))]
    return dense.predict(read_targets(units, gauges.catchments), points, found.weights)[:2]


def end_to_end(watch, source, contestant, setting):
    import numpy as np

    import spde_hydro as sh
    from benchmarks.dense import Histograms, Textbook
    from spde_hydro.parallel import single_threaded_blas

    def run(gauges, units, contestant=contestant, setting=setting):
        gauges = gauges.take(np.arange(len(gauges)))  # with none of an earlier run's work
        if contestant == "histograms":
            return _dense(gauges, units, lambda *given: Histograms(*given, setting))
        if contestant == "textbook":
            spacing = np.sqrt(gauges.catchments.areas.min()) / setting
            return _dense(gauges, units, lambda *given: Textbook(*given, spacing), False)
        return sh.Areal(refinement=setting).fit(gauges).predict(units)[["mean", "field_sd"]].to_numpy().T

    (gauges, units), small = region(source), region((8, 40, 2))
    units = units[["id", "geometry"]]
    sample = np.sort(np.random.default_rng(0).permutation(len(units))[:_SAMPLE])
    with single_threaded_blas():
        run(small[0], small[1][["id", "geometry"]], "spde" if contestant == "spde" else "histograms", 2)
        mean, sd = (own[sample] for own in watch.repeat(lambda: run(gauges, units), 8, 3))
        if len(gauges) > 200:
            return {}
        exact, exact_sd = run(gauges, units.iloc[sample], "histograms", 256)
    return {"error": np.quantile(abs(mean - exact) / exact_sd, 0.95), "sd_ratio": np.median(sd / exact_sd)}


def cases(quick):
    def group(source, contestants, curve=None):
        problem = (
            "Swiss units, 2006-2015"
            if source == "switzerland"
            else "{} gauges, {} units, {} years".format(*source)
        )
        for name, contestant, setting in contestants:
            yield Case(
                problem,
                name,
                end_to_end,
                {"source": source, "contestant": contestant, "setting": setting},
                curve=curve,
            )

    usual = [("spde-hydro", "spde", 1), ("histograms", "histograms", 64)]
    coarse = [(f"histograms of {cells} cells", "histograms", cells) for cells in (16, 4)]
    yield from group(
        (12, 100, 3) if quick else (40, 400, 10), [*usual, ("textbook", "textbook", 1 if quick else 1.5)]
    )
    if quick:
        return
    yield from group("switzerland", [*usual, *coarse, ("spde-hydro, refinement 2", "spde", 2)])
    for size in (30, 100, 300, 800):
        yield from group((size, 4000, 10), usual, ("Gauges, with 4,000 units", size))
    for size in (1_000, 5_000, 25_000):
        yield from group((150, size, 10), usual, ("Units, with 150 gauges", size))
