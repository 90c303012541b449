"""`cached_property` without Python 3.11's lock, which all instances share and so makes threads take turns."""

import functools
import sys
from typing import TYPE_CHECKING

if TYPE_CHECKING or sys.version_info >= (3, 12):
    from functools import cached_property
else:

    class cached_property(functools.cached_property):
        def __get__(self, instance: object, owner: type | None = None) -> object:
            if instance is None:
                return self
            return instance.__dict__.setdefault(self.attrname, self.func(instance))


def fill_caches(holder: object, *names: str) -> None:
    """Work out these cached properties now, so that the threads or workers that get the object share them."""
    for name in names:
        getattr(holder, name)


def is_cached(holder: object, name: str) -> bool:
    """Whether a cached property has been worked out."""
    return name in vars(holder)


__all__ = ["cached_property", "fill_caches", "is_cached"]
