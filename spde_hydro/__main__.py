"""`python -m spde_hydro`."""

from spde_hydro.cli import main

main()
