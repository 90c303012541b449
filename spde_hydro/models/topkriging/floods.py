"""Flood quantiles at ungauged sites, as in the application of Skøien, Merz and Blöschl (2006)."""

import numpy as np
import pandas as pd
from geopandas import GeoDataFrame

from spde_hydro.arrays import Floats
from spde_hydro.catchments.gauges import Gauges, check_gauges, row_means
from spde_hydro.errors import InputError, listed, warn
from spde_hydro.inference.marginals import Z95
from spde_hydro.models.estimate import Ask
from spde_hydro.models.prediction import drained_areas
from spde_hydro.models.topkriging.model import TopKriging

_SHORTEST = 5
"""The fewest years from which a gauge's flood is estimated."""
_REFERENCE_AREA = 1e8
"""100 km², in m²."""


def gumbel_quantiles(maxima: Gauges, return_period: float = 100) -> pd.DataFrame:
    """Each gauge's flood, from a Gumbel distribution fitted by moments.

    For n maxima with the sd s, it is their mean plus k s, where k is the frequency factor of the return
    period. Its sampling variance is s² (1 + 1.1396 k + 1.1 k²) / n.

    Args:
        maxima: Yearly maxima, from `read_gauges`.
        return_period: The flood's return period, in years.

    Returns:
        `id, n_years, quantile, sd, unit`, in the maxima's own unit, for gauges of five years or more.
    """
    if not return_period > 1:
        raise InputError(f"the return period must be over 1 year, not {return_period}")
    values = pd.DataFrame(maxima.observed / _unit_factors(maxima))
    n = values.count(axis=1)
    s = values.std(axis=1).where(n >= _SHORTEST)
    k = -np.sqrt(6) / np.pi * (np.log(-np.log1p(-1 / return_period)) + np.euler_gamma)
    columns = {
        "id": maxima.ids,
        "n_years": n,
        "quantile": values.mean(axis=1) + k * s,
        "sd": s * np.sqrt((1 + 1.1396 * k + 1.1 * k**2) / n),
        "unit": maxima.given_unit or maxima.unit,
    }
    return pd.DataFrame(columns)


def _unit_factors(maxima: Gauges) -> Floats:
    """The factors that converted each gauge's values from the unit they were given in; 1 if none did."""
    return np.ones((len(maxima), 1)) if maxima.given_factors is None else maxima.given_factors


def krige_floods(
    maxima: Gauges,
    targets: GeoDataFrame,
    *,
    return_period: float = 100,
    area_exponent: float = 0.33,
    model: TopKriging | None = None,
) -> GeoDataFrame:
    """Map the flood of a return period, as `id, median, mean, sd, lower, upper` in m³/s.

    Specific floods are normalised to 100 km², by (A / 100 km²)^0.33, and kriged in logarithms with their
    sampling variance. Skøien et al. (2006) give the exponent as -0.33, which would lower the floods of large
    catchments further. They divide the quantile's sd by the mean flood; simulation shows that the divisor
    must be the quantile.

    Args:
        maxima: Yearly maxima, from `read_gauges`.
        targets: Polygons, or a network of units.
        return_period: The flood's return period, in years.
        area_exponent: Specific floods are taken to fall as the area to the power of minus this.
        model: The Top-kriging settings; by default `TopKriging()`.
    """
    check_gauges(maxima)
    if maxima.m3s_per_km2 is None:
        raise InputError("the annual maxima must be discharges: give their unit")
    if model is None:
        model = TopKriging()
    fit = model.fit(_log_floods(maxima, return_period, area_exponent))

    catchments = fit.targets(targets)
    drained = catchments if catchments.network is None else catchments.drained()
    logs = fit.estimate(drained, fit.drained_covariates(catchments), Ask(())).period
    areas = drained_areas(catchments)
    median = areas / 1e6 * (areas / _REFERENCE_AREA) ** -area_exponent * np.exp(logs.mean)
    columns = {"id": catchments.ids, **_lognormal_columns(median, logs.field_sd)}
    return GeoDataFrame(columns, geometry=catchments.source.geometry)


def _log_floods(maxima: Gauges, return_period: float, area_exponent: float) -> Gauges:
    """Gauges whose one value is the logarithm of their flood of this return period, with its variance.

    The flood is a Gumbel quantile as specific discharge, normalised to the reference area by the
    `area_exponent`. The variance is its sampling variance, converted as for a lognormal variable.
    """
    assert maxima.m3s_per_km2 is not None
    table = gumbel_quantiles(maxima, return_period)
    floods = table["quantile"].where(table["quantile"] > 0).to_numpy()[:, None]
    is_left_out = np.isnan(floods[:, 0])
    if is_left_out.any():
        warn(f"gauges {listed(maxima.ids[is_left_out])} have under {_SHORTEST} maxima, and are left out")
    specific = floods * row_means(_unit_factors(maxima))[:, None] * maxima.m3s_per_km2
    logs = np.log(specific * (maxima.catchments.areas[:, None] / _REFERENCE_AREA) ** area_exponent)
    variances = np.log1p((table[["sd"]].to_numpy() / floods) ** 2)
    return Gauges(
        maxima.catchments,
        observed=logs,
        years=np.array([0]),
        unit="log",
        m3s_per_km2=None,
        variances=variances,
        covariates=maxima.covariates,
    )


def _lognormal_columns(median: Floats, log_sd: Floats) -> dict[str, Floats]:
    """The median, mean, sd and 95% interval of lognormal variables."""
    mean = median * np.exp(log_sd**2 / 2)
    interval_factor = np.exp(Z95 * log_sd)
    return {
        "median": median,
        "mean": mean,
        "sd": mean * np.sqrt(np.expm1(log_sd**2)),
        "lower": median / interval_factor,
        "upper": median * interval_factor,
    }
