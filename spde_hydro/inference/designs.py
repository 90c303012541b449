"""Points and weights that integrate over a standard normal in a few dimensions."""

from functools import reduce
from itertools import combinations, count, islice, product
from operator import xor

import numpy as np
from scipy.special import chdtri

from spde_hydro.arrays import Floats
from spde_hydro.errors import InputError

_RADIUS = 1.1


def central_composite(size: int) -> tuple[Floats, Floats]:
    """The centre first, then axial and factorial points on one sphere (Rue, Martino and Chopin, 2009).

    The factorial part is a fraction of resolution V up to six dimensions, and IV beyond. The rule is exact
    for polynomials of degree three.
    """
    if size <= 6:
        columns: list[int] = []
        while len(columns) < size:
            taken = {reduce(xor, some) for order in (1, 2, 3) for some in combinations(columns, order)}
            columns.append(next(column for column in count(1) if column not in taken))
    else:
        columns = list(islice((column for column in count(1) if column.bit_count() % 2), size))
    runs = np.arange(2 ** columns[-1].bit_length())[:, None]
    corners = (-1.0) ** np.bitwise_count(runs & np.array(columns))
    axes = np.sqrt(size) * np.vstack([np.eye(size), -np.eye(size)])
    sphere = _RADIUS * (axes if size == 1 else np.vstack([axes, corners]))
    weights = np.full(len(sphere), 1 / (_RADIUS**2 * len(sphere)))
    return np.vstack([np.zeros(size), sphere]), np.append(1 - weights.sum(), weights)


def grid(size: int) -> tuple[Floats, Floats]:
    """An even grid over the ball that holds 99.9% of the mass (99% above three dimensions), centre first."""
    if size > 6:
        raise InputError(f"a grid over {size} hyperparameters is too large: use integration='ccd'")
    step, radius2 = (1.0, chdtri(size, 0.001)) if size <= 3 else (1.5, chdtri(size, 0.01))
    steps = int(np.sqrt(radius2) / step)
    points = step * np.array(list(product(range(-steps, steps + 1), repeat=size)))
    squares = (points**2).sum(axis=1)
    keep = np.argsort(squares, kind="stable")[: (squares <= radius2).sum()]
    weights = np.exp(-squares[keep] / 2)
    return points[keep], weights / weights.sum()


def even(count: int, size: int) -> Floats:
    """Points that fill the unit cube more evenly than random ones: a Kronecker sequence."""
    ratio = 2.0
    for _ in range(50):
        ratio = (1 + ratio) ** (1 / (size + 1))
    return (0.5 + np.arange(count)[:, None] / ratio ** np.arange(1, size + 1)) % 1
