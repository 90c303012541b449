"""One site's hydrograph, as a weighted sum of its neighbours' at earlier and later times."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy.ndimage import minimum_filter1d

from spde_hydro.arrays import Floats, Ints
from spde_hydro.catchments.hydrographs import Hydrographs
from spde_hydro.models.series.bridge import Gaps, bridge
from spde_hydro.models.spacetime.regularise import FilterVariogram
from spde_hydro.models.spacetime.sites import SpaceTimeSites
from spde_hydro.models.spacetime.weights import bounded_weights

_OFFSETS_EACH_WAY = 7
_MOST_DONORS = 40
_UNUSED, _NOW, _WINDOW = 0, 1, 2


class Kriged(NamedTuple):
    """Specific discharge at each time, with the variance that a stationary process would have."""

    mean: Floats
    variance: Floats


@dataclass(frozen=True, eq=False)
class LaggedKriging:
    """Kriging with the mean of several variograms, which minimises the error expected over them."""

    hydrographs: Hydrographs
    variograms: tuple[FilterVariogram, ...]
    neighbours: int
    weight_limit: float

    def __call__(self, sites: SpaceTimeSites, site: int) -> Kriged:
        """From the gauges other than the site itself, of which one at least must have a value."""
        donors = self._donors(sites, site)
        offsets = self._offsets(sites, np.append(site, donors[: self.neighbours]))
        values = np.array([self._mended(sites, donor) for donor in donors])
        among, to_site = self._semivariances(sites, site, donors, offsets)
        padded = np.pad(values, ((0, 0), (offsets[-1], offsets[-1])), mode="edge")
        mean, variance = np.full((2, values.shape[1]), np.nan)
        for state, steps in self._patterns(values, offsets[-1]):
            used = np.flatnonzero((state[:, None] == _WINDOW) | ((state[:, None] == _NOW) & (offsets == 0)))
            if not len(used):
                continue
            weights, variance[steps] = bounded_weights(
                among[np.ix_(used, used)], to_site[used], self.weight_limit
            )
            rows, columns = np.divmod(used[weights != 0], len(offsets))
            shifts = offsets[columns] + offsets[-1]
            terms = zip(weights[weights != 0], rows, shifts, strict=True)
            mean[steps] = sum(weight * padded[row, steps + shift] for weight, row, shift in terms)
        self._span_outages(sites, site, mean, variance)
        return Kriged(np.maximum(mean, 0), variance)

    def _gamma(self, sites: SpaceTimeSites, first: Ints, second: Ints, lags: Ints) -> Floats:
        pairs, hours = sites.pairs(first, second), lags * self.hydrographs.step_hours
        return np.mean([variogram(pairs, hours) for variogram in self.variograms], axis=0)

    def _response_steps(self, sites: SpaceTimeSites, rows: Ints) -> float:
        hours = np.mean(
            [variogram.response_hours(sites.areas_km2[rows]).max() for variogram in self.variograms]
        )
        return float(hours / self.hydrographs.step_hours)

    def _donors(self, sites: SpaceTimeSites, site: int) -> Ints:
        """The most similar gauges first, and further ones for the times at which those have no value."""
        others = self.hydrographs.recorded[self.hydrographs.recorded != site]
        unlike = self._gamma(sites, others, np.full(len(others), site), np.zeros(1, np.int64))[:, 0]
        donors: list[int] = []
        count = np.zeros(len(self.hydrographs.times), np.int32)
        for gauge in others[np.argsort(unlike, kind="stable")]:
            wanted = self.neighbours if len(donors) < max(_MOST_DONORS, self.neighbours) else 1
            if (self.hydrographs.known[gauge] & (count < wanted)).any():
                donors.append(gauge)
                count += self.hydrographs.known[gauge]
        return np.array(donors)

    def _offsets(self, sites: SpaceTimeSites, rows: Ints) -> Ints:
        """Steps before and after, ever further apart, out to the longest response time."""
        reach = max(min(self._response_steps(sites, rows), len(self.hydrographs.times) / 4), 1)
        later = np.ceil(np.geomspace(reach / 24, reach, _OFFSETS_EACH_WAY)).astype(np.int64)
        return np.unique([*-later, 0, *later])

    def _mended(self, sites: SpaceTimeSites, gauge: int) -> Floats:
        """The record, with straight lines over gaps so short that the catchment cannot change in them."""
        values = self.hydrographs.specific[gauge].copy()
        known = self.hydrographs.known[gauge]
        gaps = Gaps.of(known)
        width = gaps.after - gaps.before
        short = gaps.steps[(width > 0) & (width <= self._response_steps(sites, np.array([gauge])) / 4)]
        values[short] = np.interp(short, np.flatnonzero(known), values[known])
        return values

    def _semivariances(
        self, sites: SpaceTimeSites, site: int, donors: Ints, offsets: Ints
    ) -> tuple[Floats, Floats]:
        """Among all (donor, offset), and from each to the site at offset 0."""
        count = len(donors)
        lags, column = np.unique(offsets[:, None] - offsets, return_inverse=True)
        rows = np.append(donors, site)
        gamma = self._gamma(sites, np.repeat(donors, count + 1), np.tile(rows, count), lags)
        gamma = gamma.reshape(count, count + 1, len(lags))
        among = gamma[:, :count, column].transpose(0, 2, 1, 3).reshape(count * len(offsets), -1)
        return among, gamma[:, count, np.searchsorted(lags, offsets)].ravel()

    def _patterns(self, values: Floats, reach: int) -> list[tuple[Ints, Ints]]:
        """Each way in which the donors can be used, with its time steps. One pattern is one system."""
        known = np.isfinite(values)
        whole = minimum_filter1d(known, 2 * reach + 1, axis=1, mode="nearest")
        states = np.where(whole, _WINDOW, _NOW).astype(np.int8)
        states[~known | (np.cumsum(known, axis=0) > self.neighbours)] = _UNUSED
        starts = np.flatnonzero(np.append(True, (states[:, 1:] != states[:, :-1]).any(axis=0)))
        patterns, labels = np.unique(states[:, starts].T, axis=0, return_inverse=True)
        labels = np.repeat(labels.ravel(), np.diff(starts, append=values.shape[1]))
        steps = np.split(np.argsort(labels, kind="stable"), np.cumsum(np.bincount(labels))[:-1])
        return list(zip(patterns, steps, strict=True))

    def _span_outages(self, sites: SpaceTimeSites, site: int, mean: Floats, variance: Floats) -> None:
        """Fill in place the times at which no gauge has a value."""
        gaps = Gaps.of(np.isfinite(mean))
        if len(gaps.steps):
            lags = np.unique(np.append(0, np.geomspace(1, len(mean), 60).round())).astype(np.int64)
            gamma = self._gamma(sites, np.array([site]), np.array([site]), lags)[0]
            mean[gaps.steps], extra = bridge(mean, gaps, lambda lag: np.interp(lag, lags, gamma))
            variance[gaps.steps] = extra + (variance[gaps.before] + variance[gaps.after]) / 2
