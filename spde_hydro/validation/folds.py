"""Which gauges are held out together, and which of their years they may keep."""

import os
from dataclasses import dataclass
from typing import TypeAlias

import numpy as np
import pandas as pd

from spde_hydro.arrays import Bools, Floats, Ints
from spde_hydro.catchments.gauges import Gauges
from spde_hydro.errors import InputError, listed, warn
from spde_hydro.io.folds import read_folds
from spde_hydro.io.opening.spelling import Spelling

FoldChoice: TypeAlias = int | str | os.PathLike[str] | pd.DataFrame | pd.Series
"""A number of random folds, `loo` for one gauge in each, or a table of the gauges' folds or its path."""


@dataclass(frozen=True, eq=False)
class Folds:
    """The gauges that take part in a validation, and the fold that each is held out with."""

    gauges: Gauges
    fold: Ints
    turn: Ints
    """Shape (gauges, years): each year's rank. A record that is cut to n years keeps the ranks below n."""

    @classmethod
    def of(cls, gauges: Gauges, folds: FoldChoice, seed: int) -> "Folds":
        """Divide the recorded gauges into folds: by a table, one to a fold (`loo`), or at random.

        A table has the columns `id` and `fold`, and perhaps `known_year`, which is the year that a gauge
        keeps first when its record is shortened. Gauges that are in no fold are dropped.
        """
        rng = np.random.default_rng(seed)
        rows = gauges.recorded
        first_years = np.full(len(rows), np.nan)
        if is_table(folds):
            rows, table = _gauges_in_table(gauges, read_folds(folds, Spelling(), gauges.catchments))
            fold, _ = pd.factorize(table["fold"], sort=True)
            first_years = table.reindex(columns=["known_year"]).to_numpy(float, na_value=np.nan)[:, 0]
        elif folds == "loo":
            fold = np.arange(len(rows))
        elif isinstance(folds, int | np.integer) and folds >= 2:
            fold = rng.permutation(len(rows)) % folds
        else:
            raise InputError(f"folds must be a number from 2 up, 'loo' or a table, not {folds!r}")
        if len(np.unique(fold)) < 2:
            raise InputError("validation needs gauges with values in at least 2 folds")
        if len(rows) < len(gauges):
            gauges = gauges.take(rows)
        return cls(gauges, fold, _random_year_ranks(gauges, first_years, rng))

    def members(self) -> list[Ints]:
        """The rows of each fold's gauges."""
        return [np.flatnonzero(self.fold == fold) for fold in np.unique(self.fold)]

    def kept(self, length: int) -> Bools:
        """Shape (gauges, years): the years that are left when each record is cut to `length`."""
        return (self.turn < length) & self.gauges.known


def _random_year_ranks(gauges: Gauges, first_years: Floats, rng: np.random.Generator) -> Ints:
    """Rank each gauge's years at random, as the order in which a shortened record keeps them.

    The year in `first_years`, if the gauge has one, ranks first. Years without a value rank last.
    """
    # The keys lie in [0, 1), so subtracting 1 or adding 2 moves a year before or after all the others.
    keys = rng.random(gauges.known.shape)
    keys[gauges.years == first_years[:, None]] -= 1
    keys[~gauges.known] += 2
    return keys.argsort(axis=1).argsort(axis=1)


def is_table(folds: FoldChoice) -> bool:
    """Whether the folds are given as a table, or as the path of one."""
    if isinstance(folds, str):
        return folds != "loo"
    return isinstance(folds, pd.DataFrame | pd.Series | os.PathLike)


def _gauges_in_table(gauges: Gauges, table: pd.DataFrame) -> tuple[Ints, pd.DataFrame]:
    """The rows of the recorded gauges that are in the table, and the table in their order."""
    table = table.set_index("id")
    is_repeated = table.index.duplicated()
    if is_repeated.any():
        raise InputError(f"gauges {listed(table.index[is_repeated])} must each have exactly one fold")
    lacks_fold = table["fold"].isna()
    if lacks_fold.any():
        warn(f"gauges {listed(table.index[lacks_fold])} have no fold, and take no part")
        table = table[~lacks_fold]
    rows = gauges.recorded[pd.Index(gauges.ids[gauges.recorded]).isin(table.index)]
    unused = table.index.difference(gauges.ids[rows])
    if len(unused) > 0:
        warn(f"gauges {listed(unused)} are in the folds but have no values in this period")
    return rows, table.loc[gauges.ids[rows]]
