"""Which gauges are held out together, and which of their years they may keep."""

import os
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from spde_hydro.arrays import Bools, Ints
from spde_hydro.catchments.gauges import Gauges
from spde_hydro.errors import InputError, listed, warn
from spde_hydro.io.folds import read_folds
from spde_hydro.io.opening.spelling import Spelling


@dataclass(frozen=True, eq=False)
class Folds:
    """`gauges` are those that take part; each has a record."""

    gauges: Gauges
    fold: Ints
    turn: Ints
    """Shape (gauges, years): the order in which a growing record gains its years."""

    @classmethod
    def of(cls, gauges: Gauges, folds: Any, seed: int) -> "Folds":
        """From a number of random folds, `loo`, or a table of `id`, `fold` and perhaps `known_year`."""
        rng, rows = np.random.default_rng(seed), gauges.recorded
        first = np.full(len(rows), np.nan)
        if is_table(folds):
            rows, table = _listed(gauges, read_folds(folds, Spelling(), gauges.catchments))
            fold = pd.factorize(table["fold"], sort=True)[0]
            first = table.reindex(columns=["known_year"]).to_numpy(float, na_value=np.nan)[:, 0]
        elif folds == "loo":
            fold = np.arange(len(rows))
        elif isinstance(folds, int | np.integer) and folds >= 2:
            fold = rng.permutation(len(rows)) % folds
        else:
            raise InputError(f"folds must be a number from 2 up, 'loo' or a table, not {folds!r}")
        if len(np.unique(fold)) < 2:
            raise InputError("validation needs gauges with values in at least 2 folds")
        gauges = gauges if len(rows) == len(gauges) else gauges.take(rows)
        keys = rng.random(gauges.known.shape) - (gauges.years == first[:, None]) + 2 * ~gauges.known
        return cls(gauges, fold, keys.argsort(axis=1).argsort(axis=1))

    def members(self) -> list[Ints]:
        return [np.flatnonzero(self.fold == fold) for fold in np.unique(self.fold)]

    def kept(self, length: int) -> Bools:
        """Shape (gauges, years): the years of a record cut to `length`."""
        return (self.turn < length) & self.gauges.known


def is_table(folds: Any) -> bool:
    if isinstance(folds, str):
        return folds != "loo"
    return isinstance(folds, pd.DataFrame | pd.Series | os.PathLike)


def _listed(gauges: Gauges, table: pd.DataFrame) -> tuple[Ints, pd.DataFrame]:
    """The rows of the recorded gauges that are in the table, and the table in their order."""
    table = table.set_index("id")
    if (bad := table.index.duplicated()).any():
        raise InputError(f"gauges {listed(table.index[bad])} must each have exactly one fold")
    if (none := table["fold"].isna()).any():
        warn(f"gauges {listed(table.index[none])} have no fold, and take no part")
        table = table[~none]
    rows = gauges.recorded[pd.Index(gauges.ids[gauges.recorded]).isin(table.index)]
    if len(unused := table.index.difference(gauges.ids[rows])):
        warn(f"gauges {listed(unused)} are in the folds but have no values in this period")
    return rows, table.loc[gauges.ids[rows]]
