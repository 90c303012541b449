"""Top-kriging conditioned on gauges."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from geopandas import GeoDataFrame
from scipy.spatial.distance import cdist

from spde_hydro.arrays import Bools, Floats
from spde_hydro.catchments.catchments import Catchments
from spde_hydro.catchments.gauges import Gauges
from spde_hydro.errors import check_choice, check_count
from spde_hydro.lazy import cached_property
from spde_hydro.limits import check_limit
from spde_hydro.models.linear.fit import KrigingFit
from spde_hydro.models.linear.kriging import ResidualKriging, TargetLinks
from spde_hydro.models.summary import Parameter
from spde_hydro.models.topkriging.regularise import PairSums, Regularised, pair_index
from spde_hydro.models.topkriging.sample import PairBins
from spde_hydro.models.topkriging.variograms import point_variogram

VARIANCES = ("sill", "nugget", "error_variance")
"""The parameters that scale with the square of the values."""
_UNITS_AND_MEANINGS = {
    "sill": ("({})²", "Scale of the point variogram"),
    "nugget": ("({})² km²", "Variance with no correlation in space, over 1 km²"),
    "error_variance": ("({})²", "Variance of each gauge's own error"),
    "range_km": ("km", "Correlation length of the point variogram"),
    "exponent": ("", "Its slope at long distances, on logarithmic axes"),
    "shape": ("", "What its slope gains at short distances"),
}


@dataclass(frozen=True)
class TopKrigingState:
    """The variogram's parameters by name, each year's scale, and the errors' persistence."""

    names: np.ndarray
    values: Floats
    fitted_scale: Floats
    """The years' scales when the variogram was fitted, before they were calibrated."""
    scale: Floats
    persistence: float = 1.0


def gauge_covariance(gauges: Gauges, variogram: Regularised) -> Floats:
    """The generalised covariance between the recorded gauges, with the estimated error of each."""
    rows = gauges.recorded
    of_all_pairs = variogram.of_pairs(PairSums.of(gauges.catchments))
    error_variance = variogram.values["error_variance"]
    return of_all_pairs[pair_index(rows[:, None], rows)] + error_variance * np.eye(len(rows))


@dataclass(frozen=True, eq=False)
class TopKrigingFit(KrigingFit):
    """The fit of `TopKriging`. Its variograms and variances are for a year of average spread."""

    model: Any
    """A `TopKriging`, whose module imports this one."""
    state: TopKrigingState

    def point_variogram(self, distance_km: Floats) -> Floats:
        """The fitted semivariance between two points at these distances, without the nugget."""
        metres = 1000 * np.asarray(distance_km, dtype=float)
        return self._variance_unit * point_variogram(self.model.variogram, self._variogram.values, metres)

    def semivariances(self, targets: GeoDataFrame | None = None) -> pd.DataFrame:
        """The regularised semivariances from the targets (rows) to the gauges, without the gauges' errors.

        By default the targets are the gauges too.
        """
        catchments = self.targets(targets)
        gauged = self.gauges.catchments
        variogram = self._variogram
        mean_variances = (variogram.within(catchments)[:, None] + variogram.within(gauged)) / 2
        semivariances = mean_variances - variogram.between(catchments, gauged)
        return pd.DataFrame(self._variance_unit * semivariances, catchments.ids, gauged.ids)

    def sample_variogram(self, *, cloud: bool = False) -> pd.DataFrame:
        """The sample variogram beside the fitted one: a row for each bin, or with `cloud` for each pair.

        The columns are `distance_km, smaller_km2, larger_km2, pairs, observed, modelled`.
        """
        scale = self.state.fitted_scale
        sample = PairBins.of(self.gauges.catchments, self.gauges.recorded, self._panel(), scale, cloud)
        unit = np.mean(scale**2)
        return sample.table.assign(
            observed=unit * sample.table["observed"], modelled=unit * sample.modelled(self._variogram)
        )

    def weights(self, targets: GeoDataFrame, year: int | None = None) -> pd.DataFrame:
        """The kriging weights of the gauges (columns) for each target (rows), in one `year`.

        By default that is the year with most gauges.
        """
        years = self.gauges.years
        gauge_counts = self.gauges.known.sum(axis=0)
        if year is None:
            year = years[np.argmax(gauge_counts)]
        check_choice("the year", year, years[gauge_counts > 0])
        catchments, links = self._drained_with_links(targets)
        group, weights = next(
            (group, weights) for group, weights in self.kriging.weights(links) if year in years[group.years]
        )
        return pd.DataFrame(weights, catchments.ids, self.gauges.ids[self.gauges.recorded[group.rows]])

    def draws(self, targets: GeoDataFrame, count: int = 100, *, seed: int = 0) -> Floats:
        """Conditional simulations of the field, (count, targets, years): the mean plus kriging errors."""
        check_count(count)
        check_limit("jointly drawn targets", len(targets), "draw for fewer")
        catchments, links = self._drained_with_links(targets)
        among_targets = self._variogram.between(catchments, catchments)
        annual = self.kriging.estimate(links, ()).annual

        # The errors are standard normal. The persistence correlates them between years, and each group of
        # years then gets the correlation that the kriging errors have between the targets.
        rng = np.random.default_rng(seed)
        year_count = len(self.gauges.years)
        lasting = rng.standard_normal((count, len(catchments), 1))
        yearly = rng.standard_normal((count, len(catchments), year_count))
        errors = self.state.persistence**0.5 * lasting + (1 - self.state.persistence) ** 0.5 * yearly
        for group in self.kriging.panel.groups:
            is_first_year = np.arange(year_count) == group.years[0]
            covariance = self.kriging.error_covariance(links, among_targets, is_first_year)
            errors[..., group.years] = _correlation_root(covariance) @ errors[..., group.years]
        return self.with_growth(annual.mean + annual.field_sd * errors, self.targets(targets), rng)

    def _drained_with_links(self, targets: GeoDataFrame) -> tuple[Catchments, TargetLinks]:
        """The whole catchments that drain to the targets, and their covariances with the gauges."""
        catchments = self.targets(targets)
        covariates = self.drained_covariates(catchments)
        if catchments.network is not None:
            catchments = catchments.drained()
        return catchments, self._links(catchments, covariates)

    @cached_property
    def _variogram(self) -> Regularised:
        values = dict(zip(self.state.names.tolist(), self.state.values.tolist(), strict=True))
        return Regularised(self.model.variogram, values, ghosh=self.model.regularisation == "ghosh")

    @cached_property
    def kriging(self) -> ResidualKriging:
        return ResidualKriging(
            self._panel(),
            self._covariance(),
            self.state.scale,
            self.state.persistence,
            neighbours=self.model.neighbours,
            cap=self.model.weight_cap,
        )

    def _covariance(self) -> Floats:
        return gauge_covariance(self.gauges, self._variogram)

    def _links(self, targets: Catchments, covariates: Floats) -> TargetLinks:
        """The targets' variances and covariances under the fitted variogram, and the gauges in reach."""
        return TargetLinks(
            cross=self._variogram.between(targets, self.gauges.catchments)[:, self.gauges.recorded],
            variances=self._variogram.within(targets),
            covariates=covariates,
            allowed=self._gauges_in_reach(targets.centroids),
            gauge_error=self._variogram.values["error_variance"],
        )

    def _gauges_in_reach(self, centroids: Floats) -> Bools | None:
        """Shape (centroids, gauges): which are within `max_distance_km`. It is None without that limit."""
        if self.model.max_distance_km is None:
            return None
        distances = cdist(centroids, self.gauges.catchments.centroids[self.gauges.recorded])
        return distances <= 1000 * self.model.max_distance_km

    def _parameters(self) -> list[Parameter]:
        rows = []
        for name, value in self._variogram.values.items():
            unit, meaning = _UNITS_AND_MEANINGS[name]
            if name in VARIANCES:
                value *= self._variance_unit
            rows.append(Parameter(name, value, unit.format(self.gauges.unit), meaning))
        return rows + self._slopes_and_persistence()


def _correlation_root(covariance: Floats) -> Floats:
    """A matrix R for which R Rᵀ is the correlation of this covariance. Negative eigenvalues count as zero."""
    eigenvalues, vectors = np.linalg.eigh(covariance)
    root = (vectors * np.sqrt(eigenvalues.clip(0))) @ vectors.T
    return root / np.linalg.norm(root, axis=1, keepdims=True).clip(1e-300)
