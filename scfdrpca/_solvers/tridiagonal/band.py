"""From a symmetric matrix A to a band, by reflections that clear a whole column of tiles in each step.

A step's reflections together are ``I + V T Vᵀ``. With ``Z = V T``, ``Y = A Z`` and ``U = Y + V Zᵀ Y / 2``,
they add ``V Uᵀ + U Vᵀ`` to the rest of A. One pass over A makes that update and the next step's Y.
"""

import math
from typing import NamedTuple

import numpy as np

from ..._matrix.compiling import exact_kernel, subroutine
from ..._matrix.lanes import add, entry, load, store, zeros
from ..._matrix.threads import count_parts, in_parts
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
    #: Columns of tiles. Each part of a pass has a Y of its own, and two spare tiles.
    z: Array
    u: Array
    y: Array
    spare: Array
    identity: Array


class Band:
    def __init__(self, symmetric: Array) -> None:
        side, n_parts = math.ceil(len(symmetric) / WIDTH), count_parts(len(symmetric))
        self._starts = starts = np.append(0, np.arange(side - 1, 0, -1).cumsum())
        self._a, self._t = a, t = zero_tiles(starts[-1] + side), zero_tiles(side)

        def pack(part: int, n_parts: int) -> None:
            for j in range(part, side, n_parts):
                column = symmetric[j * WIDTH :, j * WIDTH : (j + 1) * WIDTH]
                a[starts[j] + j :].reshape(-1, WIDTH)[: len(column), : column.shape[1]] = column

        in_parts(pack, n_parts)
        beside, z, u, y, spare = map(zero_tiles, [side, side, side, n_parts * side, 2 * n_parts])
        work = _Work(a, starts, t, beside, z, u, y, spare, np.eye(WIDTH, dtype=np.float32))
        tickets.share(lambda counters: _reduce(work, n_parts, counters), n_parts)
        pairs = np.concatenate([a[starts + np.arange(side)], np.tril(beside)], axis=2)
        #: Each row of the band, from the first column of its diagonal tile on.
        self.rows: Array = pairs.reshape(-1, 2 * WIDTH)

    def restore(self, vectors: Array) -> None:
        """Take a column of tiles from the band's basis to the matrix's, in place."""
        _reflect_back(self._a, self._starts, self._t, vectors, zero_tiles(2))


@exact_kernel
def _reduce(work: _Work, n_parts: int, counters: Array) -> bool:
    """A step has three phases, each with a job for each part. The last is the pass.

    Part 0 completes U in the first. In the second it clears the step's column, and the others update a few.
    """
    side, tries = len(work.starts), 0
    while tries < tickets.PATIENCE:
        job, tries = tickets.read(counters, tickets.TAKEN), tries + 1
        step, phase, part = job // (3 * n_parts), job // n_parts % 3, job % n_parts
        if step == side:
            return True
        if tickets.read(counters, tickets.DONE) >= job - part and tickets.take(counters, job):
            if phase:
                _update(work, step, part, n_parts, phase == 2)
            elif part == 0:
                _complete_u(work, step)
            if phase == 1 and part == 0 and step + 1 < side:
                _clear_column(work, step)
                _combine_reflections(work, step)
            tickets.finish(counters)
            tries = 0
    return False


@subroutine
def _complete_u(work: _Work, step: int) -> None:
    """Of the step before. In the first step Y is 0, so that any V will do."""
    a, starts, _, _, z, u, y, spare, _ = work
    side, v = len(starts), starts[step - (step > 0)]
    for place in range(step * TILE, side * TILE, WIDTH):
        total = zeros(y)
        for own in range(place, len(y) * TILE, side * TILE):
            total += load(y, own)
            store(y, own, zeros(y))
        store(u, place, total)
    clear(spare, 0, 1)
    for i in range(step, side):
        add_transposed_product(spare, 0, z, i, u, i)
    for place in range(0, TILE, WIDTH):
        store(spare, place, 0.5 * load(spare, place))
    for i in range(step, side):
        add_product(u, i, a, v + i, spare, 0)


@subroutine
def _update(work: _Work, step: int, part: int, n_parts: int, is_pass: bool) -> None:
    """Give this part's columns the update of the step before, if they lack it. In the pass they add to Y."""
    a, starts, _, _, z, u, y, spare, identity = work
    side, v, own = len(starts), starts[step - (step > 0)], 2 * part
    late = min(step + 1 + _EARLY_COLUMNS * (n_parts - 1), side)
    if is_pass:
        first, stop, stride = step + 1 + part, side, n_parts
    else:
        first, stop, stride = (step + part, late, n_parts - 1) if part else (step, step + 1, 1)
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
    a, starts, _, beside, z, _, _, _, identity = work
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
    a, starts, t, _, z, _, _, spare, identity = work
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
def _reflect_back(a: Array, starts: Array, t: Array, vectors: Array, spare: Array) -> None:
    side = len(starts)
    for step in range(side - 2, -1, -1):
        v = starts[step]
        clear(spare, 0, 2)
        for i in range(step + 1, side):
            add_transposed_product(spare, 0, a, v + i, vectors, i)
        add_product(spare, 1, t, step, spare, 0)
        for i in range(step + 1, side):
            add_product(vectors, i, a, v + i, spare, 1)
