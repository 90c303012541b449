"""Two names of `climbing`, for the modules that import them from here."""

from spde_hydro.inference.climbing import Evaluation, total_of

__all__ = ["Evaluation", "total_of"]
