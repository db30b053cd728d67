"""The eigenvalues of a tridiagonal matrix in single precision, by bisection on their bits.

LAPACK finds them one after the other. Side by side they fill the vector registers.
"""

import numpy as np

from ..._matrix.compiling import exact_kernel
from ..._matrix.threads import count_parts, in_parts
from ..._types import Array

#: The bits above these are found for all values at once, on a shared grid.
_OWN_BITS = 20


def bisected_values(diagonal: Array, off: Array) -> Array:
    """In descending order, each rounded down to single precision. Negative ones come back as 0."""
    # The floor keeps 0/0 out of the counts.
    squares = np.maximum(np.append(0, off).astype(np.float32) ** 2, np.finfo(np.float32).tiny)
    diagonal = diagonal.astype(np.float32)

    def count_below(bits: Array) -> Array:
        counts = np.zeros_like(bits)
        _count_negative_pivots(
            diagonal, squares, bits.view(np.float32), np.ones(len(bits), np.float32), counts
        )
        return counts

    # Positive floats have the order of their bits.
    grid = np.arange(0, int(np.float32(np.inf).view(np.int32)), 1 << _OWN_BITS, dtype=np.int32)
    on_grid = count_below(grid)[1:]

    def bisect(part: int, n_parts: int) -> Array:
        n_below = np.array_split(np.arange(len(diagonal))[::-1], n_parts)[part]
        bits = grid[np.searchsorted(on_grid, n_below, side="right")]
        for place in reversed(range(_OWN_BITS)):
            raised = bits | np.int32(1 << place)
            bits = np.where(count_below(raised) <= n_below, raised, bits)
        return bits.view(np.float32)

    return np.concatenate(in_parts(bisect, count_parts(len(diagonal))), dtype=float)


@exact_kernel
def _count_negative_pivots(diagonal: Array, squares: Array, shifts: Array, pivots: Array, out: Array) -> None:
    """As many as there are eigenvalues below each shift. A pivot of 0 makes the next one minus infinity."""
    for i in range(len(diagonal)):
        entry, square = diagonal[i], squares[i]
        for k in range(len(shifts)):
            pivots[k] = pivot = (entry - shifts[k]) - square / pivots[k]
            out[k] += pivot < 0
