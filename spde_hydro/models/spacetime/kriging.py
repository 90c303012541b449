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
_UNUSED, _SAME_STEP, _WHOLE_WINDOW = 0, 1, 2
"""The uses of a donor at a time step: not at all, at that step alone, or at all the offsets around it."""
_OUTAGE_LAGS = 60


class Kriged(NamedTuple):
    """Specific discharge at each time, with the variance that a stationary process would have."""

    mean: Floats
    variance: Floats


class _DonorPattern(NamedTuple):
    """The time `steps` at which the donor gauges are used in the same way, and share one kriging system.

    `uses` has one of `_UNUSED`, `_SAME_STEP` and `_WHOLE_WINDOW` for each donor.
    """

    uses: Ints
    steps: Ints

    def terms(self, offsets: Ints) -> Ints:
        """The indices of the pairs (donor, time offset) in use, as donor * len(offsets) + offset's index."""
        uses = self.uses[:, None]
        return np.flatnonzero((uses == _WHOLE_WINDOW) | ((uses == _SAME_STEP) & (offsets == 0)))


@dataclass(frozen=True, eq=False)
class LaggedKriging:
    """Kriging with the mean of several variograms, which minimises the error expected over them.

    A donor is a gauge that a site is kriged from. An offset is a lag in steps, before or after the predicted
    step, at which a donor's value is used. A term is one donor at one offset, and has one weight.
    """

    hydrographs: Hydrographs
    variograms: tuple[FilterVariogram, ...]
    neighbours: int
    weight_limit: float

    def at(self, sites: SpaceTimeSites, site: int) -> Kriged:
        """Krige a site's hydrograph from the gauges other than itself, of which one must have a value.

        Time steps at which the same terms are available form a pattern, and share one set of weights. Steps
        at which no donor has a value are then interpolated in time.
        """
        donors = self._donors(sites, site)
        offsets = self._offsets(sites, np.append(site, donors[: self.neighbours]))
        reach = offsets[-1]
        records = np.array([self._record_without_short_gaps(sites, donor) for donor in donors])
        padded = np.pad(records, ((0, 0), (reach, reach)), mode="edge")
        among_terms, to_site = self._term_semivariances(sites, site, donors, offsets)

        mean = np.full(records.shape[1], np.nan)
        variance = np.full(records.shape[1], np.nan)
        for pattern in self._patterns(records, reach):
            terms = pattern.terms(offsets)
            if len(terms) == 0:
                continue
            weights, error_variance = bounded_weights(
                among_terms[np.ix_(terms, terms)], to_site[terms], self.weight_limit
            )
            weighted_sum = np.zeros(len(pattern.steps))
            for term, weight in zip(terms[weights != 0].tolist(), weights[weights != 0], strict=True):
                donor, offset = divmod(term, len(offsets))
                weighted_sum += weight * padded[donor, pattern.steps + (reach + offsets[offset])]
            mean[pattern.steps] = weighted_sum
            variance[pattern.steps] = error_variance
        self._interpolate_outages(sites, site, mean, variance)
        return Kriged(np.maximum(mean, 0), variance)

    def _semivariances(self, sites: SpaceTimeSites, first: Ints, second: Ints, lags: Ints) -> Floats:
        """The variograms' mean for these pairs of sites, at `lags` in steps. The shape is (pairs, lags)."""
        pairs = sites.pairs(first, second)
        hours = lags * self.hydrographs.step_hours
        return np.mean([variogram(pairs, hours) for variogram in self.variograms], axis=0)

    def _response_steps(self, sites: SpaceTimeSites, rows: Ints) -> float:
        """The longest response time among these sites, in steps, on average over the variograms."""
        areas_km2 = sites.areas_km2[rows]
        hours = np.mean([variogram.response_hours(areas_km2).max() for variogram in self.variograms])
        return float(hours / self.hydrographs.step_hours)

    def _donors(self, sites: SpaceTimeSites, site: int) -> Ints:
        """Choose the rows of the gauges to krige a site from, in order of rising semivariance with it.

        A gauge is taken if it has a value at some step where fewer than `neighbours` of those taken so far
        do.
        """
        others = self.hydrographs.recorded[self.hydrographs.recorded != site]
        no_lag = np.zeros(1, np.int64)
        semivariances = self._semivariances(sites, others, np.full(len(others), site), no_lag)[:, 0]
        donors: list[int] = []
        donors_at_step = np.zeros(len(self.hydrographs.times), np.int32)
        for gauge in others[np.argsort(semivariances, kind="stable")]:
            # Once there are many donors, another is taken only if it covers a step that has no donor yet.
            wanted = self.neighbours if len(donors) < max(_MOST_DONORS, self.neighbours) else 1
            known = self.hydrographs.known[gauge]
            if (known & (donors_at_step < wanted)).any():
                donors.append(gauge)
                donors_at_step += known.astype(np.int32)
        return np.array(donors)

    def _offsets(self, sites: SpaceTimeSites, rows: Ints) -> Ints:
        """The ascending offsets in steps at which donors are used, which are symmetric about zero.

        They are spaced geometrically out to the longest response time of the sites in `rows`, but no further
        than a quarter of the period.
        """
        reach = max(min(self._response_steps(sites, rows), len(self.hydrographs.times) / 4), 1)
        later = np.ceil(np.geomspace(reach / 24, reach, _OFFSETS_EACH_WAY)).astype(np.int64)
        return np.unique([*-later, 0, *later])

    def _record_without_short_gaps(self, sites: SpaceTimeSites, gauge: int) -> Floats:
        """The gauge's record, with gaps of up to a quarter of its response time interpolated linearly."""
        record = self.hydrographs.specific[gauge].copy()
        known = self.hydrographs.known[gauge]
        gaps = Gaps.of(known)
        widths = gaps.after - gaps.before
        widest = self._response_steps(sites, np.array([gauge])) / 4
        short_gaps = gaps.steps[(widths > 0) & (widths <= widest)]
        record[short_gaps] = np.interp(short_gaps, np.flatnonzero(known), record[known])
        return record

    def _term_semivariances(
        self, sites: SpaceTimeSites, site: int, donors: Ints, offsets: Ints
    ) -> tuple[Floats, Floats]:
        """The semivariances among the terms (terms, terms), and from each term to the site at offset 0.

        A term is a donor at an offset. They are numbered donor by donor.
        """
        count = len(donors)
        lags, lag_of_offset_pair = np.unique(offsets[:, None] - offsets, return_inverse=True)
        first = np.repeat(donors, count + 1)
        second = np.tile(np.append(donors, site), count)
        by_lag = self._semivariances(sites, first, second, lags).reshape(count, count + 1, len(lags))
        # The axes go from (donor, donor, offset, offset) to (donor, offset, donor, offset).
        among_terms = by_lag[:, :count, lag_of_offset_pair].transpose(0, 2, 1, 3)
        to_site = by_lag[:, count, np.searchsorted(lags, offsets)]
        return among_terms.reshape(count * len(offsets), -1), to_site.ravel()

    def _patterns(self, records: Floats, reach: int) -> list[_DonorPattern]:
        """Group the time steps by how each donor is used at them. `records` has a row for each donor.

        At each step, only the first `neighbours` donors that have a value are used. A donor with a gap within
        `reach` steps is used at offset zero alone. Any other is used at all the offsets.
        """
        known = np.isfinite(records)
        has_whole_window = minimum_filter1d(known, 2 * reach + 1, axis=1, mode="nearest")
        uses = np.where(has_whole_window, _WHOLE_WINDOW, _SAME_STEP).astype(np.int8)
        uses[~known | (np.cumsum(known, axis=0) > self.neighbours)] = _UNUSED

        # The uses seldom change, so only the first step of each run is compared with the others.
        has_changed = (uses[:, 1:] != uses[:, :-1]).any(axis=0)
        run_starts = np.flatnonzero(np.append(True, has_changed))
        run_lengths = np.diff(run_starts, append=records.shape[1])
        distinct_uses, pattern_of_run = np.unique(uses[:, run_starts].T, axis=0, return_inverse=True)
        pattern_of_step = np.repeat(pattern_of_run.ravel(), run_lengths)
        steps_by_pattern = np.argsort(pattern_of_step, kind="stable")
        pattern_ends = np.cumsum(np.bincount(pattern_of_step))
        return list(map(_DonorPattern, distinct_uses, np.split(steps_by_pattern, pattern_ends[:-1])))

    def _interpolate_outages(self, sites: SpaceTimeSites, site: int, mean: Floats, variance: Floats) -> None:
        """Fill in place the times at which no gauge has a value, by kriging in time from either side."""
        gaps = Gaps.of(np.isfinite(mean))
        if len(gaps.steps) == 0:
            return
        lags = np.unique(np.append(0, np.geomspace(1, len(mean), _OUTAGE_LAGS).round())).astype(np.int64)
        semivariances = self._semivariances(sites, np.array([site]), np.array([site]), lags)[0]
        bridged = bridge(mean, gaps, lambda lag: np.interp(lag, lags, semivariances))
        mean[gaps.steps] = bridged.mean
        variance[gaps.steps] = bridged.variance + (variance[gaps.before] + variance[gaps.after]) / 2
