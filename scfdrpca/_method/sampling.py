"""The cells on which genes are chosen: random ones, and those that hold the most of rare genes.

A random sample misses a rare type. But the rarer a type, the fewer cells have its markers, and so the more
its own cells stand out.
"""

from dataclasses import dataclass
from functools import partial

import numpy as np

from .._matrix import Matrix
from .._matrix.blocks import Block, with_data
from .._types import Array

#: This share of a sample goes to the cells that stand out.
_OUTLYING_SHARE = 0.2
#: A single count of a gene that fewer cells have would outweigh the markers of a rare type.
_MIN_CELLS = 15


@dataclass(frozen=True, eq=False)
class _Found:
    drawn: list[Block]
    outlying: Block
    rarities: Array


def draw_sample(matrix: Matrix, n_seen: Array, max_cells: int | None, seed: int) -> Matrix:
    """At most so many cells, in memory, in one pass. ``n_seen`` is how many cells have each gene."""
    if max_cells is None or matrix.n_cells <= max_cells:
        return matrix.of_cells(np.arange(matrix.n_cells), matrix.load())
    n_outlying = int(_OUTLYING_SHARE * max_cells)
    drawn = np.sort(np.random.default_rng(seed).choice(matrix.n_cells, max_cells - n_outlying, replace=False))
    gene_weights = np.divide(1, n_seen, out=np.zeros(len(n_seen), np.float32), where=n_seen >= _MIN_CELLS)
    task = partial(_look, matrix, drawn, gene_weights, n_outlying)
    found = matrix.run(task, "sampling", partial(_merge, n_outlying))
    cells = Block.stacked([*found.drawn, found.outlying])
    return matrix.of_cells(cells.positions, cells.values)


def _look(matrix: Matrix, drawn: Array, gene_weights: Array, n_outlying: int, stored: Block) -> _Found:
    block = matrix.values(stored)
    x = block.values
    rarities = (with_data(x, x.data**2) if block.is_sparse else x**2) @ gene_weights
    if matrix.weights is not None:
        # Else the shallowest cells would stand out, by their noise alone.
        rarities = rarities * matrix.weights.values[block.positions]
    _, rows = block.locate(drawn)
    rarities[rows] = -1
    return _highest([block.pick(rows)], block, rarities, n_outlying)


def _merge(n_outlying: int, above: _Found, below: _Found) -> _Found:
    block = Block.stacked([above.outlying, below.outlying])
    return _highest(above.drawn + below.drawn, block, np.append(above.rarities, below.rarities), n_outlying)


def _highest(drawn: list[Block], block: Block, rarities: Array, count: int) -> _Found:
    rows = np.argsort(-rarities, kind="stable")[:count]
    rows = np.sort(rows[rarities[rows] >= 0])
    return _Found(drawn, block.pick(rows), rarities[rows])
