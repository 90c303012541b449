"""Runoff maps with honest uncertainty. Names load on first use, so the engine needs no GIS stack."""

import lazy_loader as _lazy_loader

from spde_hydro.caches import ensure_cache as _ensure_cache

__version__ = "0.3.0"

_ensure_cache()
__getattr__, __dir__, __all__ = _lazy_loader.attach_stub(__name__, __file__)
