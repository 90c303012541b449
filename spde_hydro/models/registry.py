"""The methods by name."""

from importlib import import_module
from typing import TYPE_CHECKING

from spde_hydro.errors import check_choice

if TYPE_CHECKING:
    from spde_hydro.models.base import Model

METHODS = {
    "adaptive": "spde.adaptive:Adaptive",
    "areal": "spde.published:Areal",
    "centroid": "spde.published:Centroid",
    "topkriging": "topkriging.model:TopKriging",
    "topreml": "topreml.model:TopREML",
    "hydrostochastic": "hydrostochastic.model:HydroStochastic",
    "ordinary": "baselines.centroids:OrdinaryKriging",
    "universal": "baselines.centroids:UniversalKriging",
    "regression": "baselines.centroids:Regression",
    "mean": "baselines.centroids:RegionalMean",
    "donor": "baselines.donor:Donor",
}


def model_class(name: str) -> "type[Model]":
    """The model that `--method name` stands for."""
    check_choice("the method", name, METHODS)
    module, attribute = METHODS[name].split(":")
    return getattr(import_module(f"spde_hydro.models.{module}"), attribute)
