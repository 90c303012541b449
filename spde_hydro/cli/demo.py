"""`spde-hydro demo`."""

from pathlib import Path

from spde_hydro.cli import options as o
from spde_hydro.cli.groups import Running
from spde_hydro.cli.session import session
from spde_hydro.errors import InputError

_BANNER = "These data are simulated: the island, its rivers and its gauges do not exist."


def command(*, out: o.Out = Path("demo"), running: Running) -> None:
    """Simulate a river network, write it out as a template for your own files, and map it."""
    with session(running) as notes:
        from spde_hydro.io.catchments import read_targets
        from spde_hydro.io.gauges import read_gauges
        from spde_hydro.io.plans import gathering_plans
        from spde_hydro.io.results import results
        from spde_hydro.io.writers import write_csv, write_layer
        from spde_hydro.models.estimate import Ask
        from spde_hydro.models.spde.adaptive import Adaptive
        from spde_hydro.simulate.rivers import simulate_rivers
        from spde_hydro.workflows.map_files import write_fit, write_prediction
        from spde_hydro.workflows.provenance import Provenance, describe_settings

        print(_BANNER, flush=True)
        island = simulate_rivers(70, seed=running.seed)
        with results("map", out, []) as staging:
            inputs = staging / "inputs"
            inputs.mkdir()
            write_layer(island.catchments, inputs / "catchments.gpkg")
            write_layer(island.units, inputs / "units.gpkg")
            write_layer(island.rivers, inputs / "rivers.gpkg")
            write_csv(island.records, inputs / "runoff.csv")
            _refuse_to_lose_edits(out / "inputs", inputs)

            with gathering_plans() as plans:
                gauges = read_gauges(inputs / "catchments.gpkg", inputs / "runoff.csv")
                units = read_targets(inputs / "units.gpkg", gauges.catchments)
            fit = Adaptive().fit(gauges)
            prediction = fit.prediction(units, Ask())
            write_prediction(staging, fit, prediction, grid_km=None)
            settings = describe_settings(
                catchments="catchments.gpkg", runoff="runoff.csv", targets="units.gpkg", seed=running.seed
            )
            provenance = Provenance(settings, notes, plans)
            write_fit(
                staging, fit, prediction, provenance, seed=running.seed, rivers=island.rivers, banner=_BANNER
            )

        inputs = out / "inputs"
        files = f"{inputs / 'catchments.gpkg'} {inputs / 'runoff.csv'} --targets {inputs / 'units.gpkg'}"
        print(
            f"Open {out / 'report.html'}. The files in {inputs} are a template for your own; this maps them:"
        )
        print(f"  spde-hydro map {files} --out out")


def _refuse_to_lose_edits(old: Path, new: Path) -> None:
    """Raise an error if a file in the folder `new` would overwrite a user's work in the folder `old`.

    A file in `old` may be overwritten only if an earlier demo wrote it and nobody has edited it since. That
    is assumed if the demo's report lies beside `old`, and the file is no newer than that report.
    """
    report = old.parent / "report.html"
    is_demo = report.is_file() and _BANNER in report.read_text("utf-8", "replace")
    for replacement in new.iterdir():
        path = old / replacement.name
        if path.exists() and not (is_demo and path.stat().st_mtime <= report.stat().st_mtime):
            raise InputError(f"{path} is not as the demo left it, and would be lost: choose another --out")
