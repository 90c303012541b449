"""The shape of every method: an immutable `Model`, whose `fit` returns a `Fit`.

Names with an underscore are what a method implements, and what the rest of the package calls. They are
not part of the public interface.
"""

from abc import ABC, abstractmethod
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, ClassVar, NamedTuple

import numpy as np
import pandas as pd
from geopandas import GeoDataFrame

from spde_hydro.arrays import Bools, Floats, Ints
from spde_hydro.catchments.catchments import Catchments
from spde_hydro.catchments.covariates import Covariate, covariate_values, upstream_values
from spde_hydro.catchments.gauges import Gauges, row_means
from spde_hydro.errors import InputError, listed, warn
from spde_hydro.inference.marginals import Marginals
from spde_hydro.models.estimate import Estimate
from spde_hydro.models.prediction import Prediction, drained_areas
from spde_hydro.parallel import single_threaded_blas

State = Mapping[str, np.ndarray]
"""What a fit has estimated, as named arrays of numbers or text. With the model and gauges, it is the fit."""


class Parameter(NamedTuple):
    """An estimated quantity, in words that a report can show."""

    name: str
    value: float
    unit: str
    meaning: str
    lower: float = np.nan
    upper: float = np.nan


@dataclass(frozen=True, kw_only=True)
class Model(ABC):
    """A method and its settings. Fields hold None, numbers, text or tuples of them, so they can be stored."""

    name: ClassVar[str]
    uses_covariates: ClassVar[bool] = False

    def fit(self, gauges: Gauges) -> "Fit":
        """Estimate the method's parameters from the gauges."""
        gauges = self._usable(gauges)
        with single_threaded_blas():
            return self._restore(gauges, self._learn(gauges))

    def _usable(self, gauges: Gauges) -> Gauges:
        if len(gauges.recorded) < 2:
            raise InputError(f"at least 2 gauges with values are needed, not {len(gauges.recorded)}")
        if gauges.covariates and not self.uses_covariates:
            names = listed(covariate.name for covariate in gauges.covariates)
            warn(f"method {self.name} takes no covariates, so {names} will not be used")
            gauges = replace(gauges, covariates=())
        return gauges

    def _prepare(self, gauges: Gauges) -> None:  # noqa: B027 - optional
        """Do the work that depends on the polygons alone (`Catchments.memo`), before folds share it."""

    @abstractmethod
    def _learn(self, gauges: Gauges) -> State:
        """Estimate the parameters. Gauges without values must be passed over."""

    def _learn_for_fold(self, gauges: Gauges) -> State:
        """`_learn`, without what predictions do not need."""
        return self._learn(gauges)

    @abstractmethod
    def _restore(self, gauges: Gauges, state: State) -> "Fit":
        """Condition on the gauges at the given parameters: for a new fit, a stored one, or a fold."""


@dataclass(frozen=True, eq=False)
class Fit(ABC):
    """A method conditioned on gauges."""

    model: Model
    gauges: Gauges
    _state: State

    def predict(self, targets: GeoDataFrame | None = None) -> GeoDataFrame:
        """The mean over the period for each target (default: the gauges' catchments), in the targets' CRS."""
        return self._for_period()._predict(self._targets(targets)).period_table()

    def predict_annual(self, targets: GeoDataFrame | None = None) -> pd.DataFrame:
        """A row for each target and year."""
        return self._predict(self._targets(targets)).annual_table()

    def parameters(self) -> pd.DataFrame:
        """`value, unit, meaning, lower, upper` by name; the 95% bounds are missing where there are none."""
        return pd.DataFrame(self._parameters(), columns=list(Parameter._fields)).set_index("name")

    def gauge_table(self) -> pd.DataFrame:
        """`id, n_years, observed, effect, suspect` for each gauge."""
        effect, suspect = self._gauge_effects()
        return pd.DataFrame(
            {
                "id": self.gauges.ids,
                "n_years": self.gauges.known.sum(axis=1),
                "observed": row_means(self.gauges.observed),
                "effect": effect,
                "suspect": suspect,
            }
        )

    @abstractmethod
    def _estimate(self, targets: Catchments, covariates: Floats) -> Estimate:
        """True values for separate polygons, given their covariates (targets, years, covariates)."""

    @abstractmethod
    def _parameters(self) -> list[Parameter]: ...

    def _estimate_network(self, units: Catchments, covariates: Floats) -> Estimate:
        """The units' means summed downstream, with the spread of a prediction for each whole basin."""
        assert units.network is not None
        local = self._estimate(replace(units, network=None), covariates)
        direct = self._estimate(units.drained(), upstream_values(self.gauges.covariates, units, covariates))
        return direct.centred_on(units.network.upstream_mean(local.annual.mean, units.areas), local.period)

    def _for_period(self) -> "Fit":
        """The same fit, which may leave out the single years' spread."""
        return self

    def _quick_checks(self) -> pd.DataFrame | None:
        """Each record predicted from the other gauges, if the method has that in closed form."""
        return None

    def _estimate_records(self, rows: Ints) -> Estimate:
        """What the gauges `rows` would record, errors included. Validation scores this."""
        return self._estimate(self.gauges.catchments.take(rows), self.gauges.covariate_values[rows])

    def _gauge_effects(self) -> tuple[Floats, Bools]:
        """Each gauge's lasting departure from the map, and whether it is suspect."""
        return np.zeros(len(self.gauges)), np.zeros(len(self.gauges), dtype=bool)

    def _targets(self, frame: Any, id_column: str | None = None) -> Catchments:
        if frame is None:
            return self.gauges.catchments
        if not isinstance(frame, GeoDataFrame):
            raise InputError("targets must be a GeoDataFrame of polygons, as from geopandas.read_file")
        return Catchments.from_frame(frame, id_column=id_column, crs=self.gauges.catchments.crs)

    def _drained_covariates(self, targets: Catchments) -> Floats:
        """Of the area that each target's values are for: on a network, all that drains to it."""
        values = covariate_values(self.gauges.covariates, targets, self.gauges.years)
        return values if targets.network is None else upstream_values(self.gauges.covariates, targets, values)

    def _predict(self, targets: Catchments, covariates: Sequence[Covariate] | None = None) -> Prediction:
        """Predict, taking the covariates from other sources if they are given, and add known transfers."""
        sources = self.gauges.covariates if covariates is None else covariates
        values = covariate_values(sources, targets, self.gauges.years)
        estimate = (self._estimate if targets.network is None else self._estimate_network)(targets, values)
        self._warn_of_negatives(estimate, targets)
        return Prediction(self.gauges, targets, self._with_transfers(estimate, targets))

    def _predict_records(self, rows: Ints) -> Estimate:
        """`_estimate_records`, with known transfers."""
        return self._with_transfers(self._estimate_records(rows), self.gauges.catchments.take(rows))

    def _warn_of_negatives(self, estimate: Estimate, targets: Catchments) -> None:
        lowest, values = estimate.annual.mean.min(axis=1), self.gauges.values
        if estimate.local is not None:
            lowest = np.minimum(lowest, estimate.local.mean)
        if np.nanmin(values) >= 0 and (negative := lowest < -1e-6 * np.nanmax(values)).any():
            warn(
                f"method {self.model.name} is linear here, and predicts negative values for "
                f"{listed(targets.ids[negative])}: the default method does not"
            )

    def _with_transfers(self, estimate: Estimate, targets: Catchments) -> Estimate:
        if self.gauges.transfers is None:
            return estimate
        imported = self.gauges.imported(targets, drained_areas(targets))
        # No more can be taken than flows.
        imported = np.maximum(imported, -np.maximum(estimate.annual.mean, 0))

        def add(marginals: Marginals, depth: Floats) -> Marginals:
            moved = marginals.shifted(depth)
            return moved._replace(lower=np.maximum(moved.lower, np.minimum(marginals.lower, 0)))

        return replace(
            estimate,
            annual=add(estimate.annual, imported),
            period=add(estimate.period, imported.mean(axis=1)),
        )
