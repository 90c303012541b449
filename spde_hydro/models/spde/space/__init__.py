"""Where the model lives: regions, the mesh under them, and pairs of them."""

from spde_hydro.models.spde.space.domain import Cross, Domain
from spde_hydro.models.spde.space.regions import Regions
from spde_hydro.models.spde.space.supports import Spectrum, SupportPairs, Supports

__all__ = ["Cross", "Domain", "Regions", "Spectrum", "SupportPairs", "Supports"]
