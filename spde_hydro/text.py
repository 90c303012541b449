"""Numbers and objects as people read them."""

import dataclasses
from math import floor, isfinite, log10
from typing import Any


def number(value: Any, digits: int = 3) -> str:
    """To a few significant digits, without an exponent. Whole numbers keep all their digits."""
    if not isfinite(value):
        return "–"
    decimals = max(0, digits - 1 - floor(log10(abs(float(f"{value:.{digits}g}"))))) if value else 0
    return f"{value:,.{min(decimals, 10)}f}"


def counted(count: int, thing: str) -> str:
    return f"{count:,} {thing}{'' if count == 1 else 's'}"


class Text(str):
    """Shown as it is at the prompt, not in quotes."""

    def __repr__(self) -> str:
        return str(self)


class Brief:
    """A dataclass whose repr is short, and stays so in its subclasses.

    By default that is the call which made it, without the arguments that have their defaults.
    """

    def __init_subclass__(cls, **options: Any) -> None:
        super().__init_subclass__(**options)
        cls.__repr__ = cls.__repr__  # type: ignore[method-assign]  # `dataclass` leaves one that is there

    def __repr__(self) -> str:
        fields: Any = dataclasses.fields(self) if dataclasses.is_dataclass(self) else ()
        shown = ((own, _short(getattr(self, own.name))) for own in fields if own.repr)
        given = (f"{own.name}={text}" for own, text in shown if text != repr(own.default))
        return f"{type(self).__name__}({', '.join(given)})"


def _short(value: Any) -> str:
    if getattr(value, "shape", None) and isinstance(value.shape, tuple):
        return f"<{' × '.join(f'{size:,}' for size in value.shape)} values>"
    return f"<{len(value):,} values>" if isinstance(value, list | tuple) and len(value) > 8 else repr(value)
