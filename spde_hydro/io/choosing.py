"""The narrowing of a choice among columns."""

from collections.abc import Callable, Sequence
from typing import TypeVar

Candidate = TypeVar("Candidate")


def filter_or_keep_all(
    candidates: Sequence[Candidate], test: Callable[[Candidate], object]
) -> list[Candidate]:
    """The candidates that pass the test, or all of them if none does."""
    passing = [candidate for candidate in candidates if test(candidate)]
    if passing:
        return passing
    return list(candidates)
