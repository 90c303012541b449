"""`spde-hydro demo`."""

from pathlib import Path

from spde_hydro.cli import options as o
from spde_hydro.cli.groups import Running, settings
from spde_hydro.cli.session import session
from spde_hydro.errors import InputError

_BANNER = "These data are simulated: the island, its rivers and its gauges do not exist."


def command(*, out: o.Out = Path("demo"), running: Running) -> None:
    """Simulate a river network, write it out as a template for your own files, and map it."""
    with session(running) as notes:
        from spde_hydro.cli.results import write_fit, write_prediction
        from spde_hydro.io.catchments import read_targets
        from spde_hydro.io.gauges import read_gauges
        from spde_hydro.io.plans import gathering_plans
        from spde_hydro.io.results import results
        from spde_hydro.io.writers import write_csv, write_layer
        from spde_hydro.models.estimate import Ask
        from spde_hydro.models.spde.adaptive import Adaptive
        from spde_hydro.simulate.rivers import simulate_rivers

        print(_BANNER, flush=True)
        made = simulate_rivers(70, seed=(seed := running.seed))
        with results("map", out, []) as folder:
            (inputs := folder / "inputs").mkdir()
            for name in ("catchments", "units", "rivers"):
                write_layer(getattr(made, name), inputs / f"{name}.gpkg")
            write_csv(made.records, inputs / "runoff.csv")
            _keep_edits(out / "inputs", inputs)
            with gathering_plans() as plans:
                gauges = read_gauges(inputs / "catchments.gpkg", inputs / "runoff.csv")
                units = read_targets(inputs / "units.gpkg", gauges.catchments)
            fit = Adaptive().fit(gauges)
            prediction = fit.prediction(units, Ask())
            write_prediction(folder, fit, prediction, None)
            given = settings(
                catchments="catchments.gpkg", runoff="runoff.csv", targets="units.gpkg", seed=seed
            )
            write_fit(
                folder,
                fit,
                prediction,
                seed,
                rivers=made.rivers,
                settings=given,
                notes=notes,
                plans=plans,
                banner=_BANNER,
            )
        inputs, page = out / "inputs", out / "report.html"
        files = f"{inputs / 'catchments.gpkg'} {inputs / 'runoff.csv'} --targets {inputs / 'units.gpkg'}"
        print(f"Open {page}. The files in {inputs} are a template for your own; this maps them:")
        print(f"  spde-hydro map {files} --out out")


def _keep_edits(old: Path, new: Path) -> None:
    """The template is there to be filled in. An earlier demo's is known by the map that it made."""
    report = old.parent / "report.html"
    is_demo = report.is_file() and _BANNER in report.read_text("utf-8", "replace")
    for path in (old / own.name for own in new.iterdir()):
        if path.exists() and not (is_demo and path.stat().st_mtime <= report.stat().st_mtime):
            raise InputError(f"{path} is not as the demo left it, and would be lost: choose another --out")
