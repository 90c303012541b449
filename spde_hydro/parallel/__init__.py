"""Independent tasks, on local threads or on a Dask cluster."""

from spde_hydro.parallel.blas import single_threaded_blas
from spde_hydro.parallel.running import (
    Held,
    run_here,
    run_tasks,
    stream_here,
    threaded_matrix_products,
    workers,
)
from spde_hydro.parallel.threads import OnDemand

__all__ = [
    "Held",
    "OnDemand",
    "run_here",
    "run_tasks",
    "single_threaded_blas",
    "stream_here",
    "threaded_matrix_products",
    "workers",
]
