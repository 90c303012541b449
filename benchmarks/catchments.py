"""Fitting and predicting the published areal model, against dense kriging and the joint sparse system.

All use the same priors and integration. A baseline without gradients is charged the evaluations that a
search without them takes. `covariance_error` is the relative error of the gauges' climate covariance, against
the histograms' (which is under 0.1%).
"""

from benchmarks.data import region
from benchmarks.harness import Case

_JOINT_YEARS = 2


def _problem(fit):
    return fit.model.pose(fit.gauges)[0]


def _set_up(source):
    """Fit once, which also loads the kernels; return gauges that have kept none of that work."""
    import numpy as np

    import spde_hydro as sh
    from benchmarks.dense import Histograms

    gauges, units = region(source)
    fit = sh.Areal().fit(gauges)
    return gauges.take(np.arange(len(gauges))), units, fit, Histograms(gauges.catchments, _problem(fit))


def _explore(fit, dense, analytic):
    """The number of evaluations."""
    from spde_hydro.inference.hyper import infer

    calls = []

    def likelihood(values, gradient):
        calls.append(values)
        return dense.likelihood(values, gradient)

    infer(likelihood, fit.model.pose(fit.gauges)[1], analytic=analytic)
    return len(calls)


def fitting(watch, source, contestant):
    import numpy as np

    import spde_hydro as sh
    from benchmarks.dense import Histograms, Textbook
    from spde_hydro.parallel import single_threaded_blas

    gauges, _, fit, dense = _set_up(source)
    point, problem, found = fit.state.design.points[0], _problem(fit), {}
    reference = dense.covariances(point)[0]

    def error(covariance):
        return np.linalg.norm(covariance - reference) / np.linalg.norm(reference)

    covariance = problem.prior.covariance(point, problem.domain.among(problem.gauges), True)
    with single_threaded_blas():
        if contestant in ("textbook", "joint"):
            found["evaluations"] = _explore(fit, dense, False)
    if contestant == "spde":
        with watch:
            sh.Areal().fit(gauges)
    elif contestant == "histograms":
        with watch, single_threaded_blas():
            _explore(fit, Histograms(gauges.catchments, _problem(fit)), True)
        covariance = reference
    elif contestant == "textbook":
        # The coarsest grid that is as accurate as the mesh, or else the finest that fits in memory.
        for spacing in np.sqrt(gauges.catchments.areas.min()) * 0.8 ** np.arange(1, 9):
            textbook = Textbook(gauges.catchments, _problem(fit), spacing)
            own = (
                textbook.covariances(point)[0] if textbook.weights.shape[0] == len(gauges) else 0 * reference
            )
            if error(own) <= error(covariance) or textbook.weights.shape[1] > 10_000:
                break
        with watch.times(found["evaluations"]):
            textbook.likelihood(point)
        covariance, found["points"] = own, textbook.weights.shape[1]
    else:
        _joint(watch, fit, found["evaluations"])
    return found | {"covariance_error": error(covariance)}


def _joint(watch, fit, evaluations):
    """Only CHOLMOD's numeric factorisation is timed, for two years; the total is taken to grow linearly."""
    from dataclasses import replace

    from spde_hydro.linalg.backends import factorize
    from spde_hydro.models.spde.solvers import latent
    from spde_hydro.models.spde.solvers.posterior import Records

    problem, years = _problem(fit), min(_JOINT_YEARS, len(fit.gauges.years))

    def timed(matrix):
        factor = factorize(matrix, "cholmod")
        with watch.times(evaluations * len(fit.gauges.years) / years):
            factor.update(matrix)
        return factor

    latent.factorize, short = timed, Records(*(own[:, -years:] for own in problem.records))
    latent.Joint(replace(problem, records=short), fit.state.design.points[0])


def predicting(watch, source, contestant):
    """The period's mean and sd for each unit alone, with the mesh's factors or the histograms at hand."""
    import numpy as np

    from spde_hydro.parallel import single_threaded_blas

    _, units, fit, dense = _set_up(source)
    units = units[["id", "geometry"]]
    fit.predict(units[:9])
    runs = {
        "spde": lambda: fit.predict(units)[["mean", "field_sd"]].to_numpy().T,
        "histograms": lambda: dense.predict(fit.targets(units), *fit.state.design)[:2],
    }
    with single_threaded_blas():
        with watch:
            mean, sd = runs[contestant]()
        exact = (mean, sd) if contestant == "histograms" else runs["histograms"]()
    return {
        "median_mean_error_sds": np.median(abs(mean - exact[0]) / exact[1]),
        "median_sd_ratio": np.median(sd / exact[1]),
    }


def cases(quick):
    names = {
        "spde": "spde-hydro",
        "histograms": "dense, by histograms",
        "textbook": "dense, textbook",
        "joint": "joint sparse system",
    }

    def group(verb, function, source, contestants, curve=None):
        what = (
            "Swiss gauges, 2006-2015"
            if source == "switzerland"
            else "{} gauges, {} units, {} years".format(*source)
        )
        for name in contestants:
            needs = ("sksparse",) if name == "joint" else ()
            yield Case(
                f"{verb}: {what}", names[name], function, {"source": source, "contestant": name}, needs, curve
            )

    quickest = ("spde", "histograms")
    main = (12, 100, 3) if quick else "switzerland"
    yield from group("Fitting", fitting, main, names)
    yield from group("Predicting", predicting, main, quickest)
    for size in () if quick else (30, 100, 300, 800):
        yield from group(
            "Fitting",
            fitting,
            (size, 20 * size, 5),
            names if size < 300 else quickest,
            ("Gauges, fitted", size),
        )
    for years in () if quick else (3, 10, 40):
        yield from group("Fitting", fitting, (60, 1200, years), names, ("Years, fitted", years))
    for size in () if quick else (1_000, 5_000, 25_000):
        yield from group("Predicting", predicting, (150, size, 5), quickest, ("Units, predicted", size))
