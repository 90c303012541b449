"""Numbers and objects as people read them."""

import dataclasses
from math import floor, isfinite, log10
from typing import SupportsFloat

_MOST_DECIMALS = 10
_LONGEST_SHOWN = 8
"""A repr gives only the length of a longer list."""


def number(value: SupportsFloat, digits: int = 3) -> str:
    """Write a number to a few significant digits, without an exponent. A whole part keeps all its digits."""
    if not isfinite(value):
        return "–"
    decimals = 0
    if value != 0:
        rounded = float(f"{value:.{digits}g}")
        exponent = floor(log10(abs(rounded)))
        decimals = min(max(0, digits - 1 - exponent), _MOST_DECIMALS)
    return f"{value:,.{decimals}f}"


def counted(count: int, noun: str) -> str:
    """A count with its noun, as in "1 gauge" or "1,200 gauges"."""
    ending = "" if count == 1 else "s"
    return f"{count:,} {noun}{ending}"


class Text(str):
    """Text that is shown as it is at the prompt, not in quotes."""

    def __repr__(self) -> str:
        return str(self)


class Brief:
    """A base for dataclasses that gives them, and their subclasses, a short repr.

    The repr is the constructor call, without the arguments that have their default values. Arrays and long
    lists are shown by their size alone.
    """

    def __init_subclass__(cls, **options: object) -> None:
        super().__init_subclass__(**options)
        # `dataclass` writes a repr only for a class that has none of its own, so each gets the inherited one.
        cls.__repr__ = cls.__repr__  # type: ignore[method-assign]

    def __repr__(self) -> str:
        if not dataclasses.is_dataclass(self):
            return f"{type(self).__name__}()"
        arguments = []
        for field in dataclasses.fields(self):
            if not field.repr:
                continue
            text = _short_repr(getattr(self, field.name))
            if text != repr(field.default):
                arguments.append(f"{field.name}={text}")
        return f"{type(self).__name__}({', '.join(arguments)})"


def _short_repr(value: object) -> str:
    """A value's repr, or only its size if it is an array or a long list."""
    shape = getattr(value, "shape", None)
    if isinstance(shape, tuple) and len(shape) > 0:
        sizes = " × ".join(f"{size:,}" for size in shape)
        return f"<{sizes} values>"
    if isinstance(value, list | tuple) and len(value) > _LONGEST_SHOWN:
        return f"<{len(value):,} values>"
    return repr(value)
