"""The shape of every method for hydrographs: an immutable model, whose `fit` returns a `SeriesFit`."""

from abc import ABC, abstractmethod
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import ClassVar, NamedTuple

import numpy as np
import pandas as pd

from spde_hydro.arrays import Floats, Ints
from spde_hydro.catchments.catchments import Catchments
from spde_hydro.catchments.covariates import Covariate
from spde_hydro.catchments.hydrographs import Hydrographs
from spde_hydro.catchments.matching import same_catchments
from spde_hydro.errors import InputError, check_kind, check_level, listed
from spde_hydro.io.catchments import TargetSource, read_targets
from spde_hydro.io.text.names import column_named
from spde_hydro.limits import check_limit
from spde_hydro.models.prediction import drained_areas
from spde_hydro.models.series.flows import Flows, Stretch
from spde_hydro.models.summary import Parameter
from spde_hydro.settings import check_types
from spde_hydro.text import Brief


@dataclass(frozen=True, kw_only=True)
class SeriesModel(Brief, ABC):
    """A method for hydrographs, and its settings."""

    name: ClassVar[str]

    def __post_init__(self) -> None:
        check_types(self)

    @abstractmethod
    def fit(self, hydrographs: Hydrographs) -> "SeriesFit":
        """Estimate the method's parameters from what `read_hydrographs` gives."""

    def fit_fold(self, hydrographs: Hydrographs) -> "SeriesFit":
        """Fit the method without the work and the warnings that predictions do not need."""
        return self.fit(hydrographs)

    def prepare(self, hydrographs: Hydrographs) -> None:
        """Do the work that depends on the polygons alone, before folds share it."""


def check_hydrographs(hydrographs: Hydrographs) -> None:
    """Refuse what no method can be fitted to."""
    check_kind(hydrographs, Hydrographs, "what read_hydrographs(catchments, discharge) gives")
    if len(hydrographs.recorded) < 2:
        raise InputError(
            f"kriging needs the records of two gauges or more, and there is only "
            f"{listed(hydrographs.ids[hydrographs.recorded]) or 'none'}: add gauges"
        )


class Trials(NamedTuple):
    """Some gauges, each predicted from the others at the fit's parameters, in m³/s."""

    rows: Ints
    flows: Flows


class SeriesFit(Brief, ABC):
    """A method for hydrographs, with the records that it predicts from."""

    model: SeriesModel
    hydrographs: Hydrographs

    def __repr__(self) -> str:
        return f"<Fit: {self.model!r} to {self.hydrographs!r}>"

    def predict(self, targets: TargetSource = None, *, level: float = 0.95) -> pd.DataFrame:
        """What a gauge would record at each target's outlet.

        Args:
            targets: A GeoDataFrame or a vector file; a network of units if they have `next_down`. By default,
                the gauges' own catchments. Those get their records, with an sd of 0, and their gaps filled.
            level: The probability of the interval from `lower` to `upper`.

        Returns:
            `time, id, mean, sd, lower, upper`, in m³/s.
        """
        shapes = read_targets(targets, self.hydrographs.catchments)
        times = self.hydrographs.times
        check_limit("series values", len(shapes) * len(times), "predict for fewer targets at a time")
        tables = [flows.series_table(ids, times) for ids, flows in self.stretches(shapes, level)]
        return pd.concat(tables, ignore_index=True)

    def duration(self, targets: TargetSource = None, *, level: float = 0.95) -> pd.DataFrame:
        """Each target's flow-duration curve over the period.

        Args:
            targets: The catchments to predict, in any form that `predict` takes.
            level: The probability of the interval from `lower` to `upper`.

        Returns:
            `id, exceeded, mean, lower, upper`: the flow in m³/s that is passed on `exceeded` % of the days.
        """
        shapes = read_targets(targets, self.hydrographs.catchments)
        tables = [flows.duration_table(ids) for ids, flows in self.stretches(shapes, level)]
        return pd.concat(tables, ignore_index=True)

    def stretches(
        self, targets: Catchments, level: float, covariates: Sequence[Covariate] = ()
    ) -> Iterator[Stretch]:
        """Yield the ids and predicted flows of a few consecutive targets at a time, to bound the memory.

        `level` is the probability of the intervals. Any `covariates` that are given replace the gauges'
        sources of covariates for these targets.
        """
        check_level(level)
        first = 0
        for flows in self._flows(targets, level, covariates):
            last = first + len(flows.sd)
            yield Stretch(targets.ids[first:last], flows)
            first = last

    @abstractmethod
    def _flows(self, targets: Catchments, level: float, covariates: Sequence[Covariate]) -> Iterator[Flows]:
        """Predict the flows in m³/s, for a few consecutive targets at a time."""

    @abstractmethod
    def trials(self, level: float) -> Trials:
        """Leave-one-out predictions of the gauges whose errors calibrated the intervals."""

    def parameter_rows(self) -> list[Parameter]:
        """The estimated parameters for a report's table. By default there are none."""
        return []


class TargetOutlets(NamedTuple):
    """For each target: the area that turns its depth into discharge, and the row of its gauge or -1."""

    areas_km2: Floats
    gauges: Ints

    @classmethod
    def of(cls, targets: Catchments, hydrographs: Hydrographs) -> "TargetOutlets":
        """Find each target's drained area, and the gauge that has the same catchment, if any.

        A target that is a gauge's catchment takes that gauge's area. Any other takes its column `area_km2` if
        that is given, or else its polygon's area. A unit of a network takes all the area upstream, and is
        never a gauge.
        """
        areas = drained_areas(targets) / 1e6
        if targets.network is not None:
            return cls(areas, np.full(len(targets), -1))
        column = column_named(targets.source, "area_km2")
        if column is not None:
            stated = pd.to_numeric(targets.source[column], errors="coerce").to_numpy(float, na_value=np.nan)
            areas = np.where(stated > 0, stated, areas)
        gauges = same_catchments(targets, hydrographs.catchments)
        return cls(np.where(gauges < 0, areas, hydrographs.areas_km2[gauges]), gauges)
