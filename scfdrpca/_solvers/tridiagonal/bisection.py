"""The eigenvalues of a tridiagonal matrix in single precision, by bisection on their bits.

LAPACK finds them one after the other. Side by side they fill the vector registers.
"""

import numpy as np

from ..._matrix.compiling import exact_kernel
from ..._matrix.lanes import padded
from ..._matrix.threads import count_parts, in_parts
from ..._types import Array

#: Positive floats have the order of their bits, in which doubling adds this.
_OCTAVE = 1 << 23
#: From 0 to infinity.
_POWERS = np.arange(256, dtype=np.int32) * _OCTAVE


def bisected_values(diagonal: Array, off: Array, count: int | None = None) -> Array:
    """All, or the ``count`` largest, in descending order. Each is rounded down, and a negative one is 0."""
    n = len(diagonal)
    ranks = np.arange(n)[::-1][:count]
    # The floor keeps 0/0 out of the counts.
    squares = np.maximum(np.append(0, off).astype(np.float32) ** 2, np.finfo(np.float32).tiny)
    diagonal = diagonal.astype(np.float32)

    def count_below(bits: Array) -> Array:
        shifts = padded(bits, bits.dtype).view(np.float32)  # A rest would be counted one by one.
        counts = np.zeros(len(shifts), np.int32)
        _count_negative_pivots(diagonal, squares, shifts, np.ones_like(shifts), counts)
        return counts[: len(bits)]

    on_powers = np.concatenate([[0], count_below(_POWERS[1:-1]), [n]])

    def bisect(part: int, n_parts: int) -> Array:
        n_below = np.array_split(ranks, n_parts)[part]
        # Values between the same two powers share their first count, each at its own place.
        power = np.searchsorted(on_powers, n_below, side="right") - 1
        first, size = on_powers[power], np.diff(on_powers)[power]
        places = _POWERS[power] + (n_below - first + 1) * _OCTAVE // (size + 1)
        grid = np.unique([places, _POWERS[power], _POWERS[power + 1]]).astype(np.int32)
        above = np.searchsorted(count_below(grid)[1:-1], n_below, side="right") + 1
        low, high = grid[above - 1], grid[above]
        while len(unsure := np.flatnonzero(high - low > 1)):
            middle = low[unsure] + (high[unsure] - low[unsure]) // 2
            is_low = count_below(middle) <= n_below[unsure]
            low[unsure[is_low]], high[unsure[~is_low]] = middle[is_low], middle[~is_low]
        return low.view(np.float32)

    return np.concatenate(in_parts(bisect, count_parts(len(ranks))), dtype=float)


@exact_kernel
def _count_negative_pivots(diagonal: Array, squares: Array, shifts: Array, pivots: Array, out: Array) -> None:
    """As many as there are eigenvalues below each shift. A pivot of 0 makes the next one minus infinity."""
    for i in range(len(diagonal)):
        entry, square = diagonal[i], squares[i]
        for k in range(len(shifts)):
            pivots[k] = pivot = (entry - shifts[k]) - square / pivots[k]
            out[k] += pivot < 0
