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
    """A Dask cluster. `shared` is one node of the graph: sent once, and restored if a worker dies."""

    def __init__(self, client: "distributed.Client") -> None:
        self._client = client
        self._last_sent: _Sent | None = None

    def map(self, function: Callable[[S, T], R], shared: S, tasks: Tasks[T]) -> Iterator[R]:
        if len(tasks) < 2:
            yield from (run_serially(function, shared, task) for task in tasks)
            return
        # Few tasks are ahead of the consumer, which bounds the memory held by results.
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
        """The worker of each thread, with the workers taking turns; or [None] if all are gone."""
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
        """The future of an object's copy on the cluster. It is sent unless it was the last to be sent."""
        if shared is None:
            return None
        if self._last_sent is None or self._last_sent.shared is not shared:
            self._last_sent = _Sent(shared, self._send(pickle.loads, pickle.dumps(shared), pure=False))
        return self._last_sent.future

    def _fetch(self, future: "distributed.Future[Outcome[R]]") -> R:
        """Wait for a task, issue its warnings here, and return its value."""
        from distributed import KilledWorker

        try:
            outcome = self._wait_while_staffed(future)
        except (CancelledError, KilledWorker) as error:
            raise InputError(
                f"the Dask cluster failed ({error}): check its logs and memory, and run again"
            ) from None
        return outcome.delivered()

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


def _without_value(outcome: Outcome[R]) -> Outcome[None]:
    return Outcome(None, outcome.warned)


def _gathered(*outcomes: Outcome[R]) -> Outcome[list[R]]:
    """One outcome with the values and the warnings of several."""
    warned = [warning for outcome in outcomes for warning in outcome.warned]
    return Outcome([outcome.value for outcome in outcomes], warned)


def _run_on_worker(work: bytes, shared: object) -> Outcome:
    """Run a pickled function on its pickled task, and collect the package's warnings.

    The two come as bytes, which the scheduler neither unpacks nor searches for keys.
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
