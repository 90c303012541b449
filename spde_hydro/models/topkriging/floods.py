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
_REFERENCE_AREA = 1e8


def gumbel_quantiles(maxima: Gauges, return_period: float = 100) -> pd.DataFrame:
    """Each gauge's flood, from a Gumbel distribution fitted by moments.

    Args:
        maxima: Yearly maxima, from `read_gauges`.
        return_period: In years.

    Returns:
        `id, n_years, quantile, sd, unit`, in the maxima's own unit, for gauges of five years or more.
    """
    if not return_period > 1:
        raise InputError(f"the return period must be over 1 year, not {return_period}")
    values = pd.DataFrame(maxima.observed / _factors(maxima))
    count = values.count(axis=1)
    spread = values.std(axis=1).where(count >= _SHORTEST)
    k = -np.sqrt(6) / np.pi * (np.log(-np.log1p(-1 / return_period)) + np.euler_gamma)
    sd = spread * np.sqrt((1 + 1.1396 * k + 1.1 * k**2) / count)
    return pd.DataFrame(
        {"id": maxima.ids, "n_years": count, "quantile": values.mean(axis=1) + k * spread, "sd": sd}
    ).assign(unit=maxima.given_unit or maxima.unit)


def _factors(maxima: Gauges) -> Floats:
    return np.ones((len(maxima), 1)) if maxima.given_factors is None else maxima.given_factors


def krige_floods(
    maxima: Gauges,
    targets: GeoDataFrame,
    *,
    return_period: float = 100,
    area_exponent: float = 0.33,
    model: TopKriging | None = None,
) -> GeoDataFrame:
    """`id, median, mean, sd, lower, upper` of the flood in m³/s, from annual maxima read by `read_gauges`.

    Specific floods are normalised to 100 km², by (A / 100 km²)^0.33, and kriged in logarithms with their
    sampling variance. The paper's exponent is -0.33, which would lower the floods of large catchments
    further. It divides the quantile's sd by the mean flood; simulation shows that it must be the quantile.

    Args:
        maxima: Yearly maxima, from `read_gauges`.
        targets: Polygons, or a network of units.
        return_period: In years.
        area_exponent: How specific floods fall with the area.
        model: By default `TopKriging()`.
    """
    check_gauges(maxima)
    if maxima.m3s_per_km2 is None:
        raise InputError("the annual maxima must be discharges: give their unit")
    table = gumbel_quantiles(maxima, return_period)
    quantile = table["quantile"].where(table["quantile"] > 0).to_numpy()[:, None]
    if np.isnan(quantile).any():
        warn(
            f"gauges {listed(maxima.ids[np.isnan(quantile[:, 0])])} have under {_SHORTEST} maxima, "
            "and are left out"
        )
    specific = quantile * row_means(_factors(maxima))[:, None] * maxima.m3s_per_km2
    logs = np.log(specific * (maxima.catchments.areas[:, None] / _REFERENCE_AREA) ** area_exponent)
    variances = np.log1p((table[["sd"]].to_numpy() / quantile) ** 2)
    gauges = Gauges(maxima.catchments, logs, np.array([0]), "log", None, variances, maxima.covariates)
    fit = (model or TopKriging()).fit(gauges)
    shapes = fit.targets(targets)
    areas, covariates = drained_areas(shapes), fit.drained_covariates(shapes)
    found = fit.estimate(shapes if shapes.network is None else shapes.drained(), covariates, Ask(())).period
    median = areas / 1e6 * (areas / _REFERENCE_AREA) ** -area_exponent * np.exp(found.mean)
    spread = found.field_sd
    mean, factor = median * np.exp(spread**2 / 2), np.exp(Z95 * spread)
    columns = {"median": median, "mean": mean, "sd": mean * np.sqrt(np.expm1(spread**2))}
    columns |= {"lower": median / factor, "upper": median * factor}
    return GeoDataFrame({"id": shapes.ids, **columns}, geometry=shapes.source.geometry)
