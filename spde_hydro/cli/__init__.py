"""The `spde-hydro` command. Each command imports the library when it runs, so that `--help` is quick."""

from spde_hydro.cli.app import main

__all__ = ["main"]
