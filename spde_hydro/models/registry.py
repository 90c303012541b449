"""The methods by name."""

from collections.abc import Iterable, Sequence
from importlib import import_module
from typing import TYPE_CHECKING

from spde_hydro.errors import InputError, check_choice, check_kind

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


def model_classes(names: str) -> "list[type[Model]]":
    """The models of one name, of several with commas between them, or of `all`."""
    if names == "all":
        return [model_class(name) for name in METHODS]
    distinct = dict.fromkeys(name.strip().lower() for name in names.split(","))
    return [model_class(name) for name in distinct]


def models_of(given: "Model | str | Sequence[Model | str]") -> "list[Model]":
    """The models that a user means by a model, by names, or by a list of either."""
    from spde_hydro.models.base import Model  # `--help` lists the METHODS, and must not wait for this

    if isinstance(given, str) or not isinstance(given, Iterable):
        given = [given]
    models = []
    for method in given:
        if isinstance(method, str):
            models += [kind() for kind in model_classes(method)]
        else:
            check_kind(method, Model, "a model such as Adaptive(), or a method's name")
            models.append(method)
    if not models:
        raise InputError("there is no method to run: give a model such as Adaptive(), or a method's name")
    return models
