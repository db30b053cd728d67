"""The Gram matrices of a prepared matrix: ``XᵀX`` in one pass, and ``XXᵀ`` from memory."""

from collections.abc import Callable
from functools import partial, reduce
from itertools import chain, islice
from typing import cast

import numpy as np

from .._types import Array
from .blocks import Block, SparseBlock, as_block, kernels
from .blocks.base import SLAB_ENTRIES, add_into
from .blocks.csr import Rows
from .blocks.panels import Operand
from .packing import Packing
from .preparation import Preparation
from .prepared import Prepared
from .selected import Selected, Selector
from .syrk import upper_gram
from .threads import threads_for_square

#: From this density on, BLAS on a densified column beats the sparse kernel.
_FREQUENT_DENSITY = 0.15
#: Parting the columns takes as long as the products with this many frequent entries in each row.
_PARTING_ENTRIES = 16
#: Up to this density a column's mean is within its spread, so centring it afterwards loses no precision.
_MAX_RARE_DENSITY = 0.5
#: The Gram matrix of this many columns stays in the cache, in whatever order it is written.
_CACHED_COLUMNS = 800
#: Rows of a sparse block times its columns, of which the frequent ones are dense at once.
_SPARSE_ENTRIES = 2**22
_MIN_ROWS = 2048
#: A sum over more rows than this, as of a large Dask chunk, would lose too much in single precision.
_SINGLE_ROWS = 2**14
#: Columns in a strip that fits the cache.
_STRIP = 128
#: A dense tile is still in the cache when BLAS reads it, and has the rows that BLAS needs for its full speed.
_TILE_ENTRIES, _MIN_TILE_ROWS = 2**19, 640

_Findings = tuple[Array, Selected]


def column_gram(matrix: Prepared) -> tuple[Array, Selected]:
    """In the precision of its sums. The pass also picks the rows that the noise model needs."""
    preparation, n_columns = matrix.preparation.without_covariates(), matrix.shape[1]
    packing, is_sparse = Packing(*_by_density(matrix)), matrix.source.is_sparse
    term = partial(_sparse_term, preparation, packing) if is_sparse else partial(_dense_term, preparation)
    task = partial(_term_and_rows, term, Selector(matrix))
    dtype = _sum_type(preparation, matrix.n_rows)
    total, selected = matrix.source.reduce(
        task, partial(_merge, dtype), preparation.columns, "covariance", 2 * 8 * n_columns**2
    )
    total = total.astype(dtype, copy=False)
    if is_sparse:
        # The frequent columns are centred already.
        offsets = (preparation.mean * preparation.scale)[packing.rare]
        total = packing.unpacked(total, offsets * np.sqrt(matrix.n_rows))
    else:
        _mirror_lower(total.T)
    matrix.preparation.regress_gram(total)
    if preparation.dtype == np.float32:
        # A centred gene's zeros are all equal, so rounding drifts, and most in their squares.
        np.fill_diagonal(total, matrix.energies)
    return total, selected


def _sum_type(preparation: Preparation, n_rows: int) -> np.dtype:
    return preparation.dtype if n_rows <= _SINGLE_ROWS else np.dtype(float)


def _term_and_rows(term: Callable[[Block], Array], select: Selector, block: Block) -> _Findings:
    return term(block), select(block)


def _merge(dtype: np.dtype, first: _Findings, second: _Findings) -> _Findings:
    return add_into(first[0], second[0], dtype), first[1].merge(second[1])


def _by_density(matrix: Prepared) -> tuple[Array, Array]:
    """Frequent columns are centred and densified for BLAS, and rare ones are centred afterwards."""
    density = matrix.n_stored / matrix.n_rows
    is_frequent = density > _FREQUENT_DENSITY
    if density[is_frequent].sum() < _PARTING_ENTRIES and density.max() <= _MAX_RARE_DENSITY:
        is_frequent[:] = False
    return np.flatnonzero(is_frequent), np.flatnonzero(~is_frequent)


def _dense_term(preparation: Preparation, block: Block) -> Array:
    """Only the upper triangle. Tiles are summed in their own precision up to a slab, and slabs in double."""
    n_columns = block.shape[1]
    entries = max(_TILE_ENTRIES, _MIN_TILE_ROWS * n_columns)
    tiles = (tile for _, tile in preparation.tiles(block, entries))
    slabs = (chain([first], islice(tiles, SLAB_ENTRIES // entries + 1)) for first in tiles)
    return reduce(add_into, (upper_gram(slab, n_columns, preparation.dtype) for slab in slabs))


def _sparse_term(preparation: Preparation, packing: Packing, block: Block) -> Array:
    """Packed, and with the rare columns not yet centred."""
    (frequent, rare), all_rows = packing, cast(SparseBlock, block).rows
    gram = np.zeros(packing.size, _sum_type(preparation, block.shape[0]))
    among_frequent, across, among_rare = packing.parts(gram)
    is_cached = len(rare) <= _CACHED_COLUMNS
    # The direct kernel sums in its output, where many equal terms would drift in single precision.
    square = np.zeros((len(rare) * is_cached,) * 2)
    height = max(_SPARSE_ENTRIES // block.shape[1], _MIN_ROWS)
    for first in range(0, block.shape[0], height):
        rows = all_rows.between(first, first + height)
        rare_rows = (rows.take(rare) if len(frequent) else rows).scaled(
            preparation.scale[rare], preparation.dtype
        )
        if is_cached:
            kernels.add_column_products(rare_rows.arrays, square)
        else:
            by_column = rare_rows.transposed()
            by_column.add_row_products(rare_rows.indptr, packing.row_starts, among_rare)
        if len(frequent):
            dense = preparation.take(frequent).dense(as_block(rows, first, frequent))
            among_frequent += dense.T @ dense
            for start in range(0, len(frequent), _STRIP):
                strip = dense[:, start : start + _STRIP]
                across[:, start : start + _STRIP] += (
                    rare_rows.transposed_times(strip)
                    if is_cached
                    else by_column.times(Operand(strip, np.zeros_like(strip[0])))
                )
    if is_cached:
        among_rare[:] = square[np.tri(len(rare), dtype=bool)]
    return gram


def dense_row_gram(values: Array) -> Array:
    slabs = np.array_split(values, values.size // SLAB_ENTRIES + 1, axis=1)
    return reduce(add_into, (slab @ slab.T for slab in slabs)).astype(float, copy=False)


def sparse_row_gram(matrix: Prepared, rows: Rows) -> Array:
    preparation, (frequent, rare) = matrix.preparation, _by_density(matrix)
    gram = np.zeros((matrix.n_rows, matrix.n_rows))
    rare_rows = rows.take(rare).scaled(preparation.scale[rare], preparation.dtype)
    column_starts = np.append(0, np.bincount(rare_rows.indices, minlength=len(rare)).cumsum())
    rare_rows.add_row_products(column_starts, np.arange(0, gram.size, len(gram)), gram.ravel())
    del rare_rows
    _mirror_lower(gram)
    preparation.centre_row_gram(gram)
    # At least two slabs, so that the whole matrix is never dense.
    for columns in np.array_split(frequent, matrix.n_rows * len(frequent) // SLAB_ENTRIES + 2):
        slab = preparation.take(columns).dense(as_block(rows, 0, columns))
        with threads_for_square(len(gram)):
            gram += slab @ slab.T
    return gram


def _mirror_lower(square: Array) -> None:
    for start in range(0, len(square), _STRIP):
        strip, after = slice(start, start + _STRIP), slice(start + _STRIP, None)
        square[strip, strip] = np.tril(square[strip, strip]) + np.tril(square[strip, strip], -1).T
        square[strip, after] = square[after, strip].T
