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
from typing import TYPE_CHECKING, Any, Generic, NamedTuple, Protocol, TypeVar

from threadpoolctl import ThreadpoolController

from spde_hydro.allocator import reuse_freed_memory
from spde_hydro.errors import InputError, collecting, warn
from spde_hydro.limits import usable_cores
from spde_hydro.progress import track

if TYPE_CHECKING:
    import distributed

S = TypeVar("S")
T = TypeVar("T")
R = TypeVar("R")

CONNECT_SECONDS = 10
WORKER_SECONDS = 60
"""How long a run waits for a scheduler that has no workers."""
_AHEAD = 3
"""How many tasks for each worker are made before the first of them is done."""
_MOST_PRODUCT_THREADS = 8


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
    """Somewhere to run tasks."""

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


def sharing_products() -> AbstractContextManager[object]:
    """Give NumPy's matrix products, though not SciPy's, the idle local threads, for work that is one task."""
    executor = _current_executor()
    pools = _thread_pools()
    if not isinstance(executor, Threads) or executor.jobs == 1:
        return nullcontext()
    numpy_libraries = [pool.filepath for pool in pools.lib_controllers if "numpy" in pool.filepath]
    return pools.select(filepath=numpy_libraries).limit(limits=min(executor.jobs, _MOST_PRODUCT_THREADS))


@dataclass(frozen=True)
class Threads:
    """A local pool. The kernels and BLAS release the GIL, so threads share the arrays at no cost."""

    jobs: int

    def map(self, function: Callable[[S, T], R], shared: S, tasks: Tasks[T]) -> Iterator[R]:
        if self.jobs == 1 or len(tasks) < 2:
            return (function(shared, task) for task in tasks)
        return self.stream(function, shared, tasks)

    def stream(self, function: Callable[[S, T], R], shared: S, tasks: Iterable[T]) -> Iterator[R]:
        """Yield `function(shared, task)` for each task, in order.

        Few tasks are ahead of the consumer, which bounds the memory held by results.
        """
        pending: deque[Future[R]] = deque()
        with single_threaded_blas(), ThreadPoolExecutor(self.jobs) as pool:
            for task in tasks:
                pending.append(pool.submit(_run_serially, function, shared, task))
                if len(pending) > _AHEAD * self.jobs:
                    yield pending.popleft().result()
            while pending:
                yield pending.popleft().result()


class _Outcome(NamedTuple, Generic[R]):
    """What a task on a cluster returned, and the package's warnings on the way to that."""

    value: R
    warned: list[Warning]


class _Sent(NamedTuple):
    """An object that tasks share, and the future of its copy on the cluster."""

    shared: object
    future: "distributed.Future"


class Cluster:
    """A Dask cluster. `shared` is one node of the graph: sent once, and restored if a worker dies."""

    def __init__(self, client: "distributed.Client") -> None:
        self._client = client
        self._last_sent: _Sent | None = None

    def map(self, function: Callable[[S, T], R], shared: S, tasks: Tasks[T]) -> Iterator[R]:
        if len(tasks) < 2:
            yield from (_run_serially(function, shared, task) for task in tasks)
            return
        # Few tasks are ahead of the consumer, which bounds the memory held by results.
        ahead = _AHEAD * max(len(self.thread_workers()), 2)
        pending: deque[distributed.Future[_Outcome[R]]] = deque()
        for task in tasks:
            pending.append(self.submit(function, self._share(shared), task))
            if len(pending) > ahead:
                yield self._fetch(pending.popleft())
        while pending:
            yield self._fetch(pending.popleft())

    def submit(
        self,
        function: Callable[[S, T], R],
        shared: "distributed.Future[S] | None",
        task: T,
        worker: str | None = None,
    ) -> "distributed.Future[_Outcome[R]]":
        """Start `function` on the value of the future `shared` and a task, if possible on that `worker`."""
        work = pickle.dumps((function, task), pickle.HIGHEST_PROTOCOL)
        placement = {} if worker is None else {"workers": worker, "allow_other_workers": True}
        return self._send(_run_on_worker, work, shared, key=_task_key(function), **placement)

    def thread_workers(self) -> list[str | None]:
        """The worker of each thread, with the workers taking turns; or [None] if all are gone."""
        thread_counts = self._client.nthreads()
        if not thread_counts:
            return [None]
        addresses: list[str | None] = []
        for turn in range(max(thread_counts.values())):
            addresses += [address for address, count in thread_counts.items() if count > turn]
        return addresses

    def wait(self, future: "distributed.Future[_Outcome[R]]") -> None:
        """Wait for a task and issue its warnings, leaving its value on the cluster."""
        self._fetch(self._client.submit(_without_value, future))

    def fetch_all(self, futures: Sequence["distributed.Future[_Outcome[R]]"]) -> list[R]:
        """Fetch the small values of many tasks in one message, and issue their warnings."""
        return self._fetch(self._client.submit(_gathered, *futures, pure=False))

    def _send(
        self, function: Callable[..., R], *arguments: object, **options: Any
    ) -> "distributed.Future[R]":
        """Submit a call to Dask, without its warning about large arguments."""
        with warnings.catch_warnings():
            # Scattering would avoid the warning, but scattered data die with their worker.
            warnings.filterwarnings("ignore", "Sending large graph")
            return self._client.submit(function, *arguments, **options)

    def _share(self, shared: S) -> "distributed.Future[S] | None":
        """The future of an object's copy on the cluster. It is sent unless it was the last to be sent."""
        if shared is None:
            return None
        if self._last_sent is None or self._last_sent.shared is not shared:
            self._last_sent = _Sent(shared, self._send(pickle.loads, pickle.dumps(shared), pure=False))
        return self._last_sent.future

    def _fetch(self, future: "distributed.Future[_Outcome[R]]") -> R:
        """Wait for a task, issue its warnings here, and return its value."""
        from distributed import KilledWorker

        try:
            outcome = self._wait_while_staffed(future)
        except (CancelledError, KilledWorker) as error:
            raise InputError(
                f"the Dask cluster failed ({error}): check its logs and memory, and run again"
            ) from None
        for message in outcome.warned:
            warnings.warn(message, stacklevel=2)
        return outcome.value

    def _wait_while_staffed(self, future: "distributed.Future[R]") -> R:
        """Wait for a future's value, but give up once the cluster has had no workers for `WORKER_SECONDS`."""
        deserted_since = None
        while not future.done():
            with suppress(TimeoutError):
                return future.result(timeout=1)
            if future.done() or self._client.nthreads():
                deserted_since = None
            elif deserted_since is None:
                deserted_since = time.monotonic()
                warn(f"all Dask workers are gone: waiting {WORKER_SECONDS} s for new ones")
            elif time.monotonic() - deserted_since > WORKER_SECONDS:
                raise InputError(
                    f"the Dask scheduler has had no workers for {WORKER_SECONDS} s: start some, and run again"
                )
        return future.result()


def _task_key(function: Callable) -> str:
    """A new key for Dask that names the function, or for a partial the function that it is given."""
    named = function.args[0] if isinstance(function, partial) else function
    return f"{named.__name__.strip('_')}-{uuid.uuid4().hex}"


def _without_value(outcome: _Outcome[R]) -> _Outcome[None]:
    return _Outcome(None, outcome.warned)


def _gathered(*outcomes: _Outcome[R]) -> _Outcome[list[R]]:
    """One outcome with the values and the warnings of several."""
    warned = [warning for outcome in outcomes for warning in outcome.warned]
    return _Outcome([outcome.value for outcome in outcomes], warned)


def _run_on_worker(work: bytes, shared: object) -> _Outcome:
    """Run a pickled function on its pickled task, and collect the package's warnings.

    The two come as bytes, which the scheduler neither unpacks nor searches for keys.
    """
    reuse_freed_memory()
    function, task = pickle.loads(work)
    with single_threaded_blas(), collecting() as warned:
        return _Outcome(_run_serially(function, shared, task), warned)


_executor: ContextVar[Executor | None] = ContextVar("executor", default=None)


def _run_serially(function: Callable[[S, T], R], shared: S, task: T) -> R:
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


def _current_executor() -> Executor:
    """The executor that `workers` chose, or else threads on all usable cores."""
    executor = _executor.get()
    return Threads(usable_cores()) if executor is None else executor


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
        with _using(Threads(cores if jobs is None else min(jobs, cores))):
            yield
        return
    with _connect(scheduler) as client:
        try:
            client.wait_for_workers(1, timeout=WORKER_SECONDS)
        except TimeoutError:
            raise InputError(f"the Dask scheduler at {scheduler} has no workers: start some") from None
        with _using(Cluster(client)):
            yield


def _connect(scheduler: str) -> "distributed.Client":
    try:
        from distributed import Client
    except ImportError:
        raise InputError("a scheduler needs Dask: install spde-hydro with its `dask` extra") from None
    try:
        return Client(scheduler, timeout=CONNECT_SECONDS, set_as_default=False)
    except (OSError, ValueError) as error:
        raise InputError(
            f"cannot reach a Dask scheduler at {scheduler} ({error}): "
            "check the address, or leave it out to work locally"
        ) from None


def run_tasks(function: Callable[[S, T], R], shared: S, tasks: Tasks[T], label: str = "") -> Iterator[R]:
    """`function(shared, task)` for each task, in order, on the current workers.

    Large inputs belong in `shared`. The function must be importable, and must not change its arguments.
    """
    return track(_current_executor().map(function, shared, tasks), label, len(tasks))


class Held(Generic[R]):
    """Large objects that are worked on again and again, and stay where they were made."""

    def __init__(self, objects: Sequence[Any], cluster: Cluster | None = None) -> None:
        """The `objects` are of type R, or on a `cluster` the futures of the tasks that made them."""
        self._objects = objects
        self._cluster = cluster

    @classmethod
    def made(cls, function: Callable[[None, T], R], tasks: Sequence[T], label: str) -> "Held[R]":
        """Make an object for each task by `function(None, task)`, on the current workers."""
        executor = _current_executor()
        if not isinstance(executor, Cluster):
            return cls(list(run_tasks(function, None, tasks, label)))
        # They are spread evenly, since all later work on an object is done where it is.
        placed_tasks = zip(tasks, cycle(executor.thread_workers()))
        futures = [executor.submit(function, None, task, worker) for task, worker in placed_tasks]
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


def _call_on_value(function: Callable[[R, T], S], outcome: _Outcome[R], task: T) -> S:
    return function(outcome.value, task)


def run_here(function: Callable[[T], R], tasks: Sequence[T]) -> list[R]:
    """Call a function that cannot be sent to a cluster on each task, on local threads.

    With a cluster the tasks run here one after the other, and each may use the cluster itself.
    """
    executor = _current_executor()
    if isinstance(executor, Threads):
        return list(executor.map(lambda _, task: function(task), None, tasks))
    return list(map(function, tasks))


def stream_here(function: Callable[[T], R], tasks: Iterable[T]) -> Iterator[R]:
    """Yield `function(task)` for each task, in order, on local threads and never on a cluster.

    Tasks are taken, and values are given, as the work goes on.
    """
    executor = _current_executor()
    if isinstance(executor, Threads) and executor.jobs > 1:
        return executor.stream(lambda _, task: function(task), None, tasks)
    return map(function, tasks)
