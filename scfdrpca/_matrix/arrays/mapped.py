"""A function of a matrix's rows that keeps zeros: applied block by block, or to give a new matrix."""

from collections.abc import Callable, Generator
from contextlib import closing
from copy import copy
from functools import partial
from typing import Any

import numpy as np
from scipy import sparse

from ..._backend import Block
from ..._backend.csr import csr_rows
from ..._progress import Progress
from ..._types import Array
from ..threads import ordered_map, thread_count
from .base import Source, T
from .dask import DaskSource

#: It takes a NumPy or CSR array, with its rows' and its columns' places in the matrix. It gives the new
#: values: an array of the same shape, or one value for each stored entry.
RowFunction = Callable[[Any, Array, Array], Array]

#: The function gets this many rows at a time, so that what it holds for each entry stays small.
_ROWS_AT_ONCE = 256


class MappedSource(Source):
    """The matrix stays where and as it is."""

    def __init__(self, source: Source, function: RowFunction, dtype: np.dtype) -> None:
        self._source = source
        self._function = function
        self.x = source.x
        self.shape = source.shape
        self.dtype = dtype
        self.is_sparse = source.is_sparse
        self.in_memory = source.in_memory
        self.n_pending = source.n_pending

    @property
    def progress(self) -> Progress:
        return self._source.progress

    @progress.setter
    def progress(self, progress: Progress) -> None:
        self._source.progress = progress

    def map(
        self, task: Callable[[Block], T], columns: Array, label: str, task_bytes: int = 0
    ) -> Generator[T, None, None]:
        on_mapped = partial(_on_mapped, task, self._function, self.dtype, columns)
        return self._source.map(on_mapped, columns, label, task_bytes)

    def reduce(
        self,
        task: Callable[[Block], T],
        combine: Callable[[T, T], T],
        columns: Array,
        label: str,
        task_bytes: int = 0,
    ) -> T:
        on_mapped = partial(_on_mapped, task, self._function, self.dtype, columns)
        return self._source.reduce(on_mapped, combine, columns, label, task_bytes)


def _on_mapped(
    task: Callable[[Block], T], function: RowFunction, dtype: np.dtype, columns: Array, block: Block
) -> T:
    values = _applied(function, block.as_array(), block.positions, columns, dtype, n_workers=1)
    return task(type(block)(values, block.positions))


def mapped(x: Any, function: RowFunction) -> Any:
    """In single precision: a NumPy array, a CSR matrix or a Dask array, as ``x`` is dense, sparse or lazy."""
    if DaskSource.accepts(x):
        meta = x._meta.tocsr() if sparse.issparse(x._meta) else x._meta
        return x.map_blocks(partial(_mapped_chunk, function), meta=meta.astype(np.float32))
    rows = np.arange(x.shape[0])
    columns = np.arange(x.shape[1])
    return _applied(function, _own_copy(x), rows, columns, np.dtype(np.float32), thread_count())


def _mapped_chunk(function: RowFunction, chunk: Any, block_info: Any) -> Any:
    rows, columns = (np.arange(*ends) for ends in block_info[0]["array-location"])
    return _applied(function, _own_copy(chunk), rows, columns, np.dtype(np.float32), n_workers=1)


def _own_copy(x: Any) -> Any:
    """The new sparse matrix takes over the indices, which it must not share with the user's."""
    if not sparse.issparse(x):
        return np.asarray(x)
    x = x.tocsr(copy=True)
    # Small integers could overflow when an entry's parts are summed.
    x.data = x.data.astype(np.float32, copy=False)
    x.sum_duplicates()
    return x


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
