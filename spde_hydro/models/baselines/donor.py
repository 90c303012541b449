"""The nearest gauge's record, scaled to what is known of the target's own."""

from dataclasses import dataclass
from typing import ClassVar

import numpy as np
from scipy.spatial.distance import cdist

from spde_hydro.arrays import Floats
from spde_hydro.catchments.catchments import Catchments
from spde_hydro.catchments.gauges import Gauges
from spde_hydro.models.base import Model
from spde_hydro.models.estimate import Ask, Estimate, joined
from spde_hydro.models.linear.fit import LinearFit
from spde_hydro.models.linear.kriging import with_empty_years
from spde_hydro.models.linear.panel import check_size
from spde_hydro.models.summary import Parameter

_CHUNK = 2_000


@dataclass(frozen=True)
class DonorState:
    spread: Floats
    """The error variance of a donor's value, the same after scaling, and the errors' persistence."""


@dataclass(frozen=True, kw_only=True)
class Donor(Model):
    """Each year's value at the nearest gauge that has one, by centroid.

    A gauge keeps its own values. Its gaps are filled from the nearest gauge that shares years with it,
    times the ratio of their means over those years. The sds come from doing the same to the other gauges.
    """

    name: ClassVar[str] = "donor"
    schema = DonorState

    def learn(self, gauges: Gauges, lean: bool = False) -> DonorState:
        check_size(len(gauges.recorded))
        values, points = gauges.values[gauges.recorded], gauges.catchments.centroids[gauges.recorded]
        distances = cdist(points, points) + np.diag(np.full(len(points), np.inf))
        errors = _borrow(values, distances, np.full(values.shape, np.nan))[0] - values
        count, errors = np.isfinite(errors).sum(axis=1), np.nan_to_num(errors)
        squares = (errors**2).sum(axis=1)
        unscaled = squares.sum() / count.sum() if count.any() else 2 * np.nanvar(values)
        most = (count - 1) @ squares
        persistence = np.clip((errors.sum(axis=1) ** 2 - squares).sum() / most, 0, 1) if most > 0 else 1.0
        filled, shared = _borrow(values, distances, values)
        # A ratio fitted to k years leaves them (k - 1) / k of the variance.
        usable = np.isfinite(filled + values) & (shared > 1)
        left = (filled - values)[usable] ** 2 * shared[usable] / (shared[usable] - 1)
        return DonorState(np.array([unscaled, left.mean() if len(left) else unscaled, persistence]))

    def restore(self, gauges: Gauges, state: DonorState) -> "DonorFit":
        return DonorFit(self, gauges, state)


@dataclass(frozen=True, eq=False)
class DonorFit(LinearFit):
    """A target with the area and centroid of a gauge is that gauge."""

    def _estimate(self, targets: Catchments, covariates: Floats, ask: Ask) -> Estimate:
        rows, gauged, parts = self.gauges.recorded, self.gauges.catchments, []
        for start in range(0, len(targets), _CHUNK):
            distances = cdist(targets.centroids[start : start + _CHUNK], gauged.centroids[rows])
            areas = targets.areas[start : start + _CHUNK, None]
            same = (distances < 1e-3 * np.sqrt(areas)) & np.isclose(areas, gauged.areas[rows], rtol=1e-3)
            own = np.where(same.any(axis=1)[:, None], self.gauges.values[rows[same.argmax(axis=1)]], np.nan)
            parts.append(self._fill(distances, own, ask))
        return joined(parts)

    def _fill(self, distances: Floats, own: Floats, ask: Ask) -> Estimate:
        unscaled, scaled, persistence = self.state.spread
        borrowed, shared = _borrow(self.gauges.values[self.gauges.recorded], distances, own)
        gap, filled = np.isnan(own), np.asarray(self.gauges.known.any(axis=0))
        # The error of a ratio is the same in every year that it fills.
        lasting = gap * np.where(shared > 0, scaled / np.maximum(shared, 1), persistence * unscaled)
        yearly = gap * np.where(shared > 0, scaled, (1 - persistence) * unscaled)
        total = np.sqrt(lasting[:, filled]).sum(axis=1) ** 2 + yearly[:, filled].sum(axis=1)
        return with_empty_years(
            np.where(gap, borrowed, own), lasting + yearly, total / filled.sum() ** 2, filled, ask.levels
        )

    def _parameters(self) -> list[Parameter]:
        unscaled, scaled, _ = self.state.spread
        return [
            Parameter("ungauged_sd", unscaled**0.5, self.gauges.unit, "error of the nearest gauge's value"),
            Parameter("scaled_sd", scaled**0.5, self.gauges.unit, "its error after scaling to a long record"),
        ]


def _borrow(values: Floats, distances: Floats, own: Floats) -> tuple[Floats, Floats]:
    """For each target and year: the scaled value of its donor or NaN, and the years behind the ratio."""
    known, mine = np.isfinite(values), np.isfinite(own).astype(float)
    theirs = mine @ np.nan_to_num(values).T
    scalable = (theirs > 0) & np.isfinite(distances)
    ratio = np.divide(np.nan_to_num(own) @ known.T, theirs, out=np.ones(theirs.shape), where=scalable)
    shared = (mine @ known.T) * scalable
    # Gauges that can be scaled come before all that cannot.
    rank = distances + ~scalable * 2 * (distances[np.isfinite(distances)].max(initial=0) + 1)
    borrowed, behind, targets = np.empty(own.shape), np.empty(own.shape), np.arange(len(own))
    for year in range(own.shape[1]):
        available = np.where(known[:, year], rank, np.inf)
        at = targets, available.argmin(axis=1)
        borrowed[:, year] = np.where(np.isfinite(available[at]), ratio[at] * values[at[1], year], np.nan)
        behind[:, year] = shared[at]
    return borrowed, behind
