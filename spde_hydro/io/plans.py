"""The plan by which each input is read, as users see it in `check` and in the report."""

from collections.abc import Hashable, Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from contextvars import ContextVar
from itertools import chain
from pathlib import Path
from typing import NamedTuple

from spde_hydro.errors import InputError, listed
from spde_hydro.io.text.names import name_key


class ReadingPlan(NamedTuple):
    """What each column of one file is used for."""

    file: str
    used: Mapping[str, Sequence[Hashable]]
    """The columns, by what they give."""
    ignored: Sequence[Hashable] = ()
    remarks: Sequence[str] = ()

    @classmethod
    def of(
        cls, file: str, columns: Iterable[Hashable], roles: Mapping[str, object], remarks: Sequence[str] = ()
    ) -> "ReadingPlan":
        """Make the plan from a file's `columns` and their `roles`. Columns without a role are ignored ones.

        `roles` maps a role, such as `id`, to a column, a list of columns, or None.
        """
        used: dict[str, list[Hashable]] = {}
        for role, given in roles.items():
            if isinstance(given, list | tuple):
                if given:
                    used[role] = list(given)
            elif given is not None:
                used[role] = [given]
        with_role = set(chain(*used.values()))
        ignored = [column for column in columns if column not in with_role]
        return cls(file, used, ignored, remarks)

    @property
    def columns(self) -> list[Hashable]:
        return [*chain(*self.used.values()), *self.ignored]

    @property
    def lines(self) -> tuple[str, ...]:
        roles = [f"{role}: {listed(columns)}" for role, columns in self.used.items()]
        ignored = [f"ignored: {listed(self.ignored, 60)}"] if self.ignored else []
        return (*roles, *ignored, *self.remarks)


def alike(plans: Iterable[ReadingPlan], by_name: bool = False) -> list[tuple[str, tuple[str, ...]]]:
    """Group the files whose plans read the same, as pairs of (the files' names, the plan's lines).

    The names are one text that lists the first few. With `by_name`, they are shown without their folders.
    """
    files: dict[tuple[str, ...], dict[str, None]] = {}
    for plan in plans:
        files.setdefault(plan.lines, {})[Path(plan.file).name if by_name else plan.file] = None
    return [(listed(names, 3), lines) for lines, names in files.items()]


_listeners: ContextVar[tuple[list[ReadingPlan], ...]] = ContextVar("listeners", default=())
_wanted: ContextVar[str | None] = ContextVar("wanted", default=None)


def report_plan(plan: ReadingPlan) -> None:
    """Add a file's reading plan to the list of every enclosing `gathering_plans` block."""
    for plans in _listeners.get():
        plans.append(plan)


@contextmanager
def gathering_plans() -> Iterator[list[ReadingPlan]]:
    """Yield a list that gets the plan of each input that is read within."""
    plans: list[ReadingPlan] = []
    token = _listeners.set((*_listeners.get(), plans))
    try:
        yield plans
    finally:
        _listeners.reset(token)


@contextmanager
def checking_id_is_used(name: str | None) -> Iterator[list[ReadingPlan]]:
    """Check, after the block, that some file read within it took its ids from the column `name`.

    `name` is the user's `--id`. It need fit only one of the files, so no single reader can refuse it, and in
    nested blocks only the outermost checks it. Yields the list of the files' reading plans, which grows.
    """
    is_outermost = _wanted.get() is None
    token = _wanted.set(name)
    try:
        with gathering_plans() as plans:
            yield plans
    finally:
        _wanted.reset(token)
    ids = {name_key(column) for plan in plans for column in plan.used.get("id", ())}
    if name and is_outermost and name_key(name) not in ids:
        columns = dict.fromkeys(column for plan in plans for column in plan.columns)
        raise InputError(f"no file has the column {name!r} of --id, only {listed(columns, 30)}")
