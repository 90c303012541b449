"""Swiss runoff, floods and low flows with 21 attributes, against forests and GPBoost on the same folds.

The peers get the attributes, the log area and the centroid, on the square-root scale or the raw one. Their
settings are chosen inside each fold. The forests predict all years at once. GPBoost predicts a gauge's mean,
which is multiplied by the neighbours' yearly factors, weighted by inverse squared distance.
"""

from itertools import product

from benchmarks.data import real
from benchmarks.harness import Case, Skip


def _gauges(statistic, covariates=True):
    import pandas as pd

    import spde_hydro as sh

    folder = real("switzerland")
    gauges = sh.read_gauges(
        folder / "catchments.gpkg",
        folder / ("runoff.csv" if statistic == "mean" else "daily.parquet"),
        years=(2006, 2015),
        statistic=statistic,
        covariates=[folder / "attributes.csv"] * covariates,
    )
    return gauges, pd.read_csv(folder / "folds.csv", dtype={"id": str})


def ours(watch, statistic, covariates):
    import spde_hydro as sh

    gauges, folds = _gauges(statistic, covariates)
    with watch:
        scores = sh.validate(gauges, folds=folds).scores.iloc[0]
    return scores[["rmse", "coverage"]].to_dict()


def fitting(watch, covariates):
    import numpy as np

    import spde_hydro as sh

    gauges = _gauges("mean", covariates)[0]
    sh.Adaptive().fit(gauges)
    watch.repeat(lambda: sh.Adaptive().fit(gauges.take(np.arange(len(gauges)))))


def _rmse(found, values):
    """The mean of the gauges' own, as in `validate`."""
    return (((found - values) ** 2).mean(axis=1) ** 0.5).mean()


def _forest(kind, x, values, new):
    """Tuned by the out-of-bag error."""
    from sklearn import ensemble

    tried = []
    for power, features, leaf in product((1, 0.5), (0.33, 1.0), (1, 3)):
        options = {"max_features": features, "min_samples_leaf": leaf, "bootstrap": True, "oob_score": True}
        forest = getattr(ensemble, kind)(100, random_state=0, **options).fit(x, values**power)
        error = _rmse(forest.oob_prediction_ ** (1 / power), values)
        tried.append((error, forest.predict(new) ** (1 / power)))
    return min(tried, key=lambda own: own[0])[1]


def _boosted(_, x, values, new):
    """Trees plus a Matérn field on the centroids, with the depth and the rounds from three inner folds."""
    import gpboost as gpb
    import numpy as np

    means, tried = values.mean(axis=1), []

    def given():
        field = gpb.GPModel(gp_coords=x[:, -2:], cov_function="exponential", num_parallel_threads=1)
        return {
            "train_set": gpb.Dataset(x[:, :-2], np.sqrt(means), params={"verbose": -1}),
            "gp_model": field,
        }

    for depth in (2, 4):
        options = {
            "learning_rate": 0.1,
            "line_search_step_length": True,
            "max_depth": depth,
            "min_data_in_leaf": 5,
            "verbose": -1,
            "num_threads": 1,
        }
        found = gpb.cv(
            options, **given(), num_boost_round=150, nfold=3, metric="l1", early_stopping_rounds=10
        )
        errors = next(own for name, own in found.items() if name.endswith("mean"))
        tried.append((min(errors), int(np.argmin(errors)) + 1, options))
    _, rounds, options = min(tried, key=lambda own: own[0])
    found = gpb.train(options, **given(), num_boost_round=rounds).predict(
        new[:, :-2], gp_coords_pred=new[:, -2:]
    )
    weights = 1 / (((new[:, None, -2:] - x[:, -2:]) ** 2).sum(axis=2) + 1e-3)
    return found["response_mean"][:, None] ** 2 * (weights @ values) / (weights @ means)[:, None]


def peer(watch, statistic, kind):
    import numpy as np

    gauges, folds = _gauges(statistic)
    gauges = gauges.take(np.intersect1d(gauges.recorded, np.flatnonzero(np.isin(gauges.ids, folds["id"]))))
    if np.isnan(gauges.values).any():
        raise Skip("the peers need complete records")
    fold, shapes = folds.set_index("id")["fold"][gauges.ids].to_numpy(), gauges.catchments
    x, found = (
        np.c_[gauges.covariate_values[:, 0, :21], np.log(shapes.areas), shapes.centroids / 1e5],
        gauges.values.copy(),
    )
    with watch:
        for hidden in (fold == own for own in np.unique(fold)):
            method = _boosted if kind == "gpboost" else _forest
            found[hidden] = method(kind, x[~hidden], gauges.values[~hidden], x[hidden])
    return {"rmse": _rmse(found, gauges.values)}


def cases(quick):
    peers = {
        "random forest": "RandomForestRegressor",
        "extra trees": "ExtraTreesRegressor",
        "GPBoost": "gpboost",
    }
    for statistic in () if quick else ("mean", "max", "q95"):
        problem = f"Attributes: Swiss {statistic}"
        yield Case(problem, "spde-hydro", ours, {"statistic": statistic, "covariates": True})
        yield Case(problem, "spde-hydro, without them", ours, {"statistic": statistic, "covariates": False})
        for name, kind in peers.items():
            yield Case(
                problem,
                name,
                peer,
                {"statistic": statistic, "kind": kind},
                ("gpboost" if kind == "gpboost" else "sklearn",),
            )
    for covariates in (False, True):
        yield Case(
            "Attributes: one Swiss fit", f"{21 * covariates} covariates", fitting, {"covariates": covariates}
        )
