"""Independent tasks, on local threads or on a Dask cluster."""

from spde_hydro.parallel.blas import single_threaded_blas
from spde_hydro.parallel.running import Held, run_here, run_tasks, sharing_products, stream_here, workers
from spde_hydro.parallel.threads import OnDemand

__all__ = [
    "Held",
    "OnDemand",
    "run_here",
    "run_tasks",
    "sharing_products",
    "single_threaded_blas",
    "stream_here",
    "workers",
]
