"""`spde-hydro site`."""

from pathlib import Path
from typing import Annotated

from typer import Argument, Option

from spde_hydro.cli import options as o
from spde_hydro.cli.groups import Running
from spde_hydro.cli.session import session
from spde_hydro.errors import InputError

_DEFAULT_COUNT = 5
"""The number of gauges to pick without `--count`, if there are that many candidates."""


def command(
    *,
    fit: o.StoredFit,
    candidates: Annotated[
        Path, Argument(metavar="CANDIDATES", help="Catchments that could be gauged, or a network.")
    ],
    out: o.Out,
    count: Annotated[int | None, Option(metavar="N", min=1, help="Gauges to pick. Default: 5.")] = None,
    record: Annotated[str, Option(metavar="full|year", help="What a new gauge would record.")] = "full",
    targets: Annotated[
        Path | None, Option(metavar="FILE", help="The map to improve. Default: the candidates.")
    ] = None,
    id: o.Id = None,
    crs: o.Crs = None,
    running: Running,
) -> None:
    """Rank places for new gauges by how much they would cut the map's variance."""
    with session(running):
        from spde_hydro.io.catchments import read_targets
        from spde_hydro.io.plans import checking_id_is_used
        from spde_hydro.io.results import results
        from spde_hydro.io.writers import csv_text, write_csv, write_layer
        from spde_hydro.models.spde.fit import SpdeFit
        from spde_hydro.models.store import load_fit

        stored = load_fit(fit)
        if not isinstance(stored, SpdeFit):
            raise InputError(f"siting needs a fit of adaptive, areal or centroid, not {stored.model.name}")
        with checking_id_is_used(id):
            places = read_targets(candidates, stored.gauges.catchments, id, crs)
            mapped = places if targets is None else read_targets(targets, stored.gauges.catchments, id, crs)
        with results("site", out, [fit, candidates, targets]) as folder:
            ranking = stored.ranked_sites(places, mapped, count or min(_DEFAULT_COUNT, len(places)), record)
            table = ranking.drop(columns="geometry")
            write_layer(ranking, folder / "sites.gpkg")
            write_csv(table, folder / "sites.csv")
        print(csv_text(table.dropna(subset="rank").round(4)), end="")
