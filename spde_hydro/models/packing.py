"""A fit's state as named arrays, and back.

A state is a dataclass or a named tuple. A field that is a state itself becomes a folder, and a tuple of
states a folder with a numbered one for each. Any other field becomes an array.
"""

import dataclasses
from typing import Any, TypeVar, get_args, get_type_hints

State = TypeVar("State")
Members = dict[str, Any]
"""Arrays and tables by their names in the zip."""


def pack_state(state: object, folder: str) -> Members:
    """Flatten a dataclass or named tuple into its arrays, by their paths below `folder` in the zip.

    A field that is such an object itself becomes a subfolder, and a tuple of them becomes numbered
    subfolders.
    """
    members: Members = {}
    for name in _field_names(state):
        value = getattr(state, name)
        if _is_state(value):
            members |= pack_state(value, f"{folder}{name}/")
        elif isinstance(value, tuple) and any(map(_is_state, value)):
            for k, part in enumerate(value):
                members |= pack_state(part, f"{folder}{name}/{k}/")
        else:
            members[f"{folder}{name}.npy"] = value
    return members


def unpack_state(schema: type[State], members: Members, folder: str) -> State:
    """Rebuild a dataclass or named tuple of the class `schema` from the arrays below `folder` in the zip.

    A subfolder is a field that is such an object itself, and numbered subfolders are a tuple of them.
    """
    fields: dict[str, object] = {}
    subfolders: dict[str, set[str]] = {}
    for path, values in members.items():
        if not path.startswith(folder):
            continue
        name, *below = path.removeprefix(folder).split("/")
        if below:
            subfolders.setdefault(name, set()).add(below[0])
        else:
            fields[name.removesuffix(".npy")] = values if values.ndim else values.item()
    for name, entries in subfolders.items():
        kind = get_type_hints(schema)[name]
        if all(entry.isdecimal() for entry in entries):
            numbered = (f"{folder}{name}/{k}/" for k in range(len(entries)))
            fields[name] = tuple(unpack_state(get_args(kind)[0], members, part) for part in numbered)
        else:
            fields[name] = unpack_state(kind, members, f"{folder}{name}/")
    return schema(**fields)


def _field_names(state: Any) -> list[str]:
    if dataclasses.is_dataclass(state):
        return [field.name for field in dataclasses.fields(state)]
    return list(state._fields)


def _is_state(value: object) -> bool:
    return dataclasses.is_dataclass(value) or hasattr(value, "_asdict")
