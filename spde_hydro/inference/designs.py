"""Points and weights that integrate over a standard normal in a few dimensions."""

from functools import reduce
from itertools import combinations, count, islice, product
from operator import xor
from typing import NamedTuple

import numpy as np
from scipy.special import chdtri

from spde_hydro.arrays import Floats
from spde_hydro.errors import InputError

_RADIUS = 1.1
"""The radius of a central composite design, in units of the root of its dimension."""


class NormalRule(NamedTuple):
    """Points (points, dimensions), of which the first is the centre, and weights that sum to one."""

    points: Floats
    weights: Floats


def central_composite(size: int) -> NormalRule:
    """A central composite design that integrates over a standard normal in `size` dimensions.

    It has the centre, and axial and factorial points on one sphere (Rue, Martino and Chopin, 2009). The rule
    is exact for polynomials of degree three.
    """
    on_sphere = np.sqrt(size) * np.vstack([np.eye(size), -np.eye(size)])
    if size > 1:
        on_sphere = np.vstack([on_sphere, _factorial_corners(size)])
    weights = np.full(len(on_sphere), 1 / (_RADIUS**2 * len(on_sphere)))
    return NormalRule(np.vstack([np.zeros(size), _RADIUS * on_sphere]), np.append(1 - weights.sum(), weights))


def _factorial_corners(size: int) -> Floats:
    """A two-level fractional factorial design: some corners (runs, size) of the cube ±1.

    Its resolution is V up to six dimensions, and IV beyond. Each dimension takes one column of a Hadamard
    matrix, whose entry (run, column) is -1 to the power of the number of bits that the two indices share. So
    the product of two columns is the column whose index is the exclusive or of theirs.
    """
    if size <= 6:
        columns: list[int] = []
        while len(columns) < size:
            columns.append(_first_independent_column(columns))
    else:
        with_odd_bit_counts = (column for column in count(1) if column.bit_count() % 2 == 1)
        columns = list(islice(with_odd_bit_counts, size))
    runs = np.arange(2 ** columns[-1].bit_length())[:, None]
    return (-1.0) ** np.bitwise_count(runs & np.array(columns))


def _first_independent_column(columns: list[int]) -> int:
    """The lowest index of a Hadamard matrix's column that is no product of up to three of these `columns`.

    The product of columns is the column whose index is the exclusive or of their indices.
    """
    products = set()
    for factor_count in (1, 2, 3):
        for factors in combinations(columns, factor_count):
            products.add(reduce(xor, factors))
    return next(column for column in count(1) if column not in products)


def grid(size: int) -> NormalRule:
    """An even grid over the ball that holds 99.9% of the mass, or 99% above three dimensions."""
    if size > 6:
        raise InputError(f"a grid over {size} hyperparameters is too large: use integration='ccd'")
    # The mass is a standard normal's in `size` dimensions, so the squared radius is a χ² quantile.
    if size <= 3:
        spacing = 1.0
        squared_radius = chdtri(size, 0.001)
    else:
        spacing = 1.5
        squared_radius = chdtri(size, 0.01)
    reach = int(np.sqrt(squared_radius) / spacing)
    points = spacing * np.array(list(product(range(-reach, reach + 1), repeat=size)))
    squares = (points**2).sum(axis=1)
    outwards = np.argsort(squares, kind="stable")
    inside = outwards[squares[outwards] <= squared_radius]
    weights = np.exp(-squares[inside] / 2)
    return NormalRule(points[inside], weights / weights.sum())


def kronecker_points(count: int, size: int) -> Floats:
    """Points (count, size) that fill the unit cube more evenly than random ones: a Kronecker sequence.

    Its steps are the inverse powers of the root of x^(size + 1) = x + 1, which extends the golden ratio.
    """
    ratio = 2.0
    for _ in range(50):
        ratio = (1 + ratio) ** (1 / (size + 1))
    return (0.5 + np.arange(count)[:, None] / ratio ** np.arange(1, size + 1)) % 1
