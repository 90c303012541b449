"""A table that says which gauges are held out together."""

import numpy as np
import pandas as pd

from spde_hydro.catchments.catchments import Catchments
from spde_hydro.catchments.ids import id_key
from spde_hydro.errors import InputError, listed
from spde_hydro.io.catchments import join_key_of
from spde_hydro.io.keys import IdCandidates, find_id
from spde_hydro.io.opening.sources import read_table
from spde_hydro.io.opening.spelling import Spelling
from spde_hydro.io.paths import PathOrFrame
from spde_hydro.io.plans import ReadingPlan, report_plan
from spde_hydro.io.text.numbers import BLANKS


def read_folds(
    source: PathOrFrame, spelling: Spelling, gauged: Catchments, id: str | None = None
) -> pd.DataFrame:
    """Read a table that assigns gauges to the folds of a cross-validation.

    Returns the columns `id`, `fold` and, if the table has it, `known_year`. An id that matches one of the
    `gauged` catchments is respelt as that catchment's id. A blank fold, -999 or -9999 becomes missing.
    """
    if isinstance(source, pd.Series):
        source = source.rename("fold")
    table = read_table(source, spelling)
    polygon_key = join_key_of(gauged)
    id_column = find_id(IdCandidates(table.name, table.columns, table.texts), id, polygon_key)
    fold_column = table.find(["fold", "foldid"])
    if id_column is None or fold_column is None:
        raise InputError(f"{table.name} needs the columns id and fold, not {listed(table.columns, 20)}")
    known_year = table.find(["knownyear"])
    roles = {"id": id_column, "fold": fold_column, "known year": known_year}
    report_plan(ReadingPlan.of(table.name, table.columns, roles))

    written_ids = table.texts(id_column)
    rows = polygon_key.ids.rows(written_ids)
    ids = np.where(rows < 0, written_ids, gauged.ids[rows])
    labels = pd.Series([id_key(text).rstrip(".") for text in table.texts(fold_column)], dtype=object)
    has_no_fold = labels.isin([*BLANKS, "-999", "-9999"])
    folds = pd.DataFrame({"id": ids, "fold": labels.mask(has_no_fold)})
    if known_year is not None:
        folds["known_year"] = table.numbers(known_year)
    return folds
