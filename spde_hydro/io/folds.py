"""A table that says which gauges are held out together."""

from typing import Any

import numpy as np
import pandas as pd

from spde_hydro.catchments.catchments import Catchments
from spde_hydro.catchments.ids import id_key
from spde_hydro.errors import InputError, listed
from spde_hydro.io.catchments import partner_of
from spde_hydro.io.keys import Keyed, find_id
from spde_hydro.io.opening.sources import read_table
from spde_hydro.io.opening.spelling import Spelling
from spde_hydro.io.plans import ReadingPlan, announce
from spde_hydro.io.text.numbers import BLANKS


def read_folds(source: Any, spelling: Spelling, gauged: Catchments, id: str | None = None) -> pd.DataFrame:
    """`id, fold` and perhaps `known_year`, with the ids spelt as the gauges' are."""
    if isinstance(source, pd.Series):
        source = source.rename("fold")
    table = read_table(source, spelling)
    partner = partner_of(gauged)
    ids = find_id(Keyed(table.name, table.columns, table.texts), id, partner)
    fold = table.find(["fold", "foldid"])
    if ids is None or fold is None:
        raise InputError(f"{table.name} needs the columns id and fold, not {listed(table.columns, 20)}")
    known_year = table.find(["knownyear"])
    announce(ReadingPlan.of(table.name, table.columns, {"id": ids, "fold": fold, "known year": known_year}))

    written = table.texts(ids)
    rows = partner.ids.rows(written)
    labels = pd.Series([id_key(text).rstrip(".") for text in table.texts(fold)], dtype=object)
    folds = pd.DataFrame(
        {
            "id": np.where(rows < 0, written, gauged.ids[rows]),
            "fold": labels.mask(labels.isin([*BLANKS, "-999", "-9999"])),
        }
    )
    if known_year is not None:
        folds["known_year"] = table.numbers(known_year)
    return folds
