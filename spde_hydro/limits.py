"""Sizes past which work is refused before anything is allocated."""

from spde_hydro.errors import InputError

LIMITS = {
    "gauges": 100_000,
    "gauges in one dense system": 6_000,
    "years": 2_000,
    "polygons": 5_000_000,
    "vertices": 200_000_000,
    "mesh nodes": 2_000_000,
    "grid cells": 4_000_000,
    "raster cells": 400_000_000,
    "series values": 400_000_000,
    "jointly drawn targets": 10_000,
    "candidates": 50_000,
}


def check_limit(what: str, count: float, advice: str) -> None:
    """Refuse `count` of `what`, a key of `LIMITS`, when it is too many."""
    if not count <= LIMITS[what]:
        raise InputError(f"about {count:,.0f} {what} is over the limit of {LIMITS[what]:,}: {advice}")
