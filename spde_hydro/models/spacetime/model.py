"""Hydrographs at ungauged sites, and in the gaps of gauged ones."""

from dataclasses import dataclass
from typing import ClassVar

import numpy as np

from spde_hydro.arrays import Ints
from spde_hydro.catchments.hydrographs import Hydrographs
from spde_hydro.errors import InputError, check_choice, listed, warn
from spde_hydro.models.series.base import SeriesModel, check_hydrographs
from spde_hydro.models.spacetime.fit import SpaceTimeFit
from spde_hydro.models.spacetime.kriging import Kriged, LaggedKriging
from spde_hydro.models.spacetime.lagged import default_lags, lagged_sums
from spde_hydro.models.spacetime.points import POINT_MODELS
from spde_hydro.models.spacetime.sites import SpaceTimeSites, gauge_sites
from spde_hydro.models.spacetime.wls import LaggedSample, fit_samples
from spde_hydro.parallel import run_tasks

_ALL_PAIRS_UP_TO = 15
_MOST_ANCHORS = 24
_PARTNER_RANKS = [0, 1, 2, 4, 8, 14]
"""Which of its neighbours an anchor is paired with, counted from the nearest."""


@dataclass(frozen=True, kw_only=True)
class SpaceTimeKriging(SeriesModel):
    """Kriging of specific discharge in space and time, with catchments as filters of point runoff.

    Args:
        point_models: The forms of point variogram to fit. Kriging uses their mean, since records seldom tell
            them apart.
        neighbours: How many gauges are used at each time.
        weight_limit: The limit on the sum of the kriging weights' absolute values. At 1, no weight is
            negative, and no peak is sharpened.
        starts: How many searches are run for each point model, each from a random start.
        seed: Seeds the searches' random starts.

    Example:
        `SpaceTimeKriging().fit(hydrographs).predict(targets)`
    """

    name: ClassVar[str] = "spacetime"

    point_models: tuple[str, ...] = ("exponential", "cressie-huang", "product-sum")
    neighbours: int = 8
    weight_limit: float = 2.0
    starts: int = 2
    seed: int = 0

    def __post_init__(self) -> None:
        super().__post_init__()
        if not self.point_models:
            check_choice("each of point_models", None, POINT_MODELS)
        for name in self.point_models:
            check_choice("each of point_models", name, POINT_MODELS)
        for name in ("neighbours", "weight_limit", "starts"):
            if not 1 <= getattr(self, name) < np.inf:
                raise InputError(f"{name} must be at least 1, not {getattr(self, name)}")

    def fit(self, hydrographs: Hydrographs) -> SpaceTimeFit:
        """Fit each point model's variogram to the hydrographs, and calibrate the sds.

        Both steps use only a sample of the gauges, the anchors. The variograms are fitted to pairs of an
        anchor and its neighbours. The sds are calibrated by kriging each anchor from the other gauges.
        """
        check_hydrographs(hydrographs)
        if hydrographs.covariates:
            names = listed(covariate.name for covariate in hydrographs.covariates)
            warn(f"method {self.name} takes no covariates, so {names} will not be used")
        sites = gauge_sites(hydrographs)
        anchors = _anchors(hydrographs, sites)
        sample = _sample_around(hydrographs, sites, anchors)
        fits = {
            name: fit_samples([sample], name, starts=self.starts, seed=self.seed, for_kriging=True)
            for name in self.point_models
        }
        variograms = tuple(fit.variogram for fit in fits.values())
        kriging = LaggedKriging(hydrographs, variograms, self.neighbours, self.weight_limit)
        trials = run_tasks(_krige, (kriging, sites), anchors.tolist(), "Calibrating the sds")
        return SpaceTimeFit.calibrated(self, kriging, fits, dict(zip(anchors.tolist(), trials, strict=True)))

    def prepare(self, hydrographs: Hydrographs) -> None:
        gauge_sites(hydrographs)


def _krige(shared: tuple[LaggedKriging, SpaceTimeSites], site: int) -> Kriged:
    """Krige one site's hydrograph from the other gauges, as a task for `run_tasks`."""
    kriging, sites = shared
    return kriging.at(sites, site)


def _anchors(hydrographs: Hydrographs, sites: SpaceTimeSites) -> Ints:
    """The rows of up to `_MOST_ANCHORS` recorded gauges, spread evenly over the ranks of their areas."""
    by_size = hydrographs.recorded[np.argsort(sites.areas_km2[hydrographs.recorded], kind="stable")]
    return by_size[np.unique(np.linspace(0, len(by_size) - 1, _MOST_ANCHORS).round().astype(int))]


def _sample_around(hydrographs: Hydrographs, sites: SpaceTimeSites, anchors: Ints) -> LaggedSample:
    """The space-time sample variogram of the `anchors`, which are a sample of the gauges' rows.

    Each anchor is paired with itself and with some of its neighbours. Each pair is taken in both orders, so
    that either gauge may be the later one.
    """
    pairs = set()
    for anchor in anchors:
        pairs.add((anchor, anchor))
        for partner in _partners(hydrographs, anchor):
            pairs.add((anchor, partner))
            pairs.add((partner, anchor))
    first, second = np.ascontiguousarray(np.transpose(sorted(pairs)))
    lags = default_lags(hydrographs)
    squares, counts = lagged_sums(hydrographs, first, second, lags)
    if not counts[first != second].any():
        raise InputError("no two neighbouring gauges have values at the same times: check the dates")
    semivariance = squares / np.maximum(2 * counts, 1)
    return LaggedSample(sites.pairs(first, second), lags * hydrographs.step_hours, semivariance, counts)


def _partners(hydrographs: Hydrographs, anchor: int) -> Ints:
    """The rows of the gauges that the gauge `anchor` is paired with in the sample variogram.

    If the recorded gauges are few, it is paired with all. Otherwise those that share time steps with it are
    ranked by distance, and the ranks in `_PARTNER_RANKS` are taken.
    """
    rows = hydrographs.recorded
    if len(rows) <= _ALL_PAIRS_UP_TO:
        return rows
    centroids = hydrographs.catchments.centroids
    distances = np.hypot(*(centroids[rows] - centroids[anchor]).T)
    nearest_first = rows[np.argsort(distances, kind="stable")]
    shares_times = hydrographs.known[np.ix_(nearest_first, hydrographs.known[anchor])].any(axis=1)
    candidates = nearest_first[shares_times]
    return candidates[[rank for rank in _PARTNER_RANKS if rank < len(candidates)]]
