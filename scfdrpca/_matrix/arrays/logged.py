"""``log(1 + x * row factor * column factor)`` in single precision: as a new matrix, or block by block."""

from collections.abc import Callable, Generator
from functools import partial
from typing import Any

import numpy as np
from scipy import sparse

from ..._backend import Block
from ..._types import Array
from .base import Source, T
from .dask import DaskSource

#: Sparse rows are scaled this many at a time, since each stored entry needs its own copy of a factor.
_ROWS_AT_ONCE = 1024


def logged(x: Any, row_factors: Array, column_factors: Array | None) -> Any:
    """A NumPy array, a CSR matrix or a Dask array, as ``x`` is dense, sparse or lazy."""
    if DaskSource.accepts(x):
        meta = (x._meta.tocsr() if sparse.issparse(x._meta) else x._meta).astype(np.float32)
        return x.map_blocks(partial(_logged_chunk, row_factors, column_factors), meta=meta)
    rows = row_factors.astype(np.float32)
    columns = None if column_factors is None else column_factors.astype(np.float32)
    if not sparse.issparse(x):
        values = np.multiply(np.asarray(x), rows[:, None], dtype=np.float32)
        if columns is not None:
            values *= columns
        return np.log1p(values, out=values)
    x = x.tocsr(copy=True)
    x.data = x.data.astype(np.float32, copy=False)
    x.sum_duplicates()
    for first in range(0, len(rows), _ROWS_AT_ONCE):
        bounds = x.indptr[first : first + _ROWS_AT_ONCE + 1]
        entries = slice(bounds[0], bounds[-1])
        values = x.data[entries]
        values *= rows[first : first + _ROWS_AT_ONCE].repeat(np.diff(bounds))
        if columns is not None:
            values *= columns[x.indices[entries]]
        np.log1p(values, out=values)
    return x


def _logged_chunk(row_factors: Array, column_factors: Array | None, chunk: Any, block_info: Any) -> Any:
    rows, columns = (slice(*ends) for ends in block_info[0]["array-location"])
    return logged(chunk, row_factors[rows], None if column_factors is None else column_factors[columns])


class LoggedSource(Source):
    """The counts stay where and as they are."""

    def __init__(self, counts: Source, row_factors: Array, column_factors: Array | None) -> None:
        super().__init__(counts.x)
        self._counts, self._row_factors, self._column_factors = counts, row_factors, column_factors
        self.is_sparse, self.in_memory, self.n_pending = counts.is_sparse, counts.in_memory, counts.n_pending
        self.dtype = np.dtype(np.float32)

    def _on_counts(self, task: Callable[[Block], T], columns: Array) -> Callable[[Block], T]:
        column_factors = None if self._column_factors is None else self._column_factors[columns]
        return partial(_on_logged, task, self._row_factors, column_factors)

    def map(
        self, task: Callable[[Block], T], columns: Array, label: str, task_bytes: int = 0
    ) -> Generator[T, None, None]:
        return self._counts.map(self._on_counts(task, columns), columns, label, task_bytes)

    def reduce(
        self,
        task: Callable[[Block], T],
        combine: Callable[[T, T], T],
        columns: Array,
        label: str,
        task_bytes: int = 0,
    ) -> T:
        return self._counts.reduce(self._on_counts(task, columns), combine, columns, label, task_bytes)


def _on_logged(
    task: Callable[[Block], T], row_factors: Array, column_factors: Array | None, block: Block
) -> T:
    values = logged(block.as_array(), row_factors[block.positions], column_factors)
    return task(type(block)(values, block.positions))
