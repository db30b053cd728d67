"""How much of each component belongs in an estimate of the signal."""

import numpy as np

from .._types import Array


def shrinkage(genes: Array, cells: Array) -> Array:
    """The factor on a singular value that gives the least squared error, from the two overlaps.

    The best value is the true one times both cosines. Under equal noise, that is the observed one times this.
    """
    either = 1 - (1 - genes) * (1 - cells)
    return np.divide(genes * cells, either, out=np.zeros_like(either), where=either > 0)
