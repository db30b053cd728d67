"""The Gram matrices of a prepared matrix: ``XᵀX`` in one pass, and ``XXᵀ`` from memory.

*Frequent* columns are made dense and centred, for BLAS. The *rare* columns of a sparse matrix stay sparse,
and are centred afterwards. In a dense matrix, and for ``XᵀX`` of a small one, all columns count as frequent.
"""

from collections.abc import Iterable
from functools import partial
from typing import cast

import numpy as np

from .._backend import Block, CompiledCsrBlock, CsrBlock, Vectors, uses_kernels
from .._backend.base import SLAB_ENTRIES, add_into
from .._types import Array
from .preparation import Preparation
from .prepared import Prepared
from .selected import Selected, Selector, with_selected

#: From this density on, BLAS on a dense column beats the sparse kernel.
_FREQUENT_DENSITY = 0.15
#: The same for SciPy's sparse product, which small matrices use.
_FREQUENT_DENSITY_IF_SMALL = 0.02
#: Parting the columns takes as long as the products with this many frequent entries in each row.
_PARTING_ENTRIES = 16
#: Up to this density a column's mean is within its spread, so centring it afterwards loses no precision.
_MAX_RARE_DENSITY = 0.5
#: With this many rows at a time, adding up the terms takes a few percent of the time to compute them.
TERM_ROWS = 4096
#: A sum over more rows than this would lose too much in single precision.
_SINGLE_ROWS = 2**14
#: A triangle is mirrored in strips of this many columns, which fit the cache.
_STRIP = 128

_Findings = tuple[Array, Selected]


def sum_type(dtype: np.dtype, n_rows: int) -> np.dtype:
    """The precision of a Gram matrix over this many rows of this type."""
    return dtype if n_rows <= _SINGLE_ROWS else np.dtype(float)


def column_gram(matrix: Prepared) -> tuple[Array, Selected]:
    """``XᵀX``. The pass also picks the rows that the noise model needs."""
    frequent, rare = _by_density(matrix)
    # A design that also centres is removed from each tile, since a large mean would cancel in the sum.
    is_in_tiles = not matrix.centre
    preparation = matrix.preparation if is_in_tiles else matrix.preparation.without_covariates()
    task = partial(with_selected, partial(_term, preparation, frequent, rare), Selector(matrix))
    dtype = sum_type(preparation.dtype, matrix.n_rows)
    total, selected = matrix.source.reduce(
        task, partial(_merge, dtype), preparation.columns, "covariance", 2 * 8 * matrix.shape[1] ** 2
    )
    total = total.astype(dtype, copy=False)
    if len(rare):
        offsets = (preparation.mean * preparation.scale)[rare]
        total[: len(rare), : len(rare)] -= np.outer(matrix.n_rows * offsets, offsets)
        _mirror_lower(total)
        if is_in_tiles:
            preparation.take(rare).regress_gram(total[: len(rare), : len(rare)])
        places = np.argsort(np.append(rare, frequent))
        total = total[np.ix_(places, places)] if len(frequent) else total
    if not is_in_tiles:
        matrix.preparation.regress_gram(total)
    if preparation.dtype == np.float32:
        # A centred gene's zeros are all equal, so rounding drifts, and most in their squares.
        np.fill_diagonal(total, matrix.energies)
    return total, selected


def _merge(dtype: np.dtype, first: _Findings, second: _Findings) -> _Findings:
    return add_into(first[0], second[0], dtype), first[1].merge(second[1])


def _by_density(matrix: Prepared) -> tuple[Array, Array]:
    """The frequent columns, and the rare ones."""
    density = matrix.n_stored / matrix.n_rows
    is_frequent = density > _FREQUENT_DENSITY
    if not (matrix.source.is_sparse and uses_kernels(matrix.n_rows, matrix.shape[1])):
        is_frequent[:] = True
    elif density[is_frequent].sum() < _PARTING_ENTRIES and density.max() <= _MAX_RARE_DENSITY:
        is_frequent[:] = False
    return np.flatnonzero(is_frequent), np.flatnonzero(~is_frequent)


def _term(preparation: Preparation, frequent: Array, rare: Array, block: Block) -> Array:
    """A block's part of the lower triangle, with the rare columns first and not yet centred."""
    gram = np.zeros((block.shape[1],) * 2, sum_type(preparation.dtype, block.shape[0]))
    n_rare, of_frequent = len(rare), preparation.take(frequent)
    product = np.empty((len(frequent),) * 2, preparation.dtype)
    for rows, tile in of_frequent.tiles(block.take(frequent), TERM_ROWS):
        gram[n_rare:, n_rare:] += np.matmul(tile.T, tile, out=product)
        if n_rare:
            scaled = _scaled_columns(preparation, block.between(rows), rare)
            by_column = cast(CompiledCsrBlock, scaled).transposed
            by_column.add_row_gram(gram)
            gram[n_rare:, :n_rare] += by_column.times(Vectors(tile)).T
    return gram


def _scaled_columns(preparation: Preparation, block: Block, columns: Array) -> CsrBlock:
    factors = preparation.scale[columns].astype(preparation.dtype)
    return cast(CsrBlock, block).take(columns).scaled(factors)


def dense_row_gram(values: Array) -> Array:
    """``XXᵀ`` of prepared values."""
    gram = np.zeros((len(values),) * 2)
    _add_row_products(gram, np.array_split(values, values.size // SLAB_ENTRIES + 1, axis=1))
    return gram


def sparse_row_gram(matrix: Prepared, block: Block) -> Array:
    """``XXᵀ``, for a block with all rows."""
    preparation = matrix.preparation
    if uses_kernels(matrix.n_rows, matrix.shape[1]):
        frequent, rare = _by_density(matrix)
    else:
        is_frequent = matrix.n_stored > _FREQUENT_DENSITY_IF_SMALL * matrix.n_rows
        frequent, rare = np.flatnonzero(is_frequent), np.flatnonzero(~is_frequent)
    gram = np.zeros((matrix.n_rows,) * 2)
    if len(rare):
        _scaled_columns(preparation, block, rare).add_row_gram(gram)
        _mirror_lower(gram)
        preparation.centre_row_gram(gram)
    # There are at least two slabs, so that the whole matrix is never dense.
    slabs = np.array_split(frequent, matrix.n_rows * len(frequent) // SLAB_ENTRIES + 2)
    _add_row_products(gram, (preparation.take(each).dense(block.take(each)) for each in slabs if len(each)))
    return gram


def _add_row_products(gram: Array, slabs: Iterable[Array]) -> None:
    for slab in slabs:
        gram += slab @ slab.T


def _mirror_lower(square: Array) -> None:
    for start in range(0, len(square), _STRIP):
        strip, after = slice(start, start + _STRIP), slice(start + _STRIP, None)
        square[strip, strip] = np.tril(square[strip, strip]) + np.tril(square[strip, strip], -1).T
        square[strip, after] = square[after, strip].T
