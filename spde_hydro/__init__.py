"""Runoff maps with honest uncertainty. Names load on first use, so the engine needs no GIS stack."""

from importlib import import_module
from typing import Any

__version__ = "0.1.0"

_EXPORTS = {
    "errors": ["ConvergenceWarning", "DataWarning", "InputError"],
    "io.gauges": ["read_gauges"],
    "io.store": ["load_fit", "save_fit"],
    "models.spde.adaptive": ["Adaptive"],
    "models.spde.published": ["Areal", "Centroid"],
    "models.topkriging.model": ["TopKriging"],
    "models.topkriging.floods": ["gumbel_quantiles", "krige_floods"],
    "models.topreml.model": ["TopREML"],
    "models.topreml.table": ["topreml_table"],
    "models.hydrostochastic.model": ["HydroStochastic"],
    "models.hydrostochastic.karst": ["karst_transfers"],
    "models.baselines.centroids": ["OrdinaryKriging", "RegionalMean", "Regression", "UniversalKriging"],
    "models.baselines.donor": ["Donor"],
    "io.series": ["read_hydrographs"],
    "models.spacetime.model": ["SpaceTimeKriging"],
    "models.spacetime.classes": ["fit_variogram", "sample_variograms"],
    "validation.series": ["validate_gaps", "validate_series"],
    "simulate.hydrographs": ["simulate_hydrographs"],
    "report.spacetime": ["plot_space_time"],
    "io.flow": ["delineate"],
    "report.variograms": ["plot_variogram"],
    "models.grid": ["predict_grid"],
    "validation.run": ["validate"],
    "simulate.rivers": ["simulate_rivers"],
    "report.figures": ["plot_map", "plot_records", "plot_validation"],
    "parallel": ["workers"],
    "mesh.mesh": ["Mesh"],
    "fields.matern": ["Matern"],
    "fields.priors": ["LogNormal", "Normal", "PCRange", "PCSigma"],
    "inference.latent.model": ["LatentModel"],
    "inference.latent.components": ["IID", "Field", "FixedEffects"],
    "inference.latent.likelihoods": ["Binomial", "Gamma", "Gaussian", "Likelihood", "Poisson", "StudentT"],
}
_MODULES = {name: module for module, names in _EXPORTS.items() for name in names}
__all__ = sorted(_MODULES)


def __getattr__(name: str) -> Any:
    if name not in _MODULES:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(import_module(f"{__name__}.{_MODULES[name]}"), name)


def __dir__() -> list[str]:
    return __all__
