"""From a band to a tridiagonal matrix, row by row.

The reflection ``I - v vᵀ`` that clears a row makes a bulge in the band. Further ones, each a tile further
down, chase it to the end.
"""

import numpy as np

from ..._matrix.compiling import exact_kernel
from ..._matrix.lanes import add, entry, load, store, sum_of, zeros
from ..._types import Array
from .tiles import NEGLIGIBLE, WIDTH, zero_tiles

#: Entry (i, j) lies at ``i * _STRIDE + j``, which leaves a row one tile to the left and two to the right.
_STRIDE = 3 * WIDTH - 1


class Chase:
    def __init__(self, rows: Array, n: int) -> None:
        """Takes ``Band.rows``, of which the first ``n`` count."""
        i = np.arange(len(rows))[:, None]
        band = np.zeros((len(rows) + 2 * WIDTH) * (_STRIDE + 1), np.float32)
        band[i * _STRIDE + i // WIDTH * WIDTH + np.arange(2 * WIDTH)] = rows
        self._n, self._count = n, int(np.ceil(np.arange(2, n) / WIDTH).sum())
        # The kernel needs one row before the first reflector, and one after the last.
        self._reflectors = zero_tiles(self._count // WIDTH + 2)
        _chase(band, n, self._reflectors, np.eye(WIDTH, dtype=np.float32))
        self.diagonal: Array = band[:: _STRIDE + 1][:n].astype(float)
        self.off: Array = band[1 :: _STRIDE + 1][: n - 1].astype(float)

    def restore(self, vectors: Array) -> None:
        """Take vectors to the band's basis, in place. Their tiles must reach one past the band's end."""
        _reflect_back(self._reflectors, self._count, self._n, vectors)


@exact_kernel
def _chase(band: Array, n: int, reflectors: Array, identity: Array) -> None:
    """Keeps the upper triangle, and both triangles of each square on the diagonal that it reflects."""
    at = WIDTH
    for row in range(n - 2):
        # The last reflection owes the rows from ``top`` on its v times ``owed``.
        top, owed = row, zeros(band)
        for first in range(row + 1, n, WIDTH):
            above, corner = top * _STRIDE + first, first * _STRIDE + first
            # The square has moved on by one since the last chase, so its last row is new.
            for i in range(WIDTH - 1):
                store(band, corner + (WIDTH - 1) * _STRIDE + i, entry(band, corner + i * _STRIDE + WIDTH - 1))
            x, v = load(band, above) + entry(reflectors, at - WIDTH) * owed, zeros(band)
            energy, head = sum_of(x * x), sum_of(x * load(identity, 0))
            if energy > NEGLIGIBLE:
                norm = np.copysign(np.sqrt(energy), head)
                v = 1 / np.sqrt(energy + norm * head) * (x + norm * load(identity, 0))
            store(reflectors, at, v)
            u = next_owed = zeros(band)

            for i in range(first - top):
                x = load(band, above + i * _STRIDE) + entry(reflectors, at - WIDTH + i) * owed
                store(band, above + i * _STRIDE, x - sum_of(x * v) * v)
            for i in range(WIDTH):
                place, own = corner + i * _STRIDE, entry(reflectors, at + i)
                u = u - own * load(band, place)
                next_owed = next_owed - own * load(band, place + WIDTH)
            u = u - np.float32(0.5) * sum_of(u * v) * v
            store(reflectors, at + WIDTH, u)
            for i in range(WIDTH):
                x = load(band, corner + i * _STRIDE) + entry(reflectors, at + i) * u
                store(band, corner + i * _STRIDE, x + entry(reflectors, at + WIDTH + i) * v)
            top, owed, at = first, next_owed, at + WIDTH


@exact_kernel
def _reflect_back(reflectors: Array, count: int, n: int, vectors: Array) -> None:
    at = count * WIDTH
    for row in range(n - 3, -1, -1):
        for first in range(n - 1 - (n - 2 - row) % WIDTH, row, -WIDTH):
            even = odd = zeros(vectors)  # Two sums, so that neither waits for the other.
            for i in range(WIDTH):
                own, x = entry(reflectors, at + i), load(vectors, (first + i) * WIDTH)
                even, odd = odd, even - own * x
            along = even + odd
            for i in range(WIDTH):
                add(vectors, (first + i) * WIDTH, entry(reflectors, at + i) * along)
            at -= WIDTH
