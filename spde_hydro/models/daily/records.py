"""The gauges' own hydrographs, completed by their neighbours' shapes and by the annual map."""

from dataclasses import dataclass

import numpy as np

from spde_hydro.arrays import Floats
from spde_hydro.catchments.hydrographs import Hydrographs
from spde_hydro.models.base import Fit
from spde_hydro.models.daily.kriging import Survey
from spde_hydro.models.daily.shapes import ShapeState
from spde_hydro.models.estimate import Ask
from spde_hydro.models.series.gaps import Filled, fill_gaps

_LEAST_FACTOR = 0.2
"""The recorded days of a year may already hold all the water that the map gives it."""


@dataclass(frozen=True, eq=False)
class GapFiller:
    """Fills the gaps in the gauges' daily records.

    It uses each gauge's shape, √(flow / mean flow), as kriged from the other gauges (`survey.left_out`), and
    the yearly means that the `annual` fit predicts.
    """

    hydrographs: Hydrographs
    shapes: ShapeState
    survey: Survey
    annual: Fit
    mapped: Floats
    """The specific discharge (gauges, years) that the annual map gives each recorded gauge."""

    @classmethod
    def of(cls, hydrographs: Hydrographs, shapes: ShapeState, survey: Survey, annual: Fit) -> "GapFiller":
        """Make a filler, by predicting each gauge's yearly means from the `annual` fit."""
        gauges = annual.gauges
        assert gauges.m3s_per_km2 is not None
        estimate = annual.estimate(gauges.catchments, gauges.given_covariates, Ask((), annual=False))
        return cls(hydrographs, shapes, survey, annual, estimate.annual.mean * gauges.m3s_per_km2)

    def filled(self, gauge: int) -> Filled:
        """A gauge's record, with its gaps filled from its neighbours' days and scaled to the annual map."""
        kriged: Floats = np.zeros(len(self.hydrographs.times))
        if gauge in self.shapes.rows:
            kriged_shape = self.survey.left_out.mean[np.searchsorted(self.shapes.rows, gauge)]
            kriged = self.shapes.means[gauge] * np.maximum(kriged_shape, 0) ** 2
        mean, variance = fill_gaps(self.hydrographs, gauge, kriged)
        factors = self._factors_to_map(gauge, mean)
        return Filled(mean * factors, variance * factors**2)

    def _factors_to_map(self, gauge: int, filled: Floats) -> Floats:
        """A factor for each time step of the `filled` record, to make it agree with the annual map.

        Only years that are more than half missing are adjusted. Their filled steps share one factor, which
        makes the mean flow over those years equal to the map's, but is at least `_LEAST_FACTOR`. All other
        steps get 1.
        """
        factors = np.ones(len(filled))
        gauges = self.annual.gauges
        if not gauges.has_years or gauge not in gauges.recorded:
            return factors
        known = self.hydrographs.known[gauge]
        years = self.hydrographs.times.year.to_numpy()
        is_missing_year = np.array([known[years == year].mean() < 0.5 for year in gauges.years])
        in_those_years = np.isin(years, gauges.years[is_missing_year])
        is_scaled = in_those_years & ~known
        if filled[is_scaled].any():
            mapped_total = self.mapped[gauge, is_missing_year].mean() * in_those_years.sum()
            wanted_in_gaps = mapped_total - filled[in_those_years & known].sum()
            factors[is_scaled] = max(wanted_in_gaps / filled[is_scaled].sum(), _LEAST_FACTOR)
        return factors
