"""Tasks, the pool of local threads, and which executor is in use."""

from collections import deque
from collections.abc import Callable, Iterable, Iterator, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass
from typing import Any, Generic, NamedTuple, Protocol, TypeVar

from spde_hydro.errors import collecting, issue
from spde_hydro.limits import usable_cores
from spde_hydro.parallel.blas import single_threaded_blas

S = TypeVar("S")
T = TypeVar("T")
R = TypeVar("R")

AHEAD = 3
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
    """Somewhere to run tasks."""

    def map(self, function: Callable[[S, T], R], shared: S, tasks: Tasks[T]) -> Iterator[R]:
        """`function(shared, task)` for each task, in order."""


class Outcome(NamedTuple, Generic[R]):
    """What a task returned, and the package's warnings on the way to that."""

    value: R
    warned: list[Warning]

    def delivered(self) -> R:
        """Issue the warnings in this thread, and return the value."""
        for warning in self.warned:
            issue(warning)
        return self.value


@dataclass(frozen=True)
class Threads:
    """A local pool. The kernels and BLAS release the GIL, so threads share the arrays at no cost."""

    jobs: int

    def map(self, function: Callable[[S, T], R], shared: S, tasks: Tasks[T]) -> Iterator[R]:
        if self.jobs == 1 or len(tasks) < 2:
            return (function(shared, task) for task in tasks)
        return self.stream(function, shared, tasks)

    def stream(self, function: Callable[[S, T], R], shared: S, tasks: Iterable[T]) -> Iterator[R]:
        """Yield `function(shared, task)` for each task, in order, from a pool of threads.

        The tasks' warnings are issued in that order too, whichever thread finishes first. Only a few tasks
        are started before their results are asked for, which bounds the memory that results hold.
        """
        pending: deque[Future[Outcome[R]]] = deque()
        with single_threaded_blas(), ThreadPoolExecutor(self.jobs) as pool:
            for task in tasks:
                pending.append(pool.submit(_run_on_thread, function, shared, task))
                if len(pending) > AHEAD * self.jobs:
                    yield pending.popleft().result().delivered()
            while pending:
                yield pending.popleft().result().delivered()


def _run_on_thread(function: Callable[[S, T], R], shared: S, task: T) -> Outcome[R]:
    """Run one task, and return its value with its warnings, for the caller to issue in the tasks' order.

    If the task fails, there is nothing to return them with, so they are issued at once.
    """
    try:
        with collecting() as warned:
            return Outcome(run_serially(function, shared, task), warned)
    except Exception:
        for warning in warned:
            issue(warning)
        raise


_executor: ContextVar[Executor | None] = ContextVar("executor", default=None)


def run_serially(function: Callable[[S, T], R], shared: S, task: T) -> R:
    """Call `function(shared, task)`. Any tasks that it starts itself run one by one in this thread."""
    with using(Threads(1)):
        return function(shared, task)


@contextmanager
def using(executor: Executor) -> Iterator[None]:
    token = _executor.set(executor)
    try:
        yield
    finally:
        _executor.reset(token)


def current_executor() -> Executor:
    """The executor that `workers` chose, or else threads on all usable cores."""
    executor = _executor.get()
    return Threads(usable_cores()) if executor is None else executor
