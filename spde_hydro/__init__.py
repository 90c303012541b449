"""Runoff maps with honest uncertainty. Names load on first use, so the engine needs no GIS stack."""

from importlib import import_module
from typing import Any

from spde_hydro.caches import ensure_cache as _ensure_cache

_ensure_cache()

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
    "fields.priors": ["GammaPrecision", "LogNormal", "Normal", "PCRange", "PCSigma", "Uniform"],
    "inference.latent.model": ["LatentModel"],
    "inference.latent.hurdle": ["Hurdle"],
    "inference.latent.store": ["load_posterior", "save_posterior"],
    "inference.latent.components.base": ["Component"],
    "inference.latent.components.plain": ["IID", "FixedEffects"],
    "inference.latent.components.field": ["Field"],
    "inference.latent.components.series": ["AR1", "RandomWalk"],
    "inference.latent.components.smooth": ["Smooth"],
    "inference.latent.components.areal": ["BYM2", "Besag"],
    "inference.latent.components.scaled": ["Shared", "VaryingSlope"],
    "inference.latent.likelihoods.base": ["Likelihood"],
    "inference.latent.likelihoods.continuous": ["Beta", "Gamma", "Gaussian", "LogGaussian", "StudentT"],
    "inference.latent.likelihoods.counts": ["Binomial", "NegativeBinomial", "Poisson"],
    "inference.latent.likelihoods.tweedie": ["Tweedie"],
    "inference.latent.likelihoods.extremes": ["GEV"],
    "inference.latent.likelihoods.composite": ["ByRows", "Censored"],
    "inference.latent.likelihoods.cox": ["CoxProcess"],
}
_MODULES = {name: module for module, names in _EXPORTS.items() for name in names}
__all__ = sorted(_MODULES)


def __getattr__(name: str) -> Any:
    if name not in _MODULES:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(import_module(f"{__name__}.{_MODULES[name]}"), name)


def __dir__() -> list[str]:
    return __all__
