"""The simplest priors of latent variables, and the joint prior of independent sets of them."""

import numpy as np
from scipy import sparse

from spde_hydro.fields.matern import MarkovBlock


def independent(size: int, sd: float) -> MarkovBlock:
    """The prior of so many independent normal variables."""
    return MarkovBlock(sparse.eye_array(size, format="csc") / sd**2, -2 * size * np.log(sd))


def flat(size: int) -> MarkovBlock:
    """The flat prior of `size` variables: a precision matrix of zeros.

    Each variable adds log 2π to the log-determinant, which cancels the normal's constant and makes the
    density 1. The `pin` is the precision that is added for a factorisation if the variables have constraints.
    """
    return MarkovBlock(sparse.csc_array((size, size)), size * np.log(2 * np.pi), pin=1.0)


def join_priors(blocks: list[MarkovBlock]) -> MarkovBlock:
    """The joint prior of independent sets of variables, whose precision is block diagonal.

    The arrays are joined directly, which is far quicker than `sparse.block_diag`. The `pin`, which scales the
    precision that is added to factorise a constrained prior, is the last block's: a component puts its
    constrained block last.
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
