"""Top-kriging on rtop's example, and space-time sample variograms of a national network."""

from benchmarks.data import real
from benchmarks.harness import Case


def austria(watch):
    import geopandas as gpd

    import spde_hydro as sh

    def run():
        gauges = sh.read_gauges(real("austria/observations.shp"), id="EZGID", value="obs")
        sh.TopKriging().fit(gauges).predict(gpd.read_file(real("austria/predictionLocations.shp")))
        return sh.validate(gauges, "topkriging", folds="loo", refit=False).scores

    run()
    with watch:
        scores = run()
    return {"rmse": scores["rmse"][0], "coverage": scores["coverage"][0]}


def variograms(watch, gauges, years):
    import spde_hydro as sh

    sh.sample_variograms(sh.simulate_hydrographs(6, 100))
    made = sh.simulate_hydrographs(gauges, int(years * 365.25 * 96), step_hours=0.25, mu_hours=2, kappa=0.35)
    with watch:
        samples = sh.sample_variograms(made)
    fitted = sh.fit_variogram(samples, "product-sum", starts=2).variogram
    return {"mu_hours (true 2)": fitted.mu_hours, "kappa (true 0.35)": fitted.kappa}


def cases(quick):
    yield Case("Austria: fit, leave-one-out and 235 targets", "topkriging", austria)
    gauges, years = (9, 0.2) if quick else (488, 10)
    problem = f"Sample variograms: {gauges} gauges, {years} years at 15 minutes"
    yield Case(problem, "spde-hydro", variograms, {"gauges": gauges, "years": years})
