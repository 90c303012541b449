"""The check that each setting of a method has a value of its own type."""

import dataclasses
import types
from collections.abc import Mapping
from numbers import Integral, Real
from typing import Any, Union, get_args, get_origin, get_type_hints

import numpy as np

from spde_hydro.errors import InputError

_NAMES = {bool: "true or false", int: "a whole number", float: "a number", str: "text", type(None): "none"}


def check_types(settings: Any) -> None:
    """Of a dataclass's fields, by their annotations."""
    hints = get_type_hints(type(settings))
    for field in dataclasses.fields(settings):
        if not fits(value := getattr(settings, field.name), hints[field.name]):
            raise InputError(
                f"the setting {field.name} must be {_described(hints[field.name])}, not {value!r}"
            )


def fits(value: Any, hint: Any) -> bool:
    origin, parts, is_switch = get_origin(hint), get_args(hint), isinstance(value, bool | np.bool_)
    if origin in (Union, types.UnionType):
        return any(fits(value, own) for own in parts)
    if origin is Mapping:
        return isinstance(value, Mapping) and all(fits(pair, tuple[parts]) for pair in value.items())  # type: ignore[valid-type]
    if origin is tuple:
        if not isinstance(value, tuple | list):
            return False
        parts = parts[:1] * len(value) if parts[-1] is ... else parts
        return len(value) == len(parts) and all(map(fits, value, parts))
    if hint is bool:
        return is_switch or (isinstance(value, Integral) and value in (0, 1))
    if hint in (int, float):
        return (
            isinstance(value, Real) and not is_switch and value == value and (hint is float or value % 1 == 0)
        )
    return hint not in _NAMES or isinstance(value, hint)


def _described(hint: Any) -> str:
    if (origin := get_origin(hint)) in (Union, types.UnionType):
        return " or ".join(_described(own) for own in get_args(hint) if get_origin(own) is not tuple)
    return "numbers by name" if origin is Mapping else _NAMES.get(hint, "a list")
