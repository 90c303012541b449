"""The shape of every method: an immutable `Model`, whose `fit` returns a `Fit`.

A method implements the abstract members. Other folders call only those without an underscore, and of these
only the ones that the docs name are promised to users.
"""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any, ClassVar, Generic, NamedTuple, TypeVar

import numpy as np
import pandas as pd
from geopandas import GeoDataFrame

from spde_hydro.arrays import Bools, Floats
from spde_hydro.catchments.catchments import Catchments
from spde_hydro.catchments.covariates import Covariate, covariate_values, upstream_values
from spde_hydro.catchments.gauges import Gauges, row_means
from spde_hydro.errors import InputError, listed, warn
from spde_hydro.models.estimate import Ask, Estimate, Summary
from spde_hydro.models.prediction import Prediction, drained_areas
from spde_hydro.parallel import single_threaded_blas

F_co = TypeVar("F_co", bound="Fit", covariant=True)


class Parameter(NamedTuple):
    """An estimated quantity, in words that a report can show."""

    name: str
    value: float
    unit: str
    meaning: str
    lower: float = np.nan
    upper: float = np.nan
    note: str = ""


@dataclass(frozen=True, kw_only=True)
class Model(ABC, Generic[F_co]):
    """A method and its settings. Fields hold None, numbers, text or tuples of them, so they can be stored."""

    name: ClassVar[str]
    uses_covariates: ClassVar[bool] = False
    schema: ClassVar[Any]
    """The dataclass of arrays that `learn` gives. With the model and gauges, it is the fit."""

    def fit(self, gauges: Gauges) -> F_co:
        """Estimate the method's parameters from the gauges."""
        gauges = self.usable(gauges)
        with single_threaded_blas():
            return self.restore(gauges, self.learn(gauges))

    def usable(self, gauges: Gauges) -> Gauges:
        if len(gauges.recorded) < 2:
            raise InputError(f"at least 2 gauges with values are needed, not {len(gauges.recorded)}")
        if gauges.covariates and not self.uses_covariates:
            names = listed(covariate.name for covariate in gauges.covariates)
            warn(f"method {self.name} takes no covariates, so {names} will not be used")
            gauges = replace(gauges, covariates=())
        return gauges

    def prepare(self, gauges: Gauges) -> None:
        """Do the work that depends on the polygons alone (`Catchments.memo`), before folds share it."""

    @abstractmethod
    def learn(self, gauges: Gauges, lean: bool = False) -> Any:
        """Estimate the parameters; if `lean`, only what predictions need. Some gauges may have no values."""

    @abstractmethod
    def restore(self, gauges: Gauges, state: Any) -> F_co:
        """Condition on the gauges at the given parameters: for a new fit, a stored one, or a fold."""


@dataclass(frozen=True, eq=False)
class Fit(ABC):
    """A method conditioned on gauges."""

    model: Model
    gauges: Gauges
    state: Any

    def predict(self, targets: GeoDataFrame | None = None, *, level: float = 0.95) -> GeoDataFrame:
        """The mean over the period for each target (default: the gauges' catchments), in the targets' CRS."""
        return self.prediction(self.targets(targets), Ask([level], annual=False)).period_table()

    def predict_annual(self, targets: GeoDataFrame | None = None, *, level: float = 0.95) -> pd.DataFrame:
        """A row for each target and year."""
        return self.prediction(self.targets(targets), Ask([level])).annual_table()

    def parameters(self) -> pd.DataFrame:
        """`value, unit, meaning, lower, upper, note` by name; the 95% bounds may be missing."""
        return pd.DataFrame(self._parameters(), columns=list(Parameter._fields)).set_index("name")

    def gauge_table(self) -> pd.DataFrame:
        """`id, n_years, observed, effect, suspect` for each gauge."""
        gauges, (effect, suspect) = self.gauges, self._gauge_effects()
        record = {
            "id": gauges.ids,
            "n_years": gauges.known.sum(axis=1),
            "observed": row_means(gauges.observed),
        }
        return pd.DataFrame(record | {"effect": effect, "suspect": suspect})

    def estimate(self, targets: Catchments, covariates: Floats, ask: Ask) -> Estimate:
        """Every prediction comes from here. `covariates` are as `Gauges.covariates_of` gives them."""
        found = (self._estimate if targets.network is None else self._estimate_network)(
            targets, covariates, ask
        )
        if self.gauges.transfers is None or ask.natural:
            return found
        # No more can be taken than flows.
        imported = np.maximum(
            self.gauges.imported(targets, drained_areas(targets)), -found.annual.mean.clip(0)
        )

        def add(own: Summary, depth: Floats) -> Summary:
            moved = own.shifted(depth)
            return moved._replace(lower=np.maximum(moved.lower, np.minimum(own.lower, 0)))

        return found._replace(
            annual=add(found.annual, imported), period=add(found.period, imported.mean(axis=1))
        )

    def prediction(self, targets: Catchments, ask: Ask, covariates: Sequence[Covariate] = ()) -> Prediction:
        """`estimate`, with warnings. The covariates come from other sources if those are given."""
        values = covariate_values(covariates or self.gauges.covariates, targets, self.gauges.years)
        found, records = self.estimate(targets, values, ask), self.gauges.values
        lowest = np.minimum(found.annual.mean.min(axis=1), (found.local or found.period).mean)
        if np.nanmin(records) >= 0 and (negative := lowest < -1e-6 * np.nanmax(records)).any():
            warn(
                f"method {self.model.name} is linear here, and predicts negative values for "
                f"{listed(targets.ids[negative])}: the default method does not"
            )
        return Prediction(self.gauges, targets, found, ask.levels[0])

    def targets(self, frame: Any) -> Catchments:
        """In the gauges' working CRS; by default their own catchments."""
        return self.gauges.catchments.as_targets(frame)

    @abstractmethod
    def _estimate(self, targets: Catchments, covariates: Floats, ask: Ask) -> Estimate:
        """For separate polygons."""

    @abstractmethod
    def _parameters(self) -> list[Parameter]: ...

    def _estimate_units(self, units: Catchments, covariates: Floats, ask: Ask) -> Estimate:
        """For each unit of a network alone."""
        return self._estimate(replace(units, network=None), covariates, ask)

    def _estimate_network(self, units: Catchments, covariates: Floats, ask: Ask) -> Estimate:
        """The units' means summed downstream, with the spread of a prediction for each whole basin."""
        assert units.network is not None
        local = self._estimate_units(units, covariates, ask)
        direct = self._estimate(
            units.drained(), upstream_values(self.gauges.covariates, units, covariates), ask
        )
        return direct.centred_on(units.network.upstream_mean(local.annual.mean, units.areas), local.period)

    def _gauge_effects(self) -> tuple[Floats, Bools]:
        """Each gauge's lasting departure from the map, and whether it is suspect."""
        return np.zeros(len(self.gauges)), np.zeros(len(self.gauges), dtype=bool)

    def drained_covariates(self, targets: Catchments) -> Floats:
        """Of the area that each target's values are for: on a network, all that drains to it."""
        values = self.gauges.covariates_of(targets)
        return values if targets.network is None else upstream_values(self.gauges.covariates, targets, values)
