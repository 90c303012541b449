"""A table that says which gauges are held out together."""

import numpy as np
import pandas as pd

from spde_hydro.catchments.catchments import Catchments
from spde_hydro.catchments.ids import id_key
from spde_hydro.errors import InputError, listed
from spde_hydro.io.catchments import partner_of
from spde_hydro.io.keys import IdCandidates, find_id
from spde_hydro.io.opening.sources import read_table
from spde_hydro.io.opening.spelling import Spelling
from spde_hydro.io.paths import PathOrFrame
from spde_hydro.io.plans import ReadingPlan, announce
from spde_hydro.io.text.numbers import BLANKS


def read_folds(
    source: PathOrFrame, spelling: Spelling, gauged: Catchments, id: str | None = None
) -> pd.DataFrame:
    """Read the columns `id`, `fold` and perhaps `known_year`, with the ids spelt as the gauges' are."""
    if isinstance(source, pd.Series):
        source = source.rename("fold")
    table = read_table(source, spelling)
    partner = partner_of(gauged)
    id_column = find_id(IdCandidates(table.name, table.columns, table.texts), id, partner)
    fold_column = table.find(["fold", "foldid"])
    if id_column is None or fold_column is None:
        raise InputError(f"{table.name} needs the columns id and fold, not {listed(table.columns, 20)}")
    known_year = table.find(["knownyear"])
    roles = {"id": id_column, "fold": fold_column, "known year": known_year}
    announce(ReadingPlan.of(table.name, table.columns, roles))

    written_ids = table.texts(id_column)
    rows = partner.ids.rows(written_ids)
    ids = np.where(rows < 0, written_ids, gauged.ids[rows])
    labels = pd.Series([id_key(text).rstrip(".") for text in table.texts(fold_column)], dtype=object)
    has_no_fold = labels.isin([*BLANKS, "-999", "-9999"])
    folds = pd.DataFrame({"id": ids, "fold": labels.mask(has_no_fold)})
    if known_year is not None:
        folds["known_year"] = table.numbers(known_year)
    return folds
