"""`LatentModel` with the default install, in turns with the first release and with CHOLMOD."""

import json
import subprocess
import sys
import tempfile
from importlib.util import find_spec
from pathlib import Path

from benchmarks import points
from benchmarks.commands import ROOT, released
from benchmarks.harness import Case, Stopwatch, hide_cholmod

YEARS = 8


def space_time(watch, size, backend):
    """Counts on a lasting field plus one that is AR(1) over the years: five hyperparameters."""
    import numpy as np

    import spde_hydro as sh
    from spde_hydro.simulate.terrain import matern_at

    def run(size, edge, watch):
        rng = np.random.default_rng(0)
        at, year = rng.random((size + size // 10, 2)), np.arange(size + size // 10) % YEARS
        lags = abs(np.arange(YEARS)[:, None] - np.arange(YEARS))
        yearly = (
            np.hstack([matern_at(at, 0.3, 1, 1, rng) for _ in range(YEARS)]) @ np.linalg.cholesky(0.7**lags).T
        )
        truth = 1 + 0.6 * matern_at(at, 0.5, 1, 1, rng)[:, 0] + 0.5 * yearly[np.arange(len(at)), year]
        y = np.where(np.arange(len(at)) < size, rng.poisson(np.exp(truth)), np.nan)
        with watch:
            mesh = sh.Mesh.around(at, max_edge=edge, extension=0.3)
            field, rows = (
                sh.Matern(mesh, range=sh.PCRange(0.1, 0.1), sigma=sh.PCSigma(2, 0.1)),
                mesh.point_projector(at),
            )
            moving = sh.Field(field, rows, replicate=year, correlation=sh.Normal(0, 1))
            model = sh.LatentModel(
                [sh.FixedEffects(np.ones(len(y))), sh.Field(field, rows), moving], sh.Poisson()
            )
            found = model.fit(y, backend=backend).predictor
        return points.scores(truth[size:], found.mean[size:], found.sd[size:]) | {"nodes": len(mesh.nodes)}

    run(100, 0.5, Stopwatch())
    return run(size, 4.5 / size**0.5, watch)


def _in_a_process(source, name, size, backend):
    code = f"import sys; sys.path[:0] = {[str(source), str(ROOT)]!r}; import benchmarks.engine as e; e.main()"
    done = subprocess.run(
        [sys.executable, "-c", code, name, str(size), backend], capture_output=True, text=True
    )
    if done.returncode:
        raise RuntimeError(f"exit code {done.returncode}: {done.stderr}")
    return json.loads(done.stdout)


def main():
    name, size, backend = sys.argv[1:]
    if backend == "auto":
        hide_cholmod()
    watch = Stopwatch()
    found = {"points": points.ours, "space-time": space_time}[name](watch, int(size), backend)
    print(json.dumps([watch.laps[0], found]))


def in_turns(watch, name, size):
    with tempfile.TemporaryDirectory() as folder:
        (before, _), old = _in_a_process(released(Path(folder), "05890f1"), name, size, "auto")
    _in_a_process(ROOT, name, size // 10, "supernodal")  # compiles the kernels
    lap, found = _in_a_process(ROOT, name, size, "auto")
    watch.laps.append(lap)
    found |= {"release_s": before, "times_quicker": before / lap[0], "release_rmse": old["rmse"]}
    if find_spec("sksparse"):
        found["cholmod_s"] = _in_a_process(ROOT, name, size, "cholmod")[0][0]
    return found


def cases(quick):
    if quick:
        yield Case(
            "300 counts in space and time", "default install", space_time, {"size": 300, "backend": "auto"}
        )
        return
    for problem, name, size in (
        ("100,000 points", "points", 100_000),
        ("4,000 counts in space and time", "space-time", 4_000),
    ):
        yield Case(problem, "default install", in_turns, {"name": name, "size": size})
