"""From a band to a tridiagonal matrix with the same eigenvalues, row by row.

The reflection ``I - v vᵀ`` that clears a row makes a bulge in the band. Further ones, each a tile further
down, chase it to the end. For the next row, every tile lies one place further along the diagonal.

Row and column i have the *slot* ``i % WIDTH`` in their tile. To move a tile, one slot is written anew and
all other entries stay. So no lanes straddle two cache lines.
"""

from typing import Any

import numpy as np

from ..._matrix.compiling import exact_kernel, subroutine
from ..._matrix.lanes import entry, load, store, sum_of, zeros
from ..._types import Array
from .tiles import NEGLIGIBLE, TILE, WIDTH, times_lanes, zero_tiles

#: Pairs of empty tiles at each end, so that a chase begins and ends with steps like all others.
_MARGIN = 3
#: Places of the vectors whose single entries a step reads.
_LAST_V, _V, _U, _ALONG = range(0, 4 * WIDTH, WIDTH)


def chased(pairs: Array, n: int) -> tuple[Array, Array]:
    """The diagonal and the entries beside it, for ``Band.pairs`` that are 0 past ``n`` rows and columns."""
    tiles, out = zero_tiles(2 * (len(pairs) + 2 * _MARGIN)), np.empty((2, n))
    tiles.reshape(-1, *pairs.shape[1:])[_MARGIN:-_MARGIN] = pairs
    _chase(tiles, np.eye(WIDTH, dtype=np.float32), zero_tiles(1), out)
    return out[0], out[1, 1:]


@exact_kernel
def _chase(tiles: Array, identity: Array, held: Array, out: Array) -> None:
    """The chase from ``first`` on clears the row before it, which lies in the margin."""
    n, start = out.shape[1], 2 * TILE * (_MARGIN - 1)
    for first in range(n):
        slot, cleared = first % WIDTH, (first + WIDTH - 1) % WIDTH
        row, unit = cleared, load(identity, slot * WIDTH)
        # The last reflection still owes the tile above its v times ``owed``.
        v = owed = zeros(tiles)
        for corner in range(start, start + 2 * TILE * ((n - 1 - first) // WIDTH + 3), 2 * TILE):
            above, beside = corner - TILE, corner + TILE
            store(held, _LAST_V, load(held, _V))
            store(held, _V, v)
            u = next_owed = zeros(tiles)
            for i in range(WIDTH):
                u = u - entry(held, _V + i) * load(tiles, corner + i * WIDTH)
                next_owed = next_owed - entry(held, _V + i) * load(tiles, beside + i * WIDTH)
            u = u - np.float32(0.5) * sum_of(u * v) * v
            store(held, _U, u)
            # Found this early so that the work below hides the wait for its roots.
            x = load(tiles, beside + row * WIDTH) + entry(held, _V + row) * next_owed
            next_v = _reflector(x, unit)

            store(held, _ALONG, times_lanes(tiles, above, v) + sum_of(owed * v) * load(held, _LAST_V))
            for i in range(WIDTH):
                x = load(tiles, corner + i * WIDTH) + entry(held, _V + i) * u
                store(tiles, corner + i * WIDTH, x + entry(held, _U + i) * v)
            for i in range(WIDTH):
                x = load(tiles, above + i * WIDTH) + entry(held, _LAST_V + i) * owed
                store(tiles, above + i * WIDTH, x - entry(held, _ALONG + i) * v)
            if corner == start + 2 * TILE:
                out[0, first] = entry(tiles, corner + slot * WIDTH + slot)
                out[1, first] = entry(tiles, above + cleared * WIDTH + slot)
            if corner > start:
                _move(tiles, corner - 2 * TILE, slot)
            v, owed, row = next_v, next_owed, slot


@subroutine
def _reflector(x: Any, unit: Any) -> Any:
    """The v that turns x into a multiple of ``unit``."""
    energy, head = sum_of(x * x), sum_of(x * unit)
    norm = np.copysign(np.sqrt(energy), head)
    scale = np.float32(1) / np.sqrt(energy + norm * head) if energy > NEGLIGIBLE else np.float32(0)
    return scale * (x + norm * unit)


@subroutine
def _move(tiles: Array, corner: int, slot: int) -> None:
    """Give this slot of a pair of tiles to the row and the column that follow them."""
    beside, following, row = corner + TILE, corner + 2 * TILE, slot * WIDTH
    store(tiles, corner - TILE + row + slot, entry(tiles, beside + row + slot))
    for i in range(WIDTH):
        moved = entry(tiles, beside + i * WIDTH + slot)
        store(tiles, corner + i * WIDTH + slot, moved)
        store(tiles, corner + row + i, moved)
        store(tiles, beside + i * WIDTH + slot, 0)
    store(tiles, corner + row + slot, entry(tiles, following + row + slot))
    store(tiles, beside + row, load(tiles, following + row))
