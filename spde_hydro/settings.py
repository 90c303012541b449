"""The check that each setting of a method has a value of its own type."""

import dataclasses
import types
from collections.abc import Mapping
from numbers import Integral, Real
from typing import TYPE_CHECKING, Union, get_args, get_origin, get_type_hints

import numpy as np

from spde_hydro.errors import InputError

if TYPE_CHECKING:
    from _typeshed import DataclassInstance

_NAMES: dict[object, str] = {
    bool: "true or false",
    int: "a whole number",
    float: "a number",
    str: "text",
    type(None): "none",
}
_UNIONS = (Union, types.UnionType)


def check_types(settings: "DataclassInstance") -> None:
    """Refuse a dataclass in which a field's value does not fit its annotation."""
    hints = get_type_hints(type(settings))
    for field in dataclasses.fields(settings):
        value = getattr(settings, field.name)
        hint = hints[field.name]
        if not _fits(value, hint):
            raise InputError(f"the setting {field.name} must be {_described(hint)}, not {value!r}")


def _fits(value: object, hint: object) -> bool:
    """Whether a value can serve as the annotated type. A type that is not known here accepts anything."""
    origin = get_origin(hint)
    if origin in _UNIONS:
        return any(_fits(value, option) for option in get_args(hint))
    if origin is Mapping:
        return isinstance(value, Mapping) and all(_fits_tuple(pair, get_args(hint)) for pair in value.items())
    if origin is tuple:
        return _fits_tuple(value, get_args(hint))
    if hint is bool:
        return isinstance(value, bool | np.bool_) or (isinstance(value, Integral) and value in (0, 1))
    if hint is float or hint is int:
        return _is_number(value, must_be_whole=hint is int)
    if hint is str:
        return isinstance(value, str)
    if hint is type(None):
        return value is None
    return True


def _fits_tuple(value: object, item_hints: tuple[object, ...]) -> bool:
    """Whether a value is a tuple or a list whose items fit the arguments of a `tuple` annotation."""
    if not isinstance(value, tuple | list):
        return False
    if item_hints[-1] is ...:
        return all(_fits(item, item_hints[0]) for item in value)
    return len(value) == len(item_hints) and all(map(_fits, value, item_hints))


def _is_number(value: object, must_be_whole: bool) -> bool:
    """Whether a value is a real number, which neither NaN nor a truth value is."""
    if not isinstance(value, Real) or isinstance(value, bool | np.bool_):
        return False
    is_nan = value != value
    if is_nan:
        return False
    return not must_be_whole or value % 1 == 0


def _described(hint: object) -> str:
    """Describe a type annotation in words, for an error message. A union's tuple options are left out."""
    origin = get_origin(hint)
    if origin in _UNIONS:
        options = [option for option in get_args(hint) if get_origin(option) is not tuple]
        return " or ".join(map(_described, options))
    if origin is Mapping:
        return "numbers by name"
    return _NAMES.get(hint, "a list")
