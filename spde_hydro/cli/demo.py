"""`spde-hydro demo`."""

from pathlib import Path

from spde_hydro.cli import options as o
from spde_hydro.cli.groups import Running
from spde_hydro.cli.session import session

_BANNER = "These data are simulated: the island, its rivers and its gauges do not exist."


def command(*, out: o.Out = Path("demo"), running: Running) -> None:
    """Simulate a river network, write it out as a template for your own files, and map it."""
    with session(running) as notes:
        from spde_hydro.cli.results import write_fit, write_prediction
        from spde_hydro.io.atomic import staged
        from spde_hydro.io.gauges import read_gauges, read_targets
        from spde_hydro.io.writers import write_csv, write_layer
        from spde_hydro.models.spde.adaptive import Adaptive
        from spde_hydro.simulate.rivers import simulate_rivers

        print(_BANNER, flush=True)
        made = simulate_rivers(70, seed=running.seed)
        with staged(out) as folder:
            (inputs := folder / "inputs").mkdir()
            for name in ("catchments", "units", "rivers"):
                write_layer(getattr(made, name), inputs / f"{name}.gpkg")
            write_csv(made.records, inputs / "runoff.csv")
            fit = Adaptive().fit(read_gauges(inputs / "catchments.gpkg", inputs / "runoff.csv"))
            prediction = fit._predict(read_targets(inputs / "units.gpkg", fit.gauges.catchments, None, None))
            write_prediction(folder, fit, prediction, None)
            given = {
                "catchments": "catchments.gpkg",
                "runoff": "runoff.csv",
                "targets": "units.gpkg",
                "seed": str(running.seed),
            }
            write_fit(folder, fit, prediction, made.rivers, running.seed, given, notes, _BANNER)
        inputs = out / "inputs"
        print(
            f"Open {out / 'report.html'}. The files in {inputs} are a template for your own; this maps them:"
        )
        print(
            f"  spde-hydro map {inputs / 'catchments.gpkg'} {inputs / 'runoff.csv'} --targets "
            f"{inputs / 'units.gpkg'} --out out"
        )
