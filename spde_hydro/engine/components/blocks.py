"""The simplest priors of latent variables, and the joint prior of independent sets of them."""

import numpy as np
from scipy import sparse

from spde_hydro.fields.matern import MarkovBlock


def independent(size: int, sd: float) -> MarkovBlock:
    """The prior of so many independent normal variables."""
    return MarkovBlock(sparse.eye_array(size, format="csc") / sd**2, -2 * size * np.log(sd))


def flat(size: int) -> MarkovBlock:
    """The flat prior of so many variables. Each counts as 2π in the determinant, so the density is 1."""
    return MarkovBlock(sparse.csc_array((size, size)), size * np.log(2 * np.pi), pin=1.0)


def side_by_side(blocks: list[MarkovBlock]) -> MarkovBlock:
    """The joint prior of independent sets of variables. It has the last one's pin.

    The arrays are joined directly, which is far quicker than `sparse.block_diag`.
    """
    if len(blocks) == 1:
        return blocks[0]
    indices = []
    column_starts = [np.zeros(1, np.int64)]
    size = np.int64(0)
    entry_count = np.int64(0)
    for block in blocks:
        indices.append(block.precision.indices + size)
        column_starts.append(block.precision.indptr[1:] + entry_count)
        size += block.precision.shape[0]
        entry_count += block.precision.nnz
    entries = np.concatenate([block.precision.data for block in blocks])
    precision = sparse.csc_array(
        (entries, np.concatenate(indices), np.concatenate(column_starts)), (size, size)
    )
    return MarkovBlock(precision, sum(block.logdet for block in blocks), blocks[-1].pin)
