"""Independent tasks, on local threads or on a Dask cluster."""

import pickle
import threading
import time
import uuid
import warnings
from collections import deque
from collections.abc import Callable, Iterable, Iterator, Sequence
from concurrent.futures import CancelledError, Future, ThreadPoolExecutor
from contextlib import AbstractContextManager, contextmanager, nullcontext, suppress
from contextvars import ContextVar
from dataclasses import dataclass
from functools import cache, partial
from itertools import cycle
from typing import Any, Generic, Protocol, TypeVar

from threadpoolctl import ThreadpoolController

from spde_hydro.allocator import reuse_freed_memory
from spde_hydro.errors import InputError, collecting, warn
from spde_hydro.limits import usable_cores
from spde_hydro.progress import track

S = TypeVar("S")
T = TypeVar("T")
R = TypeVar("R")

CONNECT_SECONDS = 10
WORKER_SECONDS = 60
"""How long a run waits for a scheduler that has no workers."""
_AHEAD = 3
"""How many tasks for each worker are made before the first of them is done."""


@dataclass(frozen=True)
class OnDemand(Generic[T]):
    """A task for each item, which is made only when a worker is about to be free."""

    make: Callable[[Any], T]
    items: Sequence[Any]

    def __len__(self) -> int:
        return len(self.items)

    def __iter__(self) -> Iterator[T]:
        return map(self.make, self.items)


Tasks = Sequence[T] | OnDemand[T]


class Executor(Protocol):
    def map(self, function: Callable[[S, T], R], shared: S, tasks: Tasks[T]) -> Iterator[R]:
        """`function(shared, task)` for each task, in order."""


@cache
def _thread_pools() -> ThreadpoolController:
    import scipy.linalg  # noqa: F401 - the controller sees only libraries that are loaded

    return ThreadpoolController()


class _BlasLimit:
    """BLAS has one setting for the whole process. It is limited while any thread is inside this."""

    def __init__(self) -> None:
        self._lock = threading.Lock()
        self._holders = 0
        self._restore: Callable[[], None] = lambda: None

    def __enter__(self) -> None:
        with self._lock:
            if self._holders == 0:
                self._restore = _thread_pools().limit(limits=1, user_api="blas").restore_original_limits
            self._holders += 1

    def __exit__(self, *_: object) -> None:
        with self._lock:
            self._holders -= 1
            if self._holders == 0:
                self._restore()


_BLAS_LIMIT = _BlasLimit()


def single_threaded_blas() -> AbstractContextManager[None]:
    """Keep BLAS to one thread: NumPy's and SciPy's pools otherwise fight over small matrices."""
    return _BLAS_LIMIT


def sharing_products() -> AbstractContextManager[Any]:
    """For work that is one task: NumPy's matrix products, though not SciPy's, get the idle local threads."""
    executor, pools = _current(), _thread_pools()
    if not isinstance(executor, Threads) or executor.jobs == 1:
        return nullcontext()
    own = [pool.filepath for pool in pools.lib_controllers if "numpy" in pool.filepath]
    return pools.select(filepath=own).limit(limits=min(executor.jobs, 8))


@dataclass(frozen=True)
class Threads:
    """A local pool. The kernels and BLAS release the GIL, so threads share the arrays at no cost."""

    jobs: int

    def map(self, function: Callable[[S, T], R], shared: S, tasks: Tasks[T]) -> Iterator[R]:
        if self.jobs == 1 or len(tasks) < 2:
            return (function(shared, task) for task in tasks)
        return self.stream(function, shared, tasks)

    def stream(self, function: Callable[[S, T], R], shared: S, tasks: Iterable[T]) -> Iterator[R]:
        """Few tasks are ahead of the consumer, which bounds the memory held by results."""
        pending: deque[Future[R]] = deque()
        with single_threaded_blas(), ThreadPoolExecutor(self.jobs) as pool:
            for task in tasks:
                pending.append(pool.submit(_alone, function, shared, task))
                if len(pending) > _AHEAD * self.jobs:
                    yield pending.popleft().result()
            while pending:
                yield pending.popleft().result()


class Cluster:
    """A Dask cluster. `shared` is one node of the graph: sent once, and restored if a worker dies."""

    def __init__(self, client: Any) -> None:
        self._client = client
        self._sent: tuple[Any, Any] | None = None

    def map(self, function: Callable[[S, T], R], shared: S, tasks: Tasks[T]) -> Iterator[R]:
        if len(tasks) < 2:
            yield from (_alone(function, shared, task) for task in tasks)
            return
        # Few tasks are ahead of the consumer, which bounds the memory held by results.
        ahead = _AHEAD * max(len(self.threads()), 2)
        pending: deque[Any] = deque()
        for task in tasks:
            pending.append(self.submit(function, self._node(shared), task))
            if len(pending) > ahead:
                yield self._outcome(pending.popleft())
        while pending:
            yield self._outcome(pending.popleft())

    def submit(self, function: Callable[[Any, T], R], node: Any, task: T, worker: str | None = None) -> Any:
        """The future of `function(node's value, task)` and its warnings. The `worker` is preferred."""
        work = pickle.dumps((function, task), pickle.HIGHEST_PROTOCOL)
        place = {"workers": worker, "allow_other_workers": True} if worker else {}
        return self._send(_run, work, node, key=_key(function), **place)

    def _send(self, *call: Any, **options: Any) -> Any:
        with warnings.catch_warnings():
            # Scattering would avoid the warning, but scattered data die with their worker.
            warnings.filterwarnings("ignore", "Sending large graph")
            return self._client.submit(*call, **options)

    def threads(self) -> list[str | None]:
        """The worker of each thread, one worker after the other; or no worker, if all are gone."""
        counts = self._client.nthreads()
        turns = range(max(counts.values(), default=0))
        return [worker for turn in turns for worker in counts if counts[worker] > turn] or [None]

    def wait(self, future: Any) -> None:
        """Fetch only its warnings."""
        self._outcome(self._client.submit(_without_result, future))

    def outcomes(self, futures: Sequence[Any]) -> list[Any]:
        """Fetch many small results at once."""
        return self._outcome(self._client.submit(_gathered, *futures, pure=False))

    def _node(self, shared: Any) -> Any:
        if shared is None:
            return None
        if self._sent is None or self._sent[0] is not shared:
            self._sent = shared, self._send(pickle.loads, pickle.dumps(shared), pure=False)
        return self._sent[1]

    def _outcome(self, future: Any) -> Any:
        result, warned = self._result(future)
        for message in warned:
            warnings.warn(message, stacklevel=2)
        return result

    def _result(self, future: Any) -> Any:
        from distributed import KilledWorker

        deserted = None
        try:
            while not future.done():
                with suppress(TimeoutError):
                    return future.result(timeout=1)
                if future.done() or self._client.nthreads():
                    deserted = None
                elif deserted is None:
                    deserted = time.monotonic()
                    warn(f"all Dask workers are gone: waiting {WORKER_SECONDS} s for new ones")
                elif time.monotonic() - deserted > WORKER_SECONDS:
                    raise InputError(
                        f"the Dask scheduler has had no workers for {WORKER_SECONDS} s: start some, "
                        "and run again"
                    )
            return future.result()
        except (CancelledError, KilledWorker) as error:
            raise InputError(
                f"the Dask cluster failed ({error}): check its logs and memory, and run again"
            ) from None


def _key(function: Callable) -> str:
    named = function.args[0] if isinstance(function, partial) else function
    return f"{named.__name__.strip('_')}-{uuid.uuid4().hex}"


def _without_result(outcome: tuple[Any, list[Warning]]) -> tuple[None, list[Warning]]:
    return None, outcome[1]


def _gathered(*outcomes: tuple[Any, list[Warning]]) -> tuple[list[Any], list[Warning]]:
    return [result for result, _ in outcomes], [warning for _, warned in outcomes for warning in warned]


def _run(work: bytes, shared: Any) -> tuple[Any, list[Warning]]:
    """A task's result, and the package's warnings on the way to it.

    The function and its task come as bytes, which the scheduler neither unpacks nor searches for keys.
    """
    reuse_freed_memory()
    function, task = pickle.loads(work)
    with single_threaded_blas(), collecting() as warned:
        return _alone(function, shared, task), warned


_executor: ContextVar[Executor | None] = ContextVar("executor", default=None)


def _alone(function: Callable[[S, T], R], shared: S, task: T) -> R:
    """Run one task, with any tasks of its own in sequence."""
    with _using(Threads(1)):
        return function(shared, task)


@contextmanager
def _using(executor: Executor) -> Iterator[None]:
    token = _executor.set(executor)
    try:
        yield
    finally:
        _executor.reset(token)


def _current() -> Executor:
    return _executor.get() or Threads(usable_cores())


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
        with _using(Threads(min(jobs or cores, cores))):
            yield
        return
    try:
        from distributed import Client
    except ImportError:
        raise InputError("a scheduler needs Dask: install spde-hydro with its `dask` extra") from None
    try:
        client = Client(scheduler, timeout=CONNECT_SECONDS, set_as_default=False)
    except (OSError, ValueError) as error:
        raise InputError(
            f"cannot reach a Dask scheduler at {scheduler} ({error}): "
            "check the address, or leave it out to work locally"
        ) from None
    with client:
        try:
            client.wait_for_workers(1, timeout=WORKER_SECONDS)
        except TimeoutError:
            raise InputError(f"the Dask scheduler at {scheduler} has no workers: start some") from None
        with _using(Cluster(client)):
            yield


def run_tasks(function: Callable[[S, T], R], shared: S, tasks: Tasks[T], label: str = "") -> Iterator[R]:
    """`function(shared, task)` for each task, in order, on the current workers.

    Large inputs belong in `shared`. The function must be importable, and must not change its arguments.
    """
    return track(_current().map(function, shared, tasks), label, len(tasks))


class Held(Generic[R]):
    """Large things that are worked on again and again, and stay where they were made."""

    def __init__(self, things: Sequence[Any], cluster: Cluster | None = None) -> None:
        """On a `cluster`, the things are its futures."""
        self._things = things
        self._cluster = cluster

    @classmethod
    def made(cls, function: Callable[[None, T], R], tasks: Sequence[T], label: str) -> "Held[R]":
        """By `function(None, task)`, on the current workers."""
        executor = _current()
        if not isinstance(executor, Cluster):
            return cls(list(run_tasks(function, None, tasks, label)))
        # Evenly, since all later work on a thing is done where it is.
        places = zip(tasks, cycle(executor.threads()))
        futures = [executor.submit(function, None, task, worker) for task, worker in places]
        for _ in track(map(executor.wait, futures), label, len(futures)):
            pass
        return cls(futures, executor)

    def __len__(self) -> int:
        return len(self._things)

    def map(self, function: Callable[[R, T], S], tasks: Sequence[T]) -> list[S]:
        """`function(thing, task)` for each thing and its task."""
        pairs = list(zip(self._things, tasks, strict=True))
        if self._cluster is None:
            return run_here(lambda pair: function(*pair), pairs)
        on_result = partial(_on_result, function)
        return self._cluster.outcomes(
            [self._cluster.submit(on_result, future, task) for future, task in pairs]
        )


def _on_result(function: Callable[[R, T], S], outcome: tuple[R, list[Warning]], task: T) -> S:
    return function(outcome[0], task)


def run_here(function: Callable[[T], R], tasks: Sequence[T]) -> list[R]:
    """For work that cannot be sent: on local threads, or else in turn, leaving the cluster to each."""
    executor = _current()
    if isinstance(executor, Threads):
        return list(executor.map(lambda _, task: function(task), None, tasks))
    return list(map(function, tasks))


def stream_here(function: Callable[[T], R], tasks: Iterable[T]) -> Iterator[R]:
    """As `run_here`, for tasks that are made, and results that are used, as the work goes on."""
    executor = _current()
    if isinstance(executor, Threads) and executor.jobs > 1:
        return executor.stream(lambda _, task: function(task), None, tasks)
    return map(function, tasks)
