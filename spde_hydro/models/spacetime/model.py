"""Hydrographs at ungauged sites, and in the gaps of gauged ones."""

from dataclasses import dataclass, replace

import numpy as np
import pandas as pd
from geopandas import GeoDataFrame

from spde_hydro.arrays import Floats, Ints
from spde_hydro.catchments.hydrographs import Hydrographs
from spde_hydro.catchments.matching import same_catchments
from spde_hydro.errors import InputError, check_choice, check_kind, listed
from spde_hydro.io.catchments import read_targets
from spde_hydro.io.text.names import column_named
from spde_hydro.limits import check_limit
from spde_hydro.models.spacetime.gaps import fill_gaps
from spde_hydro.models.spacetime.kriging import Kriged, Kriging
from spde_hydro.models.spacetime.lagged import default_lags, lagged_sums
from spde_hydro.models.spacetime.points import POINT_MODELS
from spde_hydro.models.spacetime.sites import Sites
from spde_hydro.models.spacetime.spread import Spread
from spde_hydro.models.spacetime.wls import Sample, VariogramFit, fit_samples
from spde_hydro.parallel import run_tasks
from spde_hydro.settings import check_types
from spde_hydro.text import Brief

_ALL_PAIRS_UP_TO = 15
_MOST_ANCHORS = 24
_PARTNER_RANKS = [0, 1, 2, 4, 8, 14]


@dataclass(frozen=True, kw_only=True)
class SpaceTimeKriging(Brief):
    """Kriging of specific discharge in space and time, with catchments as filters of point runoff.

    Args:
        point_models: Each is fitted, and kriging uses their mean: records seldom tell them apart.
        neighbours: How many gauges are used at each time.
        weight_limit: On the sum of the weights' absolute values. At 1, none is negative, and no peak is
            sharpened.
        starts: Searches for each point model.
        seed: Of the random numbers.

    Example:
        `SpaceTimeKriging().fit(hydrographs).predict(targets)`
    """

    point_models: tuple[str, ...] = ("exponential", "cressie-huang", "product-sum")
    neighbours: int = 8
    weight_limit: float = 2.0
    starts: int = 2
    seed: int = 0

    def __post_init__(self) -> None:
        check_types(self)
        for name in self.point_models or [None]:
            check_choice("each of point_models", name, POINT_MODELS)
        for name in ("neighbours", "weight_limit", "starts"):
            if not 1 <= getattr(self, name) < np.inf:
                raise InputError(f"{name} must be at least 1, not {getattr(self, name)}")

    def fit(self, hydrographs: Hydrographs) -> "SpaceTimeFit":
        """Fit the variograms to what `read_hydrographs` gives."""
        check_kind(hydrographs, Hydrographs, "what read_hydrographs(catchments, discharge) gives")
        if len(hydrographs.recorded) < 2:
            raise InputError(
                f"kriging needs the records of two gauges or more, and there is only "
                f"{listed(hydrographs.ids[hydrographs.recorded]) or 'none'}: add gauges"
            )
        sites = gauge_sites(hydrographs)
        anchors = _anchors(hydrographs, sites)
        first, second = _fitting_pairs(hydrographs, anchors)
        lags = default_lags(hydrographs)
        squares, counts = lagged_sums(hydrographs, first, second, lags)
        if not counts[first != second].any():
            raise InputError("no two neighbouring gauges have values at the same times: check the dates")
        semivariance = squares / np.maximum(2 * counts, 1)
        sample = Sample(sites.pairs(first, second), lags * hydrographs.step_hours, semivariance, counts)
        fits = {
            name: fit_samples([sample], name, starts=self.starts, seed=self.seed, for_kriging=True)
            for name in self.point_models
        }
        variograms = tuple(fit.variogram for fit in fits.values())
        kriging = Kriging(hydrographs, variograms, self.neighbours, self.weight_limit)
        trials = run_tasks(_krige, (kriging, sites), anchors.tolist(), "Calibrating the sds")
        return SpaceTimeFit(
            kriging, Spread.fit(list(zip(trials, hydrographs.specific[anchors], strict=True))), fits
        )


@dataclass(frozen=True, eq=False)
class SpaceTimeFit(Brief):
    """A fitted model with the records that it predicts from."""

    _kriging: Kriging
    _spread: Spread
    variograms: dict[str, VariogramFit]
    """For each point model."""

    def predict(self, targets: GeoDataFrame | None = None) -> pd.DataFrame:
        """`time, id, mean, sd` in m³/s, for what a gauge would record at each target's outlet.

        Without targets: the gauges' own records, with an sd of 0, and their gaps filled. A target that is a
        gauged catchment gets that too. A target's area is its `area_km2`, or else its polygon's.
        """
        gauges = self._kriging.hydrographs
        ids, sites, rows, areas = gauges.ids, gauge_sites(gauges), np.arange(len(gauges)), gauges.areas_km2
        if targets is not None:
            targets = read_targets(targets, gauges.catchments)
            check_limit(
                "series values", len(targets) * len(gauges.times), "predict for fewer targets at a time"
            )
            stated = targets.source.get(column_named(targets.source, "area_km2"), np.nan)
            if targets.network is not None:
                targets, stated = targets.drained(), np.nan
            same, stated = same_catchments(targets, gauges.catchments), pd.to_numeric(stated, errors="coerce")
            ids, sites = targets.ids, Sites.of(gauges.catchments.polygons, targets.polygons)
            rows = np.where(same < 0, len(gauges) + np.arange(len(targets)), same)
            areas = np.where(same < 0, np.where(stated > 0, stated, targets.areas / 1e6), areas[same])
        found = np.array(list(run_tasks(_hydrograph, (self, sites), rows.tolist(), "Kriging")))
        return gauges.table(ids, areas[:, None] * found[:, 0], areas[:, None] * np.sqrt(found[:, 1]))

    def from_others(self, hydrographs: Hydrographs, row: int) -> Floats:
        """The mean and sd in m³/s at one of the gauges, from the rest of these records."""
        kriged = replace(self._kriging, hydrographs=hydrographs)(gauge_sites(hydrographs), row)
        return hydrographs.areas_km2[row] * np.array([kriged.mean, np.sqrt(self._spread.variance(kriged))])


def _hydrograph(shared: tuple[SpaceTimeFit, Sites], site: int) -> tuple[Floats, Floats]:
    """The mean and variance of specific discharge."""
    fit, sites = shared
    gauges = fit._kriging.hydrographs
    if site in gauges.recorded and gauges.known[site].all():
        return gauges.specific[site], np.zeros(len(gauges.times))
    kriged = fit._kriging(sites, site)
    if site in gauges.recorded:
        return fill_gaps(gauges.specific[site], kriged.mean)
    return kriged.mean, fit._spread.variance(kriged)


def gauge_sites(hydrographs: Hydrographs) -> Sites:
    catchments = hydrographs.catchments
    return catchments.memo("space-time sites", lambda: Sites.of(catchments.polygons))


def _krige(shared: tuple[Kriging, Sites], site: int) -> Kriged:
    return shared[0](shared[1], site)


def _anchors(hydrographs: Hydrographs, sites: Sites) -> Ints:
    """The recorded gauges, or as many as a fit needs, evenly from the smallest to the largest."""
    by_size = hydrographs.recorded[np.argsort(sites.areas_km2[hydrographs.recorded], kind="stable")]
    return by_size[np.unique(np.linspace(0, len(by_size) - 1, _MOST_ANCHORS).round().astype(int))]


def _fitting_pairs(hydrographs: Hydrographs, anchors: Ints) -> Ints:
    """All pairs of a few gauges; else each anchor with itself and with neighbours, in both orders."""
    rows, centroids = hydrographs.recorded, hydrographs.catchments.centroids
    pairs = set()
    for anchor in anchors:
        partners = rows[np.argsort(np.hypot(*(centroids[rows] - centroids[anchor]).T), kind="stable")]
        if len(rows) > _ALL_PAIRS_UP_TO:
            partners = partners[
                np.any(hydrographs.known[np.ix_(partners, hydrographs.known[anchor])], axis=1)
            ]
            partners = partners[[rank for rank in _PARTNER_RANKS if rank < len(partners)]]
        pairs |= {pair for other in (anchor, *partners) for pair in ((anchor, other), (other, anchor))}
    return np.array(sorted(pairs)).T.copy()
