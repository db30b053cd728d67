"""The Gram matrices: XᵀX in one pass, and XXᵀ from memory.

Frequent columns are made dense and centred, for BLAS. The rare columns of a sparse matrix stay sparse, and
are centred afterwards.
"""

from collections.abc import Callable
from dataclasses import replace
from functools import partial

import numpy as np

from .._matrix import Matrix
from .._matrix.blocks import SLAB_ENTRIES, Block, with_data
from .._matrix.centring import Centring
from .._types import Array
from .noisiest import NoisiestCells, noisiest_picker

#: From this density on, BLAS on a dense column beats the sparse kernel.
_FREQUENT_DENSITY = 0.15
#: The same for SciPy's sparse product, which small matrices use for XXᵀ. For XᵀX it never wins.
_FREQUENT_DENSITY_IF_SMALL = 0.02
#: With this many rows at a time, adding up the terms takes a few percent of the time to compute them.
TERM_ROWS = 4096
#: A sum over more rows than this would lose too much in single precision.
SINGLE_ROWS = 2**14

_Findings = tuple[Array, NoisiestCells]


def sum_type(dtype: np.dtype, n_rows: int) -> np.dtype:
    """The precision of a Gram matrix over this many rows of this type."""
    return dtype if n_rows <= SINGLE_ROWS else np.dtype(float)


def _by_density(matrix: Matrix, least_if_small: float) -> tuple[Array, Array]:
    """The frequent columns, and the rare ones."""
    least = _FREQUENT_DENSITY if matrix.source.is_compiled else least_if_small
    is_frequent = matrix.moments.n_stored[matrix.kept] > least * len(matrix.rows)
    return np.flatnonzero(is_frequent), np.flatnonzero(~is_frequent)


def column_gram(matrix: Matrix, centring: Centring, energies: Array) -> _Findings:
    """``XᵀX``. The pass also picks the rows that the noise model needs."""
    frequent, rare = _by_density(matrix, 0)
    task = partial(_term, matrix, centring, frequent, rare, noisiest_picker(matrix, centring, energies))
    dtype = sum_type(centring.dtype, len(matrix.rows))
    task_bytes = 2 * 8 * len(energies) ** 2
    gram, noisiest = matrix.run(
        task, "covariance", partial(_merge, dtype), rows=matrix.rows, task_bytes=task_bytes
    )
    gram = gram.astype(dtype, copy=False)
    if len(rare):
        effects = centring.effects[:, rare] * centring.multipliers[rare]
        gram[: len(rare), : len(rare)] -= (centring.design.T @ centring.design @ effects).T @ effects
        _mirror_lower(gram)
        places = np.argsort(np.append(rare, frequent))
        gram = gram[np.ix_(places, places)]
    if centring.dtype == np.float32:
        # A centred gene's zeros are all equal, so rounding drifts, and most in their squares.
        np.fill_diagonal(gram, energies)
    return gram, noisiest


def _term(
    matrix: Matrix,
    centring: Centring,
    frequent: Array,
    rare: Array,
    pick: Callable[[Block], NoisiestCells],
    stored: Block,
) -> _Findings:
    """A block's part of the lower triangle, with the rare columns first and not yet centred."""
    block = matrix.fitted(matrix.values(stored))
    gram = np.zeros((block.shape[1],) * 2, sum_type(centring.dtype, block.shape[0]))
    n_rare = len(rare)
    for _, part in block.split(TERM_ROWS):
        tile = centring.take(frequent).dense(part.take(frequent))
        gram[n_rare:, n_rare:] += tile.T @ tile
        if n_rare:
            by_column = _scaled_columns(centring, part, rare).transposed
            by_column.add_row_gram(gram)
            gram[n_rare:, :n_rare] += by_column.times(tile).T
        del tile
    return gram, pick(block)


def _merge(dtype: np.dtype, first: _Findings, second: _Findings) -> _Findings:
    return np.add(first[0], second[0], dtype=dtype), first[1].merge(second[1])


def row_gram(matrix: Matrix, centring: Centring, blocks: list[Block]) -> Array:
    """``XXᵀ``, from all blocks."""
    n_rows = len(matrix.rows)
    frequent, rare = _by_density(matrix, _FREQUENT_DENSITY_IF_SMALL)
    gram = np.zeros((n_rows, n_rows))
    if len(rare):
        Block.stacked([_scaled_columns(centring, block, rare) for block in blocks]).add_row_gram(gram)
        _mirror_lower(gram)
        basis = matrix.design @ matrix.to_basis
        # In strips, so that no second array of this size is needed.
        for side in (gram, gram.T):
            along = basis.T @ side
            for rows in np.array_split(np.arange(n_rows), 16):
                side[rows] -= basis[rows] @ along
    # There are at least two slabs, so that the whole matrix is never dense.
    for columns in np.array_split(frequent, n_rows * len(frequent) // SLAB_ENTRIES + 2):
        slab = centring.take(columns).dense(Block.stacked([block.take(columns) for block in blocks]))
        gram += slab @ slab.T
    return gram


def _scaled_columns(centring: Centring, block: Block, columns: Array) -> Block:
    x = block.take(columns).values
    factors = centring.multipliers[columns].astype(centring.dtype)
    return replace(block, values=with_data(x, x.data * factors[x.indices]))


def _mirror_lower(square: Array) -> None:
    for row in range(len(square)):
        square[row, row + 1 :] = square[row + 1 :, row]
