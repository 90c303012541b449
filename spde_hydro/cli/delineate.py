"""`spde-hydro delineate`."""

from pathlib import Path
from typing import Annotated

from typer import Argument, Option

from spde_hydro.cli import options as o
from spde_hydro.cli.groups import Running
from spde_hydro.cli.session import session


def command(
    flow: Annotated[
        Path, Argument(metavar="FLOW", help="A network of units, or a raster of directions or elevation.")
    ],
    outlets: Annotated[
        Path, Argument(metavar="OUTLETS", help="Points or a table of them, with any area_km2.")
    ],
    out: Annotated[Path, Option(metavar="FILE", help="GeoPackage for the layers catchments and units.")],
    kind: Annotated[
        str | None,
        Option(
            metavar="NAME",
            help="dem, d8, ldd, taudem, grass, degrees, whitebox, saga or agnps. Default: as it drains best.",
        ),
    ] = None,
    unit_km2: Annotated[
        float | None, Option(metavar="KM2", help="The area at which a stream begins.")
    ] = None,
    search_cells: Annotated[
        int | None, Option(metavar="N", min=1, help="How far an outlet may move. Default: 10.")
    ] = None,
    id: o.Id = None,
    crs: o.Crs = None,
    quiet: o.Quiet = False,
) -> None:
    """Make the outlets' catchments, and a network of units, from a network, flow directions or a DEM."""
    running = Running(quiet=quiet)
    with session(running):
        from spde_hydro.io.flow import delineate
        from spde_hydro.io.results import staged_delineation
        from spde_hydro.io.writers import write_layer

        with staged_delineation(out) as path:
            catchments, units = delineate(
                flow, outlets, kind=kind, id=id, unit_km2=unit_km2, search_cells=search_cells, crs=crs
            )
            write_layer(catchments, path, "catchments")
            write_layer(units, path, "units")
        running.say(f"Wrote {len(catchments)} catchments to {out}, and {len(units)} units to {out}:units")
