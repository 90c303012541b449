"""How the package runs its tasks, on whichever workers the user chose."""

from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import AbstractContextManager, contextmanager, nullcontext
from functools import partial
from itertools import cycle
from typing import Any, Generic, TypeVar

from spde_hydro.errors import InputError
from spde_hydro.limits import usable_cores
from spde_hydro.parallel.blas import thread_pools
from spde_hydro.parallel.cluster import Cluster, connected
from spde_hydro.parallel.threads import (
    Outcome,
    Tasks,
    Threads,
    current_executor,
    using,
)
from spde_hydro.progress import track

S = TypeVar("S")
T = TypeVar("T")
R = TypeVar("R")

_MOST_PRODUCT_THREADS = 8


@contextmanager
def workers(*, jobs: int | None = None, scheduler: str | None = None) -> Iterator[None]:
    """Choose where the enclosed work runs.

    Args:
        jobs: How many local threads; by default, and at most, the cores that this process may use.
        scheduler: The address of a Dask scheduler, to use in their place.

    Example:
        `with workers(jobs=4): validate(gauges)`
    """
    if jobs is not None and jobs < 1:
        raise InputError(f"jobs must be at least 1, not {jobs}")
    if scheduler is None:
        cores = usable_cores()
        with using(Threads(cores if jobs is None else min(jobs, cores))):
            yield
        return
    with connected(scheduler) as cluster, using(cluster):
        yield


def run_tasks(function: Callable[[S, T], R], shared: S, tasks: Tasks[T], label: str = "") -> Iterator[R]:
    """`function(shared, task)` for each task, in order, on the current workers.

    Large inputs belong in `shared`. The function must be importable, and must not change its arguments.
    """
    return track(current_executor().map(function, shared, tasks), label, len(tasks))


class Held(Generic[R]):
    """Large objects that are used many times, and so stay in the process that made them.

    On a Dask cluster, each stays on its worker, and functions are sent to it. Otherwise they are a local
    list.
    """

    def __init__(self, objects: Sequence[Any], cluster: Cluster | None = None) -> None:
        """The `objects` are of type R, or on a `cluster` the futures of the tasks that made them."""
        self._objects = objects
        self._cluster = cluster

    @classmethod
    def made(cls, function: Callable[[None, T], R], tasks: Sequence[T], label: str) -> "Held[R]":
        """Make an object for each task, on the current workers, and keep it there.

        The call is `function(None, task)`: as for `run_tasks`, but with no shared data.
        """
        executor = current_executor()
        if not isinstance(executor, Cluster):
            return cls(list(run_tasks(function, shared=None, tasks=tasks, label=label)))
        # They are spread evenly, since all later work on an object is done where it is.
        placed_tasks = zip(tasks, cycle(executor.thread_workers()))
        futures = [
            executor.submit(function, shared=None, task=task, worker=worker) for task, worker in placed_tasks
        ]
        for future in track(futures, label, len(futures)):
            executor.wait(future)
        return cls(futures, executor)

    def __len__(self) -> int:
        return len(self._objects)

    def map(self, function: Callable[[R, T], S], tasks: Sequence[T]) -> list[S]:
        """Call `function(object, task)` for each object and its task, where the object is."""
        pairs = list(zip(self._objects, tasks, strict=True))
        if self._cluster is None:
            return run_here(lambda pair: function(*pair), pairs)
        on_value = partial(_call_on_value, function)
        futures = [self._cluster.submit(on_value, future, task) for future, task in pairs]
        return self._cluster.fetch_all(futures)


def _call_on_value(function: Callable[[R, T], S], outcome: Outcome[R], task: T) -> S:
    return function(outcome.value, task)


def run_here(function: Callable[[T], R], tasks: Sequence[T]) -> list[R]:
    """Call a function on each task in this process, on local threads, so it need not be picklable.

    If a Dask cluster is in use, the tasks run here one after the other, and each may use the cluster itself.
    """
    executor = current_executor()
    if isinstance(executor, Threads):
        return list(executor.map(lambda _shared, task: function(task), shared=None, tasks=tasks))
    return list(map(function, tasks))


def stream_here(function: Callable[[T], R], tasks: Iterable[T]) -> Iterator[R]:
    """Yield `function(task)` for each task, in order, on local threads and never on a cluster.

    Tasks are taken, and values are given, as the work goes on.
    """
    executor = current_executor()
    if isinstance(executor, Threads) and executor.jobs > 1:
        return executor.stream(lambda _shared, task: function(task), shared=None, tasks=tasks)
    return map(function, tasks)


def threaded_matrix_products() -> AbstractContextManager[object]:
    """A context in which NumPy's BLAS may use several threads for its matrix products.

    It is for work that is a single task, and would leave the other local threads idle. SciPy's own BLAS is
    not changed. With one job, or on a cluster, it does nothing.
    """
    executor = current_executor()
    pools = thread_pools()
    if not isinstance(executor, Threads) or executor.jobs == 1:
        return nullcontext()
    numpy_libraries = [pool.filepath for pool in pools.lib_controllers if "numpy" in pool.filepath]
    return pools.select(filepath=numpy_libraries).limit(limits=min(executor.jobs, _MOST_PRODUCT_THREADS))
