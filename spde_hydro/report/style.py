"""The style with which QGIS opens a map."""

import sqlite3
from contextlib import closing
from itertools import pairwise
from pathlib import Path

from matplotlib.colors import to_rgba

from spde_hydro.arrays import Floats
from spde_hydro.io.results import STYLE_OWNER
from spde_hydro.report.page import rendered
from spde_hydro.report.shapes import classes

_TABLE = """
create table if not exists layer_styles (
    id integer primary key autoincrement not null, f_table_catalog text(256), f_table_schema text(256),
    f_table_name text(256), f_geometry_column text(256), styleName text(30), styleQML text, styleSLD text,
    useAsDefault boolean, description text, owner text(30), ui text(30),
    update_time datetime default (strftime('%Y-%m-%dT%H:%M:%fZ', 'now'))
);
insert or ignore into gpkg_contents (table_name, data_type, identifier, srs_id)
values ('layer_styles', 'attributes', 'layer_styles', 0);
"""
_STYLE = """
insert into layer_styles (
    f_table_catalog, f_table_schema, f_table_name, f_geometry_column, styleName, styleQML, useAsDefault, owner
)
select '', '', table_name, column_name, 'mean', :style,
    not exists (select 1 from layer_styles where f_table_name = :layer and useAsDefault), :owner
from gpkg_geometry_columns where table_name = :layer
"""


def write_style(path: Path, means: Floats, unit: str) -> None:
    """The report's classes of `mean`, for the layer that is named as the file. A user's own default stays."""
    breaks, colours = classes(means, "mean")
    ranges = [
        {"lower": low, "upper": high, "colour": ",".join(str(round(255 * part)) for part in to_rgba(colour))}
        for (low, high), colour in zip(pairwise(breaks.tolist()), colours, strict=True)
    ]
    given = {
        "layer": path.stem,
        "owner": STYLE_OWNER,
        "style": rendered("style.qml", ranges=ranges, unit=unit),
    }
    try:
        with closing(sqlite3.connect(path)) as database, database:
            database.executescript(_TABLE)
            database.execute("delete from layer_styles where f_table_name = :layer and owner = :owner", given)
            database.execute(_STYLE, given)
    except sqlite3.Error as error:
        raise OSError(
            f"could not write {path.name} ({error}): is the disk full? Nothing was replaced"
        ) from None
