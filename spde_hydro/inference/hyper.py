"""What a model needs in order to estimate its hyperparameters.

A model gives a `LikelihoodFunction` and its `Hyperparameter`s, which make a `log_posterior`. The one search,
in `mode`, finds that function's peak by `climbing`. Then `exploration` places weighted points around it.
"""

from spde_hydro.inference.climbing import Evaluation, total_of
from spde_hydro.inference.exploration import INTEGRATIONS, HyperPosterior
from spde_hydro.inference.log_posterior import Derivatives, Hyperparameter, LikelihoodFunction, Values
from spde_hydro.inference.mode import HyperMode, find_mode, infer

__all__ = [
    "INTEGRATIONS",
    "Derivatives",
    "Evaluation",
    "HyperMode",
    "HyperPosterior",
    "Hyperparameter",
    "LikelihoodFunction",
    "Values",
    "find_mode",
    "infer",
    "total_of",
]
