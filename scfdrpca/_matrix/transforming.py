"""Apply a function of the rows that keeps zeros: to a block, or to a whole array, which gives a new one."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
from scipy import sparse

from .._resources import ordered_map, thread_count
from .._types import Array
from .blocks import Block, with_data
from .dask import is_dask

#: It takes a NumPy or CSR array, with its rows' and its columns' places in the matrix. It gives the new
#: values: an array of the same shape, or one value for each stored entry.
RowFunction = Callable[[Any, Array, Array], Array]

#: The function gets about this many entries at a time, so that what it holds for each stays in the cache.
_ENTRIES_AT_ONCE = 2**18


def transformed_block(
    function: RowFunction, block: Block, columns: Array, dtype: type = np.float32, n_workers: int = 1
) -> Block:
    x = block.values
    values = np.empty(x.data.shape if block.is_sparse else x.shape, dtype)

    def fill(job: tuple[slice, Block]) -> None:
        rows, part = job
        place = slice(x.indptr[rows.start], x.indptr[rows.stop]) if block.is_sparse else rows
        values[place] = function(part.values, part.positions, columns)

    list(ordered_map(fill, block.split(block.height_for(_ENTRIES_AT_ONCE)), n_workers))
    return replace(block, values=with_data(x, values) if block.is_sparse else values)


def transformed_array(function: RowFunction, x: Any, dtype: type = np.float32) -> Any:
    """A NumPy array, a CSR matrix or a Dask array, as ``x`` is dense, sparse or lazy."""
    if not is_dask(x):
        return _transformed_chunk(
            function, dtype, x, [{"array-location": [(0, n) for n in x.shape]}], thread_count()
        )
    meta = x._meta.tocsr() if sparse.issparse(x._meta) else x._meta
    return x.map_blocks(partial(_transformed_chunk, function, dtype), meta=meta.astype(dtype))


def _transformed_chunk(
    function: RowFunction, dtype: type, x: Any, block_info: Any, n_workers: int = 1
) -> Any:
    rows, columns = (np.arange(*ends) for ends in block_info[0]["array-location"])
    if not sparse.issparse(x):
        return transformed_block(function, Block(np.asarray(x), rows), columns, dtype, n_workers).values
    x = x.tocsr()
    # Small integers could overflow when an entry's parts are summed. The user's indices must not be shared.
    own = type(x)((x.data.astype(dtype, copy=False), x.indices.copy(), x.indptr.copy()), shape=x.shape)
    if not own.has_canonical_format:
        own.data = own.data.copy()
        own.sum_duplicates()
    return transformed_block(function, Block(own, rows), columns, dtype, n_workers).values
