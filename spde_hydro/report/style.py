"""The style with which QGIS opens a map."""

import sqlite3
from contextlib import closing
from itertools import pairwise
from pathlib import Path

from matplotlib.colors import to_rgba

from spde_hydro.arrays import Floats
from spde_hydro.io.results import STYLE_OWNER
from spde_hydro.report.page import render_template
from spde_hydro.report.shapes import classes

_CREATE_STYLE_TABLE = """
create table if not exists layer_styles (
    id integer primary key autoincrement not null, f_table_catalog text(256), f_table_schema text(256),
    f_table_name text(256), f_geometry_column text(256), styleName text(30), styleQML text, styleSLD text,
    useAsDefault boolean, description text, owner text(30), ui text(30),
    update_time datetime default (strftime('%Y-%m-%dT%H:%M:%fZ', 'now'))
);
insert or ignore into gpkg_contents (table_name, data_type, identifier, srs_id)
values ('layer_styles', 'attributes', 'layer_styles', 0);
"""
_INSERT_STYLE = """
insert into layer_styles (
    f_table_catalog, f_table_schema, f_table_name, f_geometry_column, styleName, styleQML, useAsDefault, owner
)
select '', '', table_name, column_name, 'mean', :style,
    not exists (select 1 from layer_styles where f_table_name = :layer and useAsDefault), :owner
from gpkg_geometry_columns where table_name = :layer
"""


def write_style(path: Path, means: Floats, unit: str) -> None:
    """Store a QGIS style in a GeoPackage, which colours the layer that is named as the file by its `mean`.

    The classes are those of the report. A style that the user has made the default stays so.
    """
    breaks, colours = classes(means, "mean")
    ranges = [
        {"lower": low, "upper": high, "colour": _qgis_colour(colour)}
        for (low, high), colour in zip(pairwise(breaks.tolist()), colours, strict=True)
    ]
    bindings = {
        "layer": path.stem,
        "owner": STYLE_OWNER,
        "style": render_template("style.qml", ranges=ranges, unit=unit),
    }
    try:
        with closing(sqlite3.connect(path)) as database, database:
            database.executescript(_CREATE_STYLE_TABLE)
            database.execute(
                "delete from layer_styles where f_table_name = :layer and owner = :owner", bindings
            )
            database.execute(_INSERT_STYLE, bindings)
    except sqlite3.Error as error:
        raise OSError(
            f"could not write {path.name} ({error}): is the disk full? Nothing was replaced"
        ) from None


def _qgis_colour(colour: str) -> str:
    """A colour as QGIS writes it: red, green, blue and opacity from 0 to 255, between commas."""
    return ",".join(str(round(255 * channel)) for channel in to_rgba(colour))
