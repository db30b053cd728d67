"""From a symmetric matrix A to a band, by reflections that clear a whole column of tiles in each step.

A step's reflections together are ``I + V T Vᵀ``. With ``Z = V T``, ``Y = A Z`` and ``U = Y + V Zᵀ Y / 2``,
they add ``V Uᵀ + U Vᵀ`` to the rest of A. One pass over A makes that update and the next step's Y.
"""

import math
from typing import NamedTuple

import numpy as np

from ..._matrix.compiling import exact_kernel, subroutine
from ..._matrix.lanes import add, entry, load, store, zeros
from ..._matrix.threads import count_parts, in_parts, shrinking_jobs, side_by_side
from ..._types import Array
from . import tickets
from .tiles import NEGLIGIBLE, TILE, WIDTH, add_product, add_transposed_product, clear, zero_tiles

#: The columns that a thread updates in the time that another takes to clear one.
_EARLY_COLUMNS = 6


class _Work(NamedTuple):
    #: Tile (i, j) of the lower triangle is ``a[starts[j] + i]``. Each V takes the place of what it cleared.
    a: Array
    starts: Array
    #: For each step, its T and the band's tile to the right of the diagonal.
    t: Array
    beside: Array
    #: Columns of tiles. Each job of a pass has a Y of its own, and two spare tiles.
    z: Array
    u: Array
    y: Array
    spare: Array
    identity: Array
    #: For each step, the first column of each job of its pass, and then the end.
    ranges: Array


class Band:
    def __init__(self, symmetric: Array) -> None:
        side, n_parts = math.ceil(len(symmetric) / WIDTH), count_parts(len(symmetric))
        self._n = len(symmetric)
        self._starts = starts = np.append(0, np.arange(side - 1, 0, -1).cumsum())
        self._a, self._t = a, t = zero_tiles(starts[-1] + side), zero_tiles(side)

        def pack(part: int, n_parts: int) -> None:
            for j in range(part, side, n_parts):
                column = symmetric[j * WIDTH :, j * WIDTH : (j + 1) * WIDTH]
                a[starts[j] + j :].reshape(-1, WIDTH)[: len(column), : column.shape[1]] = column

        in_parts(pack, n_parts)
        # The work from a column on goes with the square of its height.
        heights = np.outer(np.arange(side)[::-1], np.sqrt(1 - shrinking_jobs(n_parts)))
        ranges, n_jobs = side - np.rint(heights).astype(np.int64), heights.shape[1] - 1
        beside, z, u, y, spare = map(zero_tiles, [side, side, side, n_jobs * side, 2 * n_jobs])
        work = _Work(a, starts, t, beside, z, u, y, spare, np.eye(WIDTH, dtype=np.float32), ranges)
        tickets.share(lambda counters: _reduce(work, n_parts, counters), n_parts)
        #: The band: each tile on the diagonal, and the one to its right.
        self.pairs: Array = np.stack([a[starts + np.arange(side)], np.tril(beside)], axis=1)

    def restored(self, vectors: Array, n_threads: int) -> Array:
        """Take vectors from the band's basis to the matrix's. Rows that they lack count as 0."""
        out, n_tiles = np.empty((self._n, vectors.shape[1]), np.float32), math.ceil(len(vectors) / WIDTH)

        def restore(first: int) -> None:
            tiles, given = zero_tiles(len(self._starts)), vectors[:, first : first + WIDTH]
            own = tiles.reshape(-1, WIDTH)[: self._n, : given.shape[1]]
            # The entries die away, and subnormal numbers are slow.
            own[: len(given)] = given * (given**2 > NEGLIGIBLE)
            _reflect_back(self._a, self._starts, self._t, n_tiles, tiles, zero_tiles(2))
            out[:, first : first + WIDTH] = own

        side_by_side(restore, range(0, out.shape[1], WIDTH), n_threads)
        return out


@exact_kernel
def _reduce(work: _Work, n_threads: int, counters: Array) -> bool:
    """A step has three phases, of which the last is the pass, with a job for each range of columns.

    In the first, one job completes U. In the second, one clears the step's column, and others update a few.
    """
    side, n_jobs, tries = len(work.starts), n_threads + work.ranges.shape[1], 0
    while tries < tickets.PATIENCE:
        job, tries = tickets.read(counters, tickets.TAKEN), tries + 1
        step, own = job // n_jobs, job % n_jobs
        if step == side:
            return True
        is_pass = own > n_threads
        part = own - 1 - n_threads if is_pass else max(own - 1, 0)
        if tickets.read(counters, tickets.DONE) >= job - part and tickets.take(counters, job):
            if own:
                _update(work, step, part, n_threads, is_pass)
            else:
                _complete_u(work, step)
            if own == 1 and step + 1 < side:
                _clear_column(work, step)
                _combine_reflections(work, step)
            tickets.finish(counters)
            tries = 0
    return False


@subroutine
def _complete_u(work: _Work, step: int) -> None:
    """Of the step before. In the first step Y is 0, so that any V will do."""
    a, starts, _, _, z, u, y, spare, _, ranges = work
    side, last = len(starts), step - (step > 0)
    clear(u, step, side)
    for part in range(ranges.shape[1] - 1):
        # A job adds nothing above its first column.
        first, own = ranges[last, part], part * side
        for place in range(first * TILE, side * TILE, WIDTH):
            add(u, place, load(y, own * TILE + place))
    clear(spare, 0, 1)
    for i in range(step, side):
        add_transposed_product(spare, 0, z, i, u, i)
    for place in range(0, TILE, WIDTH):
        store(spare, place, 0.5 * load(spare, place))
    for i in range(step, side):
        add_product(u, i, a, starts[last] + i, spare, 0)


@subroutine
def _update(work: _Work, step: int, part: int, n_threads: int, is_pass: bool) -> None:
    """Give this part's columns the update of the step before, if they lack it. In the pass they make a Y."""
    a, starts, _, _, z, u, y, spare, identity, ranges = work
    side, v, own = len(starts), starts[step - (step > 0)], 2 * part
    late = min(step + 1 + _EARLY_COLUMNS * (n_threads - 1), side)
    if is_pass:
        first, stop, stride = ranges[step, part], ranges[step, part + 1], 1
        clear(y, part * side + first, (part + 1) * side)
    else:
        first, stop, stride = (step + part, late, n_threads - 1) if part else (step, step + 1, 1)
    for j in range(first, stop, stride):
        clear(spare, own, own + 2)
        add_transposed_product(spare, own, u, j, identity, 0)
        add_transposed_product(spare, own + 1, a, v + j, identity, 0)
        top, is_due = starts[j], step > 0 and (j >= late or not is_pass)
        for i in range(j, side):
            if is_due:
                add_product(a, top + i, a, v + i, spare, own)
                add_product(a, top + i, u, i, spare, own + 1)
            if is_pass:
                add_transposed_product(y, part * side + j, a, top + i, z, i)
                if i > j:
                    add_product(y, part * side + i, a, top + i, z, j)


@subroutine
def _clear_column(work: _Work, step: int) -> None:
    """A QR factorisation of the tiles below the diagonal, by reflections ``I - v vᵀ``. Z is its scratch."""
    a, starts, _, beside, z, _, _, _, identity, _ = work
    side, v = len(starts), starts[step]
    top, end = (step + 1) * TILE, side * TILE
    # A column's products with all columns, and with itself, are summed while the one before it is cleared.
    sums, energy = zeros(z), 0.0
    for place in range(top, end, WIDTH):
        x, row = entry(a, v * TILE + place), load(a, v * TILE + place)
        store(z, place, row)
        sums, energy = sums + x * row, energy + np.float64(x) * x
    clear(a, v + step + 1, v + side)
    for j in range(WIDTH):
        head, following = top + j * WIDTH, min(j + 1, WIDTH - 1)
        norm = np.copysign(np.sqrt(energy), entry(z, head + j))
        scale = 1 / np.sqrt(energy + norm * entry(z, head + j)) if energy > NEGLIGIBLE else 0.0
        change, x = -scale * (sums + norm * load(z, head)), np.float32(scale * (entry(z, head + j) + norm))
        store(a, v * TILE + head + j, x)
        add(z, head, x * change)
        sums, energy = zeros(z), 0.0
        for place in range(head + WIDTH, end, WIDTH):
            x = np.float32(scale * entry(z, place + j))
            row = load(z, place) + x * change
            store(a, v * TILE + place + j, x)
            store(z, place, row)
            x = entry(z, place + following)
            sums, energy = sums + x * row, energy + np.float64(x) * x
    add_transposed_product(beside, step, z, step + 1, identity, 0)


@subroutine
def _combine_reflections(work: _Work, step: int) -> None:
    """Find T and Z. The inverse of -T is 1 on its diagonal, and ``VᵀV`` above it."""
    a, starts, t, _, z, _, _, spare, identity, _ = work
    side, v = len(starts), starts[step]
    clear(spare, 0, 1)
    for i in range(step + 1, side):
        add_transposed_product(spare, 0, a, v + i, a, v + i)
    for j in range(WIDTH - 1, -1, -1):
        row = load(identity, j * WIDTH)
        for k in range(j + 1, WIDTH):
            row += entry(spare, j * WIDTH + k) * load(t, step * TILE + k * WIDTH)
        store(t, step * TILE + j * WIDTH, -1 * row)
    clear(z, step + 1, side)
    for i in range(step + 1, side):
        add_product(z, i, a, v + i, t, step)


@exact_kernel
def _reflect_back(a: Array, starts: Array, t: Array, n_tiles: int, vectors: Array, spare: Array) -> None:
    """The vectors are 0 below ``n_tiles``, so the steps that start there leave them as they are."""
    side = len(starts)
    for step in range(n_tiles - 2, -1, -1):
        v = starts[step]
        clear(spare, 0, 2)
        for i in range(step + 1, side):
            add_transposed_product(spare, 0, a, v + i, vectors, i)
        add_product(spare, 1, t, step, spare, 0)
        for i in range(step + 1, side):
            add_product(vectors, i, a, v + i, spare, 1)
