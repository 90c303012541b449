"""Records whose unit seems to change on the way."""

import numpy as np
import pandas as pd

from spde_hydro.arrays import Floats
from spde_hydro.errors import listed, warn

_FACTORS = np.array([25.4, 35.3, 86.4, 365, 1000, 86_400, 1e6])
_SIGMAS = 8


def warn_of_jumps(spans: pd.DataFrame) -> None:
    """`spans` has a `rate` for each `id` and `day`, which lasts so many `days`."""
    flowing = spans[spans["rate"] > 0].sort_values("day")
    logs = np.log(flowing["rate"].to_numpy())
    lengths = flowing["days"].to_numpy()
    rows_by_gauge = flowing.groupby("id", sort=False).indices
    found = []
    for name in flowing["id"].unique():
        rows = rows_by_gauge[name]
        days = np.median(lengths[rows])
        jump = _jump(logs[rows], 1 if days > 360 else 3 if days > 27 else 30)
        if jump:
            span = flowing.iloc[rows[jump[0]]]
            when = span["year"] if days > 360 else f"{span['day']:%Y-%m-%d}"
            found.append(f"{name} by about {jump[1]:g} times at {when}")
    if found:
        warn(f"records jump by the factor between two units, so check their unit there: {listed(found, 5)}")


def _jump(logs: Floats, window: int) -> tuple[int, float] | None:
    """A step by a factor, far beyond the river's own, between two stretches that stay apart."""
    steps = abs(np.diff(logs))
    if len(steps) < 3:
        return None
    usual = max(1.5 * float(np.quantile(steps, 0.5, method="lower")), 0.1)
    for at in np.flatnonzero(steps > max(_SIGMAS * usual, np.log(_FACTORS[0]) - 0.3)) + 1:
        factor = _FACTORS[abs(np.log(_FACTORS) - steps[at - 1]).argmin()]
        low, high = sorted((logs[max(at - window, 0) : at], logs[at : at + window]), key=np.median)
        is_near = abs(steps[at - 1] - np.log(factor)) < 3 * usual
        # Below a reservoir, the flow itself may leap by the smaller factors, but then it does so often.
        is_rare = min(len(low), len(high)) == window and (steps > np.log(factor) / 1.5).sum() <= 4
        if (
            is_near
            and (is_rare or factor >= 1000)
            and np.quantile(high, 0.1) - np.quantile(low, 0.9) > np.log(factor) / 2
        ):
            return int(at), float(factor)
    return None
