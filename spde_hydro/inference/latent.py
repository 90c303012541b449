"""The engine under its earlier name: each module of `spde_hydro.engine` is also one of this.

The manual's reference has shown classes there, so programs may import them. The package itself never does.
"""

import pkgutil
import sys
from importlib import import_module

_engine = import_module("spde_hydro.engine")
for _module in pkgutil.walk_packages(_engine.__path__, "spde_hydro.engine."):
    _earlier_name = _module.name.replace("spde_hydro.engine", __name__)
    sys.modules[_earlier_name] = import_module(_module.name)
sys.modules[__name__] = _engine
