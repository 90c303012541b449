"""The common codes of flow directions, told apart by how well they drain.

Here a direction is a number from 0 (east) clockwise to 7 (north-east), `_SINK` or `_VOID`.
"""

from collections.abc import Iterator, Sequence
from itertools import product
from pathlib import Path
from typing import NamedTuple

import numpy as np

from spde_hydro.arrays import Floats, Ints
from spde_hydro.errors import InputError, listed, warn

_SOUTH_EAST = 1
_SOUTH_WEST = 3
_NORTH_WEST = 5
_NORTH_EAST = 7
_SINK = 8
_VOID = 9
_ESRI_CODES = np.array([1, 2, 4, 8, 16, 32, 64, 128, 0, 247], np.uint8)
"""ESRI's code for each direction."""
_ROW_STEPS = np.array([0, 1, 1, 1, 0, -1, -1, -1, 0, 0])
_COLUMN_STEPS = np.array([1, 1, 0, -1, -1, -1, 0, 1, 0, 0])

_WINDOW = 400
"""The side, in cells, of the sample that a raster is judged by."""
_MOST_DISTINCT = 1000
_AS_GOOD = 1.3
"""A scheme with up to so many times the faults of the best one drains about as well."""
_FEWEST_HEIGHTS = 13
"""A raster with fewer distinct whole numbers than this is taken to hold codes, not elevations."""
_MOST_CODED_SHARE = 0.9
"""A raster is also taken to hold codes if `_share_of_codes` exceeds this."""
_CELLS_FOR_ROUGHNESS = 2500
"""A sample's roughness is judged only if it has more cells than this."""
_MOST_ROUGHNESS = 0.7
"""For elevations, the largest ratio of the mean step between neighbours to the mean distance from the
median."""


class _DirectionCodes(NamedTuple):
    """One program's codes, and the direction that each stands for."""

    program: str
    directions: dict[int, int]


def _make_scheme(
    program: str, clockwise: Sequence[int], sinks: Sequence[int], voids: Sequence[int] = ()
) -> _DirectionCodes:
    """Map one program's raster codes to the directions 0 (east) to 7 (north-east), `_SINK` and `_VOID`.

    `clockwise` lists the codes from the east onwards. It has 16 if the program has two codes for each
    direction. `sinks` are the codes of cells without outflow, and `voids` those of cells without data.
    """
    directions = {code: position % 8 for position, code in enumerate(clockwise)}
    if 128 in directions:
        directions[-128] = directions[128]  # as it is stored in a signed byte
    directions |= dict.fromkeys(sinks, _SINK)
    directions |= dict.fromkeys(voids, _VOID)
    return _DirectionCodes(program, directions)


_SCHEMES = {
    "d8": _make_scheme("ESRI", [1, 2, 4, 8, 16, 32, 64, 128], sinks=[0, 255, -1], voids=[247, -9]),
    "ldd": _make_scheme("PCRaster", [6, 3, 2, 1, 4, 7, 8, 9], sinks=[5], voids=[0, 255, -1]),
    "taudem": _make_scheme("TauDEM", [1, 8, 7, 6, 5, 4, 3, 2], sinks=[0], voids=[255, -1]),
    "grass": _make_scheme(
        "GRASS", [8, 7, 6, 5, 4, 3, 2, 1, -8, -7, -6, -5, -4, -3, -2, -1], sinks=[0], voids=[255]
    ),
    "degrees": _make_scheme("degree", [360, 315, 270, 225, 180, 135, 90, 45], sinks=[0]),
    "whitebox": _make_scheme("Whitebox", [2, 4, 8, 16, 32, 64, 128, 1], sinks=[0], voids=[255]),
    "saga": _make_scheme("SAGA", [2, 3, 4, 5, 6, 7, 0, 1], sinks=[-1], voids=[255]),
    "agnps": _make_scheme("AGNPS", [3, 4, 5, 6, 7, 8, 1, 2], sinks=[0], voids=[255, -1]),
}
KINDS = (*_SCHEMES, "dem")


def in_esri_codes(values: np.ma.MaskedArray, kind: str) -> Ints:
    """Recode a raster of directions of this `kind` in ESRI's codes."""
    return _ESRI_CODES[_decode_directions(values, kind)]


def _decode_directions(values: np.ma.MaskedArray, kind: str) -> Ints:
    """The direction of each cell, if the values are codes of this `kind`."""
    directions = np.full(values.shape, _VOID, np.uint8)
    for code, direction in _SCHEMES[kind].directions.items():
        directions[values.data == np.int64(code)] = direction
    directions[np.ma.getmaskarray(values)] = _VOID
    return directions


def kind_of(values: np.ma.MaskedArray, given: str | None, path: Path) -> str:
    """Decide whether a raster holds elevations (`dem`) or flow directions, and in which program's codes.

    Only coding schemes that include all the raster's values are considered; if there is none, it holds
    elevations. A `given` kind is accepted if its codes fit. Otherwise a sample is decoded by each scheme, and
    the scheme is chosen that gives the fewest faults, such as dead ends and loops.
    """
    if values.mask.all():
        raise InputError(f"{path} has no values")
    if given == "dem":
        return given
    sample = _most_varied_window(values)
    distinct = _distinct_values(values)
    fitting = [kind for kind, scheme in _SCHEMES.items() if np.isin(distinct, list(scheme.directions)).all()]
    if given is not None and given not in fitting:
        wrong = listed(f"{value:g}" for value in np.setdiff1d(distinct, list(_SCHEMES[given].directions)))
        raise InputError(f"{path} has the values {wrong}, which are not {given} directions: check --kind")
    if not fitting:
        _check_elevations(sample, distinct, path)
        warn(f"{path} is taken to hold elevations; --kind says otherwise")
        return "dem"

    decoded = {kind: _decode_directions(sample, kind) for kind in fitting}
    faults = {kind: _count_faults(directions) for kind, directions in decoded.items()}
    best = [kind for kind in fitting if faults[kind] <= _AS_GOOD * min(faults.values())]
    if given is not None:
        if given not in best:
            warn(f"{path} is read as {given}, as was asked, but drains far better as {listed(best)}")
        return given
    if _drains_far_better_turned(decoded, best):
        raise InputError(
            f"{path} drains far better when its codes are turned or mirrored, so they are none of "
            f"{listed(_SCHEMES)}: recode it, or give --kind"
        )
    return _choose_among_best(best, path)


def _choose_among_best(best: list[str], path: Path) -> str:
    """Choose one of the coding schemes under which the raster drains about equally well.

    ESRI's `d8` wins if it is among them. Any other scheme must be the only one, and is taken with a warning.
    """
    if "d8" in best:
        return "d8"
    if len(best) > 1:
        names = listed(f"{kind} ({_SCHEMES[kind].program})" for kind in best)
        raise InputError(f"{path} drains about as well in the codes {names}: give --kind")
    warn(
        f"{path} is taken to hold {_SCHEMES[best[0]].program} directions, in which it drains best; "
        "--kind says otherwise"
    )
    return best[0]


def _drains_far_better_turned(decoded: dict[str, Ints], best: list[str]) -> bool:
    """Whether rotating or mirroring the directions more than halves the faults of the `best` schemes.

    If so, the raster uses a coding scheme that is not known here. Faults are sinks, loops, reversals and
    crossings of flow paths. `decoded` has a sample of the raster, decoded by each scheme whose codes fit. A
    sample that is small, or already has few faults, is no evidence and gives False.
    """
    fewest = min(_count_faults(decoded[kind], with_edges=False) for kind in best)
    side = min(decoded[best[0]].shape)
    if side <= 20 or fewest <= side / 2:
        return False
    kinds = {best[0]}
    if "saga" in decoded:  # the only scheme in which 0 is a direction
        kinds.add("saga")
    for kind in kinds:
        for directions in _turned_and_mirrored(decoded[kind]):
            if 2 * _count_faults(directions, with_edges=False) < fewest:
                return True
    return False


def _turned_and_mirrored(directions: Ints) -> Iterator[Ints]:
    """Yield the directions with the compass turned and mirrored in each of its sixteen ways."""
    for sense, turn in product((1, -1), range(8)):
        compass = (sense * np.arange(8) + turn) % 8
        yield np.append(compass, [_SINK, _VOID])[directions]


def _distinct_values(values: np.ma.MaskedArray) -> Floats:
    """The raster's distinct values, or the lowest of them if there are very many."""
    distinct = np.empty(0)
    for first in range(0, len(values), _WINDOW):
        distinct = np.union1d(distinct, values[first : first + _WINDOW].compressed())[:_MOST_DISTINCT]
    return distinct


def _most_varied_window(values: np.ma.MaskedArray) -> np.ma.MaskedArray:
    """Pick the part of the raster with the most detail, as a sample to judge the raster by.

    Up to 7 by 7 evenly spaced windows are tried. The one wins in which most cells differ from the cell above.
    """

    def starts(size: int) -> set[int]:
        return set(np.linspace(0, max(size - _WINDOW, 0), 7).astype(int))

    height, width = values.shape
    windows = [
        values[top : top + _WINDOW, left : left + _WINDOW]
        for top, left in product(starts(height), starts(width))
    ]
    return max(windows, key=lambda window: (window[1:] != window[:-1]).filled(False).sum())


def _check_elevations(sample: np.ma.MaskedArray, distinct: Floats, path: Path) -> None:
    """Refuse a raster that was about to be read as elevations, but looks like something else.

    It may look like flow directions in unknown codes (few whole numbers), like D-infinity angles (0 to 2π),
    or like flow accumulations (very rough). `sample` is a window of it, and `distinct` are its values.
    """
    heights = np.ma.asarray(sample.astype(float))
    are_whole = (distinct % 1 == 0).all()
    has_few_values = len(distinct) < _FEWEST_HEIGHTS
    if are_whole and (has_few_values or _share_of_codes(heights.compressed()) > _MOST_CODED_SHARE):
        raise InputError(
            f"{path} seems to hold flow directions, "
            f"but {listed((f'{value:g}' for value in distinct), 14)} fit none of the "
            f"codes {listed(_SCHEMES)}: recode it, or give --kind dem if these are elevations"
        )
    advice = "give --kind dem if it is, or else a DEM or D8 directions"
    if heights.min() >= -1 and 6.2 < heights.max() < 6.2832:  # just under 2π
        raise InputError(f"{path} seems to hold D-infinity angles, not elevations: {advice}")
    if heights.count() > _CELLS_FOR_ROUGHNESS:
        between_neighbours = abs(np.ma.diff(heights, axis=1)).mean()
        from_the_median = abs(heights - np.ma.median(heights)).mean()
        if between_neighbours > _MOST_ROUGHNESS * from_the_median:
            raise InputError(f"{path} is too rough for elevations, as accumulations are: {advice}")


def _share_of_codes(values: Floats) -> float:
    """The share of the values that are non-zero codes of flow direction, in the scheme that fits most."""
    shares = []
    for scheme in _SCHEMES.values():
        codes = [code for code in scheme.directions if code != 0]
        shares.append(np.isin(values, codes).mean())
    return max(shares)


def _downstream_cells(directions: Ints) -> Ints:
    """Return the flat index of the cell that each cell drains to.

    A sink, a cell without data, and a cell that drains off the raster or into no data get their own index.
    """
    height, width = directions.shape
    rows, columns = np.indices(directions.shape)
    next_rows = rows + _ROW_STEPS[directions]
    next_columns = columns + _COLUMN_STEPS[directions]
    is_inside = (next_rows >= 0) & (next_rows < height) & (next_columns >= 0) & (next_columns < width)
    cells = np.arange(directions.size)
    downstream = np.where(is_inside.ravel(), (next_rows * width + next_columns).ravel(), cells)
    return np.where(directions.ravel()[downstream] == _VOID, cells, downstream)


def _count_faults(directions: Ints, with_edges: bool = True) -> int:
    """Count the places where flow paths end, loop, turn back sharply, or cross each other.

    Real rivers have few such places, so a high count shows that the directions were wrongly decoded. A path
    that ends in a sink always counts. One that leaves the data counts only `with_edges`.
    """
    downstream = _downstream_cells(directions)
    flat = directions.ravel().astype(int)
    is_end = downstream == np.arange(len(downstream))
    is_faulty_end = is_end & (flat != _VOID) if with_edges else flat == _SINK

    # Each pass doubles the steps taken, until every way has ended or is caught in a circle.
    reached = downstream
    for _ in range(len(downstream).bit_length()):
        reached = reached[reached]
    cells_in_circles = np.unique(reached[~is_end[reached]])

    eighths_turned = (flat[downstream] - flat) % 8
    turns_back = ~is_end & (flat[downstream] < _SINK) & np.isin(eighths_turned, (3, 4, 5))  # by 135° or more

    # Two ways cross in a block of two by two cells if they take both its diagonals.
    on_falling_diagonal = (directions[:-1, :-1] == _SOUTH_EAST) | (directions[1:, 1:] == _NORTH_WEST)
    on_rising_diagonal = (directions[:-1, 1:] == _SOUTH_WEST) | (directions[1:, :-1] == _NORTH_EAST)
    crosses = on_falling_diagonal & on_rising_diagonal
    return int(is_faulty_end.sum() + len(cells_in_circles) + turns_back.sum() + crosses.sum())
