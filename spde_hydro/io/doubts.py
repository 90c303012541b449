"""What was odd in the values, gathered from all batches and files so that each kind is said once."""

from collections.abc import Iterable, Sequence
from typing import NamedTuple

from spde_hydro.errors import listed, warn


class Doubt(NamedTuple):
    """A warning about the data that is held back, so that those of one kind can be given together.

    `message` is a template that may have the fields `{files}`, `{names}` and `{count}`. They are filled from
    `file`, from `names` (of which at most `most_names` are shown) and from `cases`.
    """

    message: str
    file: str = ""
    names: Sequence[object] = ()
    cases: int = 0
    most_names: int = 8


def warn_of(doubts: Iterable[Doubt]) -> None:
    """Give one warning for each message, with the files, names and cases of all the doubts that have it."""
    by_message: dict[str, list[Doubt]] = {}
    for doubt in doubts:
        by_message.setdefault(doubt.message, []).append(doubt)
    for message, alike in by_message.items():
        files = dict.fromkeys(doubt.file for doubt in alike)
        names = dict.fromkeys(name for doubt in alike for name in doubt.names)
        count = sum(doubt.cases for doubt in alike)
        warn(message.format(files=listed(files, 3), names=listed(names, alike[0].most_names), count=count))
