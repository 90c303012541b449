"""`LatentModel` with the default install, beside CHOLMOD and TMB."""

import os
import shutil
import subprocess
import tempfile
from pathlib import Path

from benchmarks import points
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


def _with_backend(watch, problem, size, backend):
    if backend == "auto":
        hide_cholmod()
    problem(Stopwatch(), size // 10, "supernodal" if backend == "auto" else backend)  # compiles the kernels
    return problem(watch, size, backend)


def cases(quick):
    if quick:
        yield Case(
            "300 counts in space and time", "default install", space_time, {"size": 300, "backend": "auto"}
        )
        return
    for name, problem, size in (
        ("100,000 points", points.ours, 100_000),
        ("4,000 counts in space and time", space_time, 4_000),
    ):
        arguments = {"problem": problem, "size": size}
        yield Case(name, "default install", _with_backend, arguments | {"backend": "auto"})
        yield Case(name, "CHOLMOD", _with_backend, arguments | {"backend": "cholmod"}, needs=("sksparse",))
    yield Case("4,000 counts in space and time", "TMB", tmb, {"size": 4_000})
    yield Case("1,000,000 points", "default install", points.by_default, {"size": 1_000_000})
