"""`LatentModel` with the default install, in turns with the last release, with CHOLMOD and with TMB."""

import json
import os
import shutil
import subprocess
import sys
import tempfile
from importlib.util import find_spec
from pathlib import Path

from benchmarks import points
from benchmarks.commands import ROOT, released
from benchmarks.harness import Case, Skip, Stopwatch, hide_cholmod

YEARS = 8


def _counts(size):
    """Places, years, counts and the true predictor. A tenth as many rows again come last, with no counts."""
    import numpy as np

    from spde_hydro.simulate.terrain import matern_at

    rng = np.random.default_rng(0)
    rows = np.arange(size + size // 10)
    places = rng.random((len(rows), 2))
    years = rows % YEARS
    lags = abs(np.arange(YEARS)[:, None] - np.arange(YEARS))
    independent = np.hstack([matern_at(places, 0.3, 1, 1, rng) for _ in range(YEARS)])
    yearly = independent @ np.linalg.cholesky(0.7**lags).T
    truth = 1 + 0.6 * matern_at(places, 0.5, 1, 1, rng)[:, 0] + 0.5 * yearly[rows, years]
    return places, years, np.where(rows < size, rng.poisson(np.exp(truth)), np.nan), truth


def _mesh(places, size):
    import spde_hydro as sh

    return sh.Mesh.around(places, max_edge=4.5 / size**0.5, extension=0.3)


def space_time(watch, size, backend):
    """Counts on a lasting field plus one that is AR(1) over the years: five hyperparameters."""
    import spde_hydro as sh

    def run(size, watch):
        places, years, counts, truth = _counts(size)
        with watch:
            mesh = _mesh(places, size)
            projector = mesh.point_projector(places)
            field = sh.Matern(mesh, range=sh.PCRange(0.1, 0.1), sigma=sh.PCSigma(2, 0.1))
            yearly = sh.Field(field, projector, replicate=years, correlation=sh.Normal(0, 1))
            components = [sh.FixedEffects({"intercept": 1}), sh.Field(field, projector), yearly]
            predictor = sh.LatentModel(components, sh.Poisson()).fit(counts, backend=backend).predictor
        scores = points.scores(truth[size:], predictor.mean[size:], predictor.sd[size:])
        return scores | {"nodes": len(mesh.nodes)}

    run(100, Stopwatch())
    return run(size, watch)


def tmb(watch, size):
    """Maximum likelihood on the same mesh, with `sdreport` for the hidden rows. Compiling is not timed."""
    import numpy as np
    from scipy import io, sparse

    has_r = shutil.which("Rscript")
    if not has_r or subprocess.run(["Rscript", "-e", "library(TMB)"], capture_output=True).returncode:
        raise Skip("R with TMB is not installed")
    places, years, counts, truth = _counts(size)
    mesh = _mesh(places, size)
    projector = mesh.point_projector(places)
    matrices = {
        "projector": projector,
        "yearly_projector": sparse.hstack([projector * (years == year)[:, None] for year in range(YEARS)]),
        "mass": sparse.diags_array(mesh.node_areas),
        "stiffness": mesh.stiffness(),
        "squared": mesh.stiffness() @ sparse.diags_array(1 / mesh.node_areas) @ mesh.stiffness(),
    }
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        for stem, matrix in matrices.items():
            nonzero = sparse.csr_array(matrix)
            nonzero.eliminate_zeros()
            io.mmwrite(folder / f"{stem}.mtx", nonzero, symmetry="general")
        np.savetxt(folder / "counts.txt", counts[:size])
        shutil.copy(Path(__file__).with_name("space_time.cpp"), folder)
        script = Path(__file__).with_name("space_time.R")
        one_thread = os.environ | {"OMP_NUM_THREADS": "1", "OPENBLAS_NUM_THREADS": "1"}
        done = subprocess.run(["Rscript", script], cwd=folder, env=one_thread, capture_output=True, text=True)
        if done.returncode:
            raise RuntimeError(f"TMB failed: {done.stderr[-2000:]}")
        watch.laps.append(tuple(np.loadtxt(folder / "seconds.txt")))
        means, sds = np.loadtxt(folder / "predicted.txt").T
    return points.scores(truth[size:], means, sds)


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
        (before, _), old = _in_a_process(released(Path(folder), "b4c00b3"), name, size, "auto")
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
    yield Case("4,000 counts in space and time", "TMB", tmb, {"size": 4_000})
    yield Case("1,000,000 points", "default install", points.by_default, {"size": 1_000_000})
