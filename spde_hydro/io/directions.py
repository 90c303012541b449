"""The common codes of flow directions, told apart by how well they drain."""

from collections.abc import Iterator
from itertools import product
from pathlib import Path
from typing import Any

import numpy as np

from spde_hydro.arrays import Ints
from spde_hydro.errors import InputError, listed, warn

ESRI = np.array([1, 2, 4, 8, 16, 32, 64, 128, 0, 247], np.uint8)
"""East and then clockwise, a sink, and no data: the codes that all others are brought to."""
_SINK, _VOID = 8, 9
_DOWN, _RIGHT = np.array([[0, 1, 1, 1, 0, -1, -1, -1, 0, 0], [1, 1, 0, -1, -1, -1, 0, 1, 0, 0]])


def _scheme(codes: list[int], sinks: list[int], voids: list[int]) -> dict[int, int]:
    """Each code's place in `ESRI`, given the codes from the east clockwise."""
    return (
        {code: k % 8 for k, code in enumerate(codes)}
        | dict.fromkeys(sinks, _SINK)
        | dict.fromkeys(voids, _VOID)
    )


SCHEMES = {
    "d8": ("ESRI", _scheme([1, 2, 4, 8, 16, 32, 64, 128], [0, 255, -1], [247, -9]) | {-128: 7}),
    "ldd": ("PCRaster", _scheme([6, 3, 2, 1, 4, 7, 8, 9], [5], [0, 255, -1])),
    "taudem": ("TauDEM", _scheme([1, 8, 7, 6, 5, 4, 3, 2], [0], [255, -1])),
    "grass": ("GRASS", _scheme([8, 7, 6, 5, 4, 3, 2, 1, -8, -7, -6, -5, -4, -3, -2, -1], [0], [255])),
    "degrees": ("degree", _scheme([360, 315, 270, 225, 180, 135, 90, 45], [0], [])),
    "whitebox": ("Whitebox", _scheme([2, 4, 8, 16, 32, 64, 128, 1], [0], [255]) | {-128: 6}),
    "saga": ("SAGA", _scheme([2, 3, 4, 5, 6, 7, 0, 1], [-1], [255])),
    "agnps": ("AGNPS", _scheme([3, 4, 5, 6, 7, 8, 1, 2], [0], [255, -1])),
}
KINDS = (*SCHEMES, "dem")
_WINDOW = 400
_CLEARLY = 1.3


def in_esri_codes(values: np.ma.MaskedArray, kind: str) -> np.ndarray:
    return ESRI[_directions(values, kind)]


def _directions(values: np.ma.MaskedArray, kind: str) -> np.ndarray:
    found = np.full(values.shape, _VOID, np.uint8)
    for code, direction in SCHEMES[kind][1].items():
        found[values.data == np.int64(code)] = direction
    found[np.ma.getmaskarray(values)] = _VOID
    return found


def kind_of(values: np.ma.MaskedArray, given: str | None, path: Path) -> str:
    """One of the `KINDS`. What is `given` counts, if its codes fit."""
    if values.mask.all():
        raise InputError(f"{path} has no values")
    if given == "dem":
        return given
    sample, present = _sample(values), np.empty(0)
    for first in range(0, len(values), _WINDOW):
        present = np.union1d(present, values[first : first + _WINDOW].compressed())[:1000]
    fitting = [kind for kind, (_, codes) in SCHEMES.items() if np.isin(present, list(codes)).all()]
    if given is not None and given not in fitting:
        wrong = listed(f"{own:g}" for own in np.setdiff1d(present, list(SCHEMES[given][1])))
        raise InputError(f"{path} has the values {wrong}, which are not {given} directions: check --kind")
    if not fitting:
        _check_elevations(sample, present, path)
        warn(f"{path} is taken to hold elevations; --kind says otherwise")
        return "dem"
    decoded = {kind: _directions(sample, kind) for kind in fitting}
    faults = {kind: _faults(own) for kind, own in decoded.items()}
    good = [kind for kind in fitting if faults[kind] <= _CLEARLY * min(faults.values())]
    if given is not None:
        if given not in good:
            warn(f"{path} is read as {given}, as was asked, but drains far better as {listed(good)}")
        return given
    least = min(_faults(decoded[kind], edges=False) for kind in good)
    if least > min(sample.shape) / 2 > 10 and any(
        2 * _faults(turned, edges=False) < least
        for kind in {good[0], *{"saga"}.intersection(fitting)}
        for turned in _turned(decoded[kind])
    ):
        raise InputError(
            f"{path} drains far better when its codes are turned or mirrored, so they are none of "
            f"{listed(SCHEMES)}: recode it, or give --kind"
        )
    if "d8" in good:
        return "d8"
    if len(good) > 1:
        names = listed(f"{kind} ({SCHEMES[kind][0]})" for kind in good)
        raise InputError(f"{path} drains about as well in the codes {names}: give --kind")
    warn(
        f"{path} is taken to hold {SCHEMES[good[0]][0]} directions, in which it drains best; "
        "--kind says otherwise"
    )
    return good[0]


def _turned(directions: np.ndarray) -> Iterator[np.ndarray]:
    for sense, turn in product((1, -1), range(8)):
        yield np.r_[(sense * np.arange(8) + turn) % 8, _SINK, _VOID][directions]


def _sample(values: np.ma.MaskedArray) -> np.ma.MaskedArray:
    """A window with many values, and most kinds of them."""
    corners = [np.linspace(0, max(size - _WINDOW, 0), 7).astype(int) for size in values.shape]
    windows = [values[i : i + _WINDOW, j : j + _WINDOW] for i in set(corners[0]) for j in set(corners[1])]
    return max(windows, key=lambda own: (own[1:] != own[:-1]).filled(False).sum())


def _check_elevations(sample: np.ma.MaskedArray, present: np.ndarray, path: Path) -> None:
    own: Any = sample.astype(float)
    advice = "give --kind dem if it is, or else a DEM or D8 directions"
    share = max(np.isin(own.compressed(), [c for c in codes if c]).mean() for _, codes in SCHEMES.values())
    if (present % 1 == 0).all() and (len(present) < 13 or share > 0.9):
        raise InputError(
            f"{path} seems to hold flow directions, "
            f"but {listed((f'{v:g}' for v in present), 14)} fit none of the "
            f"codes {listed(SCHEMES)}: recode it, or give --kind dem if these are elevations"
        )
    if own.min() >= -1 and 6.2 < own.max() < 6.2832:
        raise InputError(f"{path} seems to hold D-infinity angles, not elevations: {advice}")
    if own.count() > 2500 and abs(np.ma.diff(own, axis=1)).mean() > 0.7 * abs(own - np.ma.median(own)).mean():
        raise InputError(f"{path} is too rough for elevations, as accumulations are: {advice}")


def _below(directions: np.ndarray) -> Ints:
    """The flat index of the cell that each drains to; its own, where the way ends."""
    rows, columns = np.indices(directions.shape)
    i, j = rows + _DOWN[directions], columns + _RIGHT[directions]
    inside = (i >= 0) & (i < directions.shape[0]) & (j >= 0) & (j < directions.shape[1])
    below = np.ravel_multi_index(
        (np.where(inside, i, rows), np.where(inside, j, columns)), directions.shape
    ).ravel()
    return np.where(directions.ravel()[below] == _VOID, np.arange(len(below)), below)


def _faults(directions: np.ndarray, edges: bool = True) -> int:
    """Ways that end (in sinks or, with `edges`, anywhere), circle, cross or turn back. Rivers have few."""
    below, flat = _below(directions), directions.ravel().astype(int)
    ends = below == np.arange(len(below))
    last = below
    for _ in range(len(below).bit_length()):
        last = last[last]
    turns = ~ends & (flat[below] < _SINK) & np.isin((flat[below] - flat) % 8, (3, 4, 5))
    falling = (directions[:-1, :-1] == 1) | (directions[1:, 1:] == 5)
    rising = (directions[:-1, 1:] == 3) | (directions[1:, :-1] == 7)
    return int(
        (ends & (flat != _VOID) & (edges | (flat == _SINK))).sum()
        + len(np.unique(last[~ends[last]]))
        + turns.sum()
        + (falling & rising).sum()
    )
