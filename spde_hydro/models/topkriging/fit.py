"""Top-kriging conditioned on gauges."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from geopandas import GeoDataFrame
from scipy.spatial.distance import cdist

from spde_hydro.arrays import Floats
from spde_hydro.catchments.catchments import Catchments
from spde_hydro.catchments.gauges import Gauges
from spde_hydro.errors import check_choice, check_count
from spde_hydro.lazy import cached_property
from spde_hydro.limits import check_limit
from spde_hydro.models.linear.fit import KrigingFit
from spde_hydro.models.linear.kriging import Links, ResidualKriging
from spde_hydro.models.summary import Parameter
from spde_hydro.models.topkriging.regularise import PairSums, Regularised, pair_index
from spde_hydro.models.topkriging.sample import PairBins
from spde_hydro.models.topkriging.variograms import point_variogram

_MEANINGS = {
    "sill": ("({})²", "Scale of the point variogram"),
    "nugget": ("({})² km²", "Variance with no correlation in space, over 1 km²"),
    "error_variance": ("({})²", "Variance of each gauge's own error"),
    "range_km": ("km", "Correlation length of the point variogram"),
    "exponent": ("", "Its slope at long distances, on logarithmic axes"),
    "shape": ("", "What its slope gains at short distances"),
}


@dataclass(frozen=True)
class TopKrigingState:
    """The variogram's parameters, the years' scales that it was fitted with, and `ResidualKriging`'s own."""

    names: np.ndarray
    values: Floats
    fitted_scale: Floats
    scale: Floats
    persistence: float = 1.0


def gauge_covariance(gauges: Gauges, variogram: Regularised) -> Floats:
    """Between the records of the recorded gauges."""
    rows = gauges.recorded
    covariances = variogram.of_pairs(PairSums.of(gauges.catchments))
    return covariances[pair_index(rows[:, None], rows)] + variogram.values["error_variance"] * np.eye(
        len(rows)
    )


@dataclass(frozen=True, eq=False)
class TopKrigingFit(KrigingFit):
    """Variograms and variances are for a year of average spread."""

    model: Any
    state: TopKrigingState

    def point_variogram(self, distance_km: Floats) -> Floats:
        """Without the nugget."""
        return self._variance_unit * point_variogram(
            self.model.variogram, self._variogram.values, 1000 * np.asarray(distance_km, dtype=float)
        )

    def semivariances(self, targets: GeoDataFrame | None = None) -> pd.DataFrame:
        """Regularised, from the targets (rows; default: the gauges) to the gauges, without their errors."""
        shapes, gauged, variogram = self.targets(targets), self.gauges.catchments, self._variogram
        found = (variogram.within(shapes)[:, None] + variogram.within(gauged)) / 2 - variogram.between(
            shapes, gauged
        )
        return pd.DataFrame(self._variance_unit * found, shapes.ids, gauged.ids)

    def sample_variogram(self, *, cloud: bool = False) -> pd.DataFrame:
        """`distance_km, smaller_km2, larger_km2, pairs, observed, modelled` for each bin, or each pair."""
        scale = self.state.fitted_scale
        sample = PairBins.of(self.gauges.catchments, self.gauges.recorded, self._panel(), scale, cloud)
        unit = np.mean(scale**2)
        return sample.table.assign(
            observed=unit * sample.table["observed"], modelled=unit * sample.modelled(self._variogram)
        )

    def weights(self, targets: GeoDataFrame, year: int | None = None) -> pd.DataFrame:
        """Of the gauges (columns) for each target (rows), in a `year` (default: the one with most gauges)."""
        years, known = self.gauges.years, self.gauges.known
        chosen = years[np.argmax(known.sum(axis=0))] if year is None else year
        check_choice("the year", chosen, years[known.any(axis=0)])
        shapes, links = self._linked(targets)
        group, weights = next(pair for pair in self.kriging.weights(links) if chosen in years[pair[0].years])
        return pd.DataFrame(weights, shapes.ids, self.gauges.ids[self.gauges.recorded[group.rows]])

    def draws(self, targets: GeoDataFrame, count: int = 100, *, seed: int = 0) -> Floats:
        """Conditional simulations of the field, (count, targets, years): the mean plus kriging errors."""
        check_count(count)
        check_limit("jointly drawn targets", len(targets), "draw for fewer")
        shapes, links = self._linked(targets)
        among = self._variogram.between(shapes, shapes)
        rng = np.random.default_rng(seed)
        years = len(self.gauges.years)
        annual = self.kriging.estimate(links, ()).annual
        lasting = rng.standard_normal((count, len(shapes), 1))
        fresh = rng.standard_normal((count, len(shapes), years))
        z = self.state.persistence**0.5 * lasting + (1 - self.state.persistence) ** 0.5 * fresh
        for group in self.kriging.panel.groups:
            covariance = self.kriging.error_covariance(links, among, np.arange(years) == group.years[0])
            values, vectors = np.linalg.eigh(covariance)
            root = vectors * np.sqrt(values.clip(0)) @ vectors.T
            z[..., group.years] = (
                root / np.linalg.norm(root, axis=1, keepdims=True).clip(1e-300) @ z[..., group.years]
            )
        return self.with_growth(annual.mean + annual.field_sd * z, self.targets(targets), rng)

    def _linked(self, targets: GeoDataFrame) -> tuple[Catchments, Links]:
        shapes = self.targets(targets)
        covariates = self.drained_covariates(shapes)
        if shapes.network is not None:
            shapes = shapes.drained()
        return shapes, self._links(shapes, covariates)

    @cached_property
    def _variogram(self) -> Regularised:
        values = dict(zip(self.state.names.tolist(), self.state.values.tolist(), strict=True))
        return Regularised(self.model.variogram, values, self.model.regularisation == "ghosh")

    @cached_property
    def kriging(self) -> ResidualKriging:
        known = self._panel(), self._covariance(), self.state.scale, self.state.persistence
        return ResidualKriging(*known, self.model.neighbours, self.model.weight_cap)

    def _covariance(self) -> Floats:
        return gauge_covariance(self.gauges, self._variogram)

    def _links(self, targets: Catchments, covariates: Floats) -> Links:
        cross = self._variogram.between(targets, self.gauges.catchments)[:, self.gauges.recorded]
        own, error = self._variogram.within(targets), self._variogram.values["error_variance"]
        return Links(cross, own, covariates, self._allowed(targets.centroids), error=error)

    def _allowed(self, centroids: Floats) -> np.ndarray | None:
        if self.model.max_distance_km is None:
            return None
        return (
            cdist(centroids, self.gauges.catchments.centroids[self.gauges.recorded])
            <= 1000 * self.model.max_distance_km
        )

    def _parameters(self) -> list[Parameter]:
        rows = []
        for name, value in self._variogram.values.items():
            unit, meaning = _MEANINGS[name]
            value *= self._variance_unit if "²" in unit else 1
            rows.append(Parameter(name, value, unit.format(self.gauges.unit), meaning))
        return rows + self._shared_parameters()
