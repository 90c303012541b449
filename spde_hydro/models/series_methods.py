"""The methods for hydrographs by name, and the choice between them."""

from typing import NamedTuple

from spde_hydro.catchments.catchments import Catchments
from spde_hydro.catchments.hydrographs import Hydrographs
from spde_hydro.errors import InputError, check_choice
from spde_hydro.models.daily.model import DailyFlows
from spde_hydro.models.series.base import SeriesModel
from spde_hydro.models.spacetime.model import SpaceTimeKriging

SERIES_METHODS = ("auto", "spde", "spacetime")
_LEAST_GAUGES = 10
_SHORTEST_STEP_HOURS = 24
"""`spde` knows no travel times, which matter at shorter steps, and few gauges cannot tell its parameters."""


class Choice(NamedTuple):
    """A model for hydrographs, and the reason for it."""

    model: SeriesModel
    reason: str
    """Why `auto` chose it; empty if it was asked for."""


def choose_series_model(
    method: str, hydrographs: Hydrographs, targets: Catchments | None, seed: int
) -> Choice:
    """The model for hydrographs that `method` names, or for `auto` the one that suits the data.

    `auto` takes `DailyFlows` if there are covariates or the targets are a network. Otherwise it takes
    `SpaceTimeKriging` for steps under a day or for few gauges, and `DailyFlows` for the rest.
    """
    check_choice("the method", method, SERIES_METHODS)
    spacetime = SpaceTimeKriging(seed=seed)
    if method == "spacetime":
        if hydrographs.covariates:
            raise InputError("the method spacetime takes no covariates: leave them out, or use --method spde")
        return Choice(spacetime, reason="")
    if method == "spde":
        return Choice(DailyFlows(), reason="")

    count = len(hydrographs.recorded)
    if hydrographs.covariates:
        return Choice(DailyFlows(), "it takes covariates")
    if targets is not None and targets.network is not None:
        return Choice(DailyFlows(), "the targets are a network")
    if hydrographs.step_hours < _SHORTEST_STEP_HOURS:
        return Choice(spacetime, f"the step of {hydrographs.step_hours:g} h is shorter than a day")
    if count < _LEAST_GAUGES:
        return Choice(spacetime, f"{count} gauges are fewer than {_LEAST_GAUGES}")
    return Choice(DailyFlows(), f"there are {count} gauges, and the step is a day or longer")
