"""From a user's array of any kind to a source, or to a function of its rows."""

from collections.abc import Callable
from contextlib import closing
from copy import copy
from functools import partial
from typing import Any

import numpy as np
from scipy import sparse

from .._types import Array
from .blocks import Block, csr_rows
from .dask import DaskSource
from .resources import ordered_map, thread_count
from .sources import BackedSource, DenseSource, DerivedSource, Source, SparseSource, require_on_host

_SOURCES: tuple[type[Source], ...] = (DaskSource, SparseSource, BackedSource, DenseSource)


def as_source(x: Any) -> Source:
    require_on_host(x)
    kind = next((kind for kind in _SOURCES if kind.accepts(x)), None)
    if kind is None:
        raise TypeError(
            f"A matrix of type {type(x).__module__}.{type(x).__name__} is not supported. Pass a NumPy array, "
            "a SciPy sparse matrix, a Dask array or a matrix backed by h5ad or zarr."
        )
    if len(x.shape) != 2:
        raise ValueError(f"The matrix must have two dimensions, but its shape is {x.shape}.")
    if np.dtype(x.dtype).kind not in "biuf":
        raise TypeError(
            f"The matrix must hold real numbers, but its dtype is {x.dtype}. Convert it with .astype(float)."
        )
    return kind(x)


# --- A function of the rows that keeps zeros: applied block by block, or to give a new matrix ---


#: It takes a NumPy or CSR array, with its rows' and its columns' places in the matrix. It gives the new
#: values: an array of the same shape, or one value for each stored entry.
RowFunction = Callable[[Any, Array, Array], Array]

#: The function gets this many rows at a time, so that what it holds for each entry stays small.
_ROWS_AT_ONCE = 256


class MappedSource(DerivedSource):
    def __init__(self, base: Source, function: RowFunction, dtype: np.dtype) -> None:
        super().__init__(base, partial(_mapped_block, function, dtype), base.shape[0], dtype)
        self._function = function

    def take_rows(self, rows: Array) -> Source:
        """The rows are picked first, so that the function sees no others."""
        return MappedSource(self.base.take_rows(rows), partial(_of_picked, self._function, rows), self.dtype)


def _mapped_block(function: RowFunction, dtype: np.dtype, columns: Array, block: Block) -> Block:
    values = _applied(function, block.as_array(), block.positions, columns, dtype, n_workers=1)
    return type(block)(values, block.positions)


def _of_picked(function: RowFunction, picked: Array, x: Any, rows: Array, columns: Array) -> Array:
    return function(x, picked[rows], columns)


def mapped(x: Any, function: RowFunction, dtype: type = np.float32) -> Any:
    """A NumPy array, a CSR matrix or a Dask array, as ``x`` is dense, sparse or lazy."""
    if DaskSource.accepts(x):
        meta = x._meta.tocsr() if sparse.issparse(x._meta) else x._meta
        return x.map_blocks(partial(_mapped_chunk, function, dtype), meta=meta.astype(dtype))
    rows = np.arange(x.shape[0])
    columns = np.arange(x.shape[1])
    return _applied(function, _with_own_indices(x, dtype), rows, columns, np.dtype(dtype), thread_count())


def _mapped_chunk(function: RowFunction, dtype: type, chunk: Any, block_info: Any) -> Any:
    rows, columns = (np.arange(*ends) for ends in block_info[0]["array-location"])
    return _applied(function, _with_own_indices(chunk, dtype), rows, columns, np.dtype(dtype), n_workers=1)


def _with_own_indices(x: Any, dtype: type) -> Any:
    """The new sparse matrix takes over the indices, which it must not share with the user's."""
    if not sparse.issparse(x):
        return np.asarray(x)
    x = x.tocsr()
    # Small integers could overflow when an entry's parts are summed.
    data = x.data.astype(dtype, copy=False)
    own = type(x)((data, x.indices.copy(), x.indptr.copy()), shape=x.shape)
    if not own.has_canonical_format:
        own.data = data.copy()
        own.sum_duplicates()
    return own


def _applied(
    function: RowFunction, x: Any, rows: Array, columns: Array, dtype: np.dtype, n_workers: int
) -> Any:
    is_sparse = sparse.issparse(x)
    values = np.empty(x.data.shape if is_sparse else x.shape, dtype)

    def fill(first: int) -> None:
        part = slice(first, min(first + _ROWS_AT_ONCE, len(rows)))
        if is_sparse:
            entries = slice(x.indptr[part.start], x.indptr[part.stop])
            view = csr_rows(x.indptr, x.indices, x.data, x.shape[1], part)
            values[entries] = function(view, rows[part], columns)
        else:
            values[part] = function(x[part], rows[part], columns)

    with closing(ordered_map(fill, range(0, len(rows), _ROWS_AT_ONCE), n_workers)) as steps:
        list(steps)
    if not is_sparse:
        return values
    result = copy(x)
    result.data = values
    return result
