"""The eigenvectors of a band for its largest values, by inverse iteration, with one value in each lane.

Those of the tridiagonal matrix would have to go back through every reflection of the chase.
"""

import numpy as np

from ..._matrix.compiling import exact_kernel, subroutine
from ..._matrix.lanes import aligned, lane_count, load, store, zeros
from ..._matrix.threads import side_by_side
from ..._types import Array
from .tiles import WIDTH

#: The values that are worked on at once.
GROUP = lane_count(np.dtype(float))
#: The least distance between shifts, as a share of their size. It is about the error in the values.
_SPACING = 1e-7 * np.sqrt(2)
#: A value below this share of the largest is spaced as if it had that size.
_SMALLEST = 1e-4
#: Each step shrinks another vector's part by the value's error over the gap to that vector's value.
_STEPS = 2
#: The numbers in a row of the factors.
_ROW = (WIDTH + 1) * GROUP


def band_vectors(pairs: Array, n: int, values: Array, n_threads: int) -> Array:
    """As columns of any length, for ``Band.pairs``. Those of tied values are not orthogonal."""
    row, column = np.arange(WIDTH)[:, None], np.arange(WIDTH)[:, None] + np.arange(WIDTH + 1)
    diagonals = np.zeros((n + WIDTH, WIDTH + 1))
    diagonals[:n] = pairs[:, column // WIDTH, row, column % WIDTH].reshape(-1, WIDTH + 1)[:n]
    shifts = _apart(np.append(values, np.zeros(-len(values) % GROUP)))

    def iterate(first: int) -> Array:
        factors = aligned((n + WIDTH, _ROW), shifts.dtype, np.empty)
        vectors = aligned((n + WIDTH, GROUP), shifts.dtype)
        vectors[:n] = np.random.default_rng(first).uniform(-1, 1, (n, GROUP))
        _factorise(diagonals, shifts[first : first + GROUP], factors)
        for _ in range(_STEPS):
            _solve(factors, n, vectors)
        return vectors[:n]

    return np.hstack(side_by_side(iterate, range(0, len(shifts), GROUP), n_threads))[:, : len(values)]


def _apart(values: Array) -> Array:
    """Equal shifts would lead to the same vector, and one that is just a diagonal entry to a pivot of 0."""
    rising = values[::-1]
    spacings = _SPACING * np.maximum(rising, _SMALLEST * values[0])
    steps = spacings.cumsum()
    return (np.maximum.accumulate(rising - steps) + steps + spacings / 10)[::-1].copy()


@exact_kernel
def _factorise(diagonals: Array, shifts: Array, out: Array) -> None:
    """The band less each shift as ``Uᵀ D U``. A row of ``out`` takes 1 / D, and U beside its diagonal.

    Without pivoting a small pivot loses digits, of which double precision has nine to spare.
    """
    for i in range(len(out)):
        for k in range(WIDTH + 1):
            store(out, i * _ROW + k * GROUP, zeros(out) + diagonals[i, k])
        if i >= WIDTH:
            _eliminate(out, (i - WIDTH) * _ROW, shifts)


@subroutine
def _eliminate(out: Array, row: int, shifts: Array) -> None:
    inverse = 1 / (load(out, row) - load(shifts, 0))
    store(out, row, inverse)
    for k in range(1, WIDTH + 1):
        factor, below = load(out, row + k * GROUP) * inverse, row + k * (_ROW - GROUP)
        for m in range(k, WIDTH + 1):
            place = m * GROUP
            store(out, below + place, load(out, below + place) - factor * load(out, row + place))
        store(out, row + k * GROUP, factor)


@exact_kernel
def _solve(factors: Array, n: int, vectors: Array) -> None:
    for i in range(n):
        x = load(vectors, i * GROUP)
        for k in range(1, WIDTH + 1):
            place = (i + k) * GROUP
            store(vectors, place, load(vectors, place) - x * load(factors, i * _ROW + k * GROUP))
        store(vectors, i * GROUP, x * load(factors, i * _ROW))
    for i in range(n - 1, -1, -1):
        x = load(vectors, i * GROUP)
        for k in range(WIDTH, 0, -1):
            x = x - load(factors, i * _ROW + k * GROUP) * load(vectors, (i + k) * GROUP)
        store(vectors, i * GROUP, x)
