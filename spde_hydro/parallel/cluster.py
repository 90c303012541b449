"""Tasks on a Dask cluster."""

import pickle
import time
import uuid
import warnings
from collections import deque
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import CancelledError
from contextlib import contextmanager, suppress
from functools import partial
from typing import TYPE_CHECKING, Any, NamedTuple, TypeVar

from spde_hydro.allocator import reuse_freed_memory
from spde_hydro.errors import InputError, collecting, warn
from spde_hydro.parallel.blas import single_threaded_blas
from spde_hydro.parallel.threads import (
    AHEAD,
    Outcome,
    Tasks,
    run_serially,
)

if TYPE_CHECKING:
    import distributed

S = TypeVar("S")
T = TypeVar("T")
R = TypeVar("R")

CONNECT_SECONDS = 10
WORKER_SECONDS = 60
"""How long a run waits for a scheduler that has no workers."""


class _Sent(NamedTuple):
    """An object that tasks share, and the future of its copy on the cluster."""

    shared: object
    future: "distributed.Future"


class Cluster:
    """Runs tasks on a Dask cluster.

    The data that the tasks share are one node of Dask's graph. So they are sent once, and Dask restores them
    if a worker dies.
    """

    def __init__(self, client: "distributed.Client") -> None:
        self._client = client
        self._last_sent: _Sent | None = None

    def map(self, function: Callable[[S, T], R], shared: S, tasks: Tasks[T]) -> Iterator[R]:
        """Yield `function(shared, task)` for each task, in order. A single task is run in this process."""
        if len(tasks) < 2:
            yield from (run_serially(function, shared, task) for task in tasks)
            return
        # Only a few tasks are submitted before their results are asked for, which bounds the memory.
        ahead = AHEAD * max(len(self.thread_workers()), 2)
        pending: deque[distributed.Future[Outcome[R]]] = deque()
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
    ) -> "distributed.Future[Outcome[R]]":
        """Start `function` on the value of the future `shared` and a task, if possible on that `worker`."""
        work = pickle.dumps((function, task), pickle.HIGHEST_PROTOCOL)
        placement = {} if worker is None else {"workers": worker, "allow_other_workers": True}
        return self._send(_run_on_worker, work, shared, key=_task_key(function), **placement)

    def thread_workers(self) -> list[str | None]:
        """List each worker's address once for each of its threads, with the workers taking turns.

        If the cluster has no workers, the list is `[None]`, which lets a task run on any worker that comes.
        """
        thread_counts = self._client.nthreads()
        if not thread_counts:
            return [None]
        addresses: list[str | None] = []
        for turn in range(max(thread_counts.values())):
            addresses += [address for address, count in thread_counts.items() if count > turn]
        return addresses

    def wait(self, future: "distributed.Future[Outcome[R]]") -> None:
        """Wait for a task and issue its warnings, leaving its value on the cluster."""
        self._fetch(self._client.submit(_without_value, future))

    def fetch_all(self, futures: Sequence["distributed.Future[Outcome[R]]"]) -> list[R]:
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
        """Send an object to the cluster, and return the future of its copy there. None needs no copy.

        If the same object was the last to be sent, its future is reused.
        """
        if shared is None:
            return None
        if self._last_sent is None or self._last_sent.shared is not shared:
            self._last_sent = _Sent(shared, self._send(pickle.loads, pickle.dumps(shared), pure=False))
        return self._last_sent.future

    def _fetch(self, future: "distributed.Future[Outcome[R]]") -> R:
        """Wait for a task, issue its warnings here, and return its value."""
        from distributed import KilledWorker

        try:
            outcome = self._wait_while_workers_remain(future)
        except (CancelledError, KilledWorker) as error:
            raise InputError(
                f"the Dask cluster failed ({error}): check its logs and memory, and run again"
            ) from None
        return outcome.delivered()

    def _wait_while_workers_remain(self, future: "distributed.Future[R]") -> R:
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
    """A unique name for a Dask task, which starts with the function's name.

    A `partial` here wraps a helper whose first argument is the function that does the work, so that function
    gives the name.
    """
    named = function.args[0] if isinstance(function, partial) else function
    return f"{named.__name__.strip('_')}-{uuid.uuid4().hex}"


def _without_value(outcome: Outcome[R]) -> Outcome[None]:
    return Outcome(None, outcome.warned)


def _gathered(*outcomes: Outcome[R]) -> Outcome[list[R]]:
    """One outcome with the values and the warnings of several."""
    warned = [warning for outcome in outcomes for warning in outcome.warned]
    return Outcome([outcome.value for outcome in outcomes], warned)


def _run_on_worker(work: bytes, shared: object) -> Outcome:
    """Run `function(shared, task)` on a Dask worker, and return its value with the package's warnings.

    `work` is the pickled pair of the function and the task. As bytes, they are neither unpacked by the
    scheduler nor searched for the keys of other tasks.
    """
    reuse_freed_memory()
    function, task = pickle.loads(work)
    with single_threaded_blas(), collecting() as warned:
        return Outcome(run_serially(function, shared, task), warned)


@contextmanager
def connected(scheduler: str) -> Iterator[Cluster]:
    """The cluster of the Dask scheduler at this address, once it has a worker."""
    with _client_of(scheduler) as client:
        try:
            client.wait_for_workers(1, timeout=WORKER_SECONDS)
        except TimeoutError:
            raise InputError(f"the Dask scheduler at {scheduler} has no workers: start some") from None
        yield Cluster(client)


def _client_of(scheduler: str) -> "distributed.Client":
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
