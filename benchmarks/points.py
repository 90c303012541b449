"""Noisy points of a ν = 1 field on the unit square (range 0.1, sd 1, noise sd 0.3): fit, then predict.

The field is made by FFT, without a mesh. Peers marked "true parameters" do no fitting.
"""

from benchmarks.harness import Case, hide_cholmod

RANGE, NOISE = 0.1, 0.3


def _problem(size):
    import numpy as np

    from spde_hydro.simulate.terrain import matern_at

    rng = np.random.default_rng(0)
    points = rng.random((size + size // 10, 2))
    truth = matern_at(points, RANGE, 1, 1, rng)[:, 0]
    return points[:size], truth[:size] + NOISE * rng.standard_normal(size), points[size:], truth[size:]


def scores(truth, mean, sd):
    return {"rmse": ((mean - truth) ** 2).mean() ** 0.5, "coverage": (abs(mean - truth) < 1.96 * sd).mean()}


def ours(watch, size, backend):
    import numpy as np

    import spde_hydro as sh

    def run(points, y, targets):
        mesh = sh.Mesh.around(points, max_edge=min(1.7 / np.sqrt(len(y)), RANGE / 8), extension=0.2)
        field = sh.Matern(mesh, range=sh.PCRange(0.05, 0.1), sigma=sh.PCSigma(3, 0.1))
        model = sh.LatentModel(
            [sh.FixedEffects(np.ones(len(y))), sh.Field(field, mesh.point_projector(points))], sh.Gaussian()
        )
        posterior = model.fit(y, backend=backend)
        return posterior.predict([np.ones(len(targets)), mesh.point_projector(targets)]), len(mesh.nodes)

    run(*_problem(300)[:3])
    *data, truth = _problem(size)
    with watch:
        found, nodes = run(*data)
    return scores(truth, found.mean, found.sd) | {"nodes": nodes}


def by_default(watch, size):
    hide_cholmod()
    return ours(watch, size, "auto")


def vecchia(watch, size, nu):
    import gpboost
    import numpy as np

    points, y, targets, truth = _problem(size)
    with watch:
        model = gpboost.GPModel(
            gp_coords=points, cov_function="matern", cov_fct_shape=nu, gp_approx="vecchia"
        )
        model.fit(y=y, X=np.ones((size, 1)))
        found = model.predict(
            gp_coords_pred=targets,
            X_pred=np.ones((len(targets), 1)),
            predict_var=True,
            predict_response=False,
        )
    return scores(truth, found["mu"], found["var"] ** 0.5)


def gstlearn_spde(watch, size):
    """Its own mesh. Its sds come from simulations, so only the means are asked for."""
    import gstlearn as gl

    def database(points):
        found = gl.Db.create()
        found["x"], found["y"] = points.T.copy()
        found.setLocators(["x", "y"], gl.ELoc.X)
        return found

    points, y, targets, truth = _problem(size)
    given, wanted = database(points), database(targets)
    given["z"] = y
    given.setLocator("z", gl.ELoc.Z)
    with watch:
        model = gl.Model.createFromParam(
            gl.ECov.MATERN, range=RANGE / 8**0.5, sill=1.0, param=1.0, flagRange=False
        )
        model.addCovFromParam(gl.ECov.NUGGET, sill=NOISE**2)
        gl.krigingSPDE(given, wanted, model, True, False, useCholesky=1)
    return {"rmse": ((wanted[wanted.getLastName()] - truth) ** 2).mean() ** 0.5}


def moving_window(watch, size):
    """PyKrige holds all pairs of points, so each tile of targets is kriged from the points around it."""
    import numpy as np
    from pykrige import OrdinaryKriging
    from scipy.spatial import KDTree
    from scipy.special import k1

    def variogram(_, h):
        x = np.sqrt(8) / RANGE * np.maximum(h, 1e-12)
        return NOISE**2 + 1 - x * k1(x)

    points, y, targets, truth = _problem(size)
    side, found = int(np.sqrt(size / 100)), np.empty((2, len(targets)))
    with watch:
        tree, tile = KDTree(points), (targets * side).astype(int) @ [side, 1]
        for k in np.unique(tile):
            near = tree.query((np.array(divmod(k, side)) + 0.5) / side, 350, p=np.inf)[1]
            kriging = OrdinaryKriging(*points[near].T, y[near], "custom", [], variogram)
            found[:, tile == k] = kriging.execute("points", *targets[tile == k].T)
    return scores(truth, found[0], np.sqrt(found[1] - NOISE**2))


def cases(quick):
    for size in (1_000,) if quick else (10_000, 100_000):
        for name, function, arguments, needs in (
            ("spde-hydro, CHOLMOD", ours, {"backend": "cholmod"}, ("sksparse",)),
            ("spde-hydro, default install", by_default, {}, ()),
            ("GPBoost Vecchia", vecchia, {"nu": 1.0}, ("gpboost",)),
            ("GPBoost Vecchia, closed-form nu 1.5", vecchia, {"nu": 1.5}, ("gpboost",)),
            ("gstlearn SPDE, true parameters", gstlearn_spde, {}, ("gstlearn",)),
            ("PyKrige, true parameters", moving_window, {}, ("pykrige",)),
        ):
            yield Case(
                f"{size:,} points", name, function, {"size": size} | arguments, needs, ("Points", size)
            )
