"""A block is some rows of a matrix: a NumPy array, or a CSR array with sorted and distinct entries."""

from collections.abc import Iterator, Sequence
from copy import copy
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
from scipy import sparse

from .._types import Array
from .damage import require_sound

#: The most entries that are dense at once in a thread.
SLAB_ENTRIES = 2**24


def float_type(dtype: np.dtype) -> np.dtype:
    """The float type that holds such values. Integers would overflow when squared."""
    return np.dtype(np.float32 if np.can_cast(dtype, np.float32) else np.float64)


def precision(dtype: np.dtype) -> float:
    """The relative rounding error of such values. Integers count as doubles."""
    return float(np.finfo(dtype if dtype.kind == "f" else float).eps)


def read_only(values: Array, dtype: np.dtype | type) -> Array:
    """A contiguous view or copy, through which nothing can change the user's data."""
    view = np.ascontiguousarray(values, dtype).view()
    view.flags.writeable = False
    return view


def csr_view(indptr: Array, indices: Array, data: Array, n_columns: int) -> Any:
    """A CSR array on these arrays. SciPy's constructor would copy a small slice of a large one."""
    view = sparse.csr_array((len(indptr) - 1, n_columns), dtype=np.float32)
    view.indptr = indptr
    view.indices = indices
    view.data = data
    return view


def csr_rows(indptr: Array, indices: Any, data: Any, n_columns: int, rows: slice) -> Any:
    """A view of some rows. ``indices`` and ``data`` may be on disk, and only that part of them is read."""
    own = indptr[rows.start : rows.stop + 1]
    entries = slice(int(own[0]), int(own[-1]))
    return csr_view(own - own[0], indices[entries], data[entries], n_columns)


def with_data(x: Any, data: Array) -> Any:
    """A CSR array with the same entries and other values."""
    other = copy(x)
    other.data = data
    return other


@dataclass(frozen=True, eq=False)
class Block:
    values: Any
    #: Where the rows are in the matrix, in ascending order.
    positions: Array
    #: Whether sparse products use the compiled kernels.
    is_compiled: bool = False

    @classmethod
    def of(cls, x: Any, first: int, rows: Array | None, columns: Array, is_compiled: bool) -> "Block":
        """From NumPy or CSR rows that start at row ``first``. Only ``rows`` and ``columns`` are kept."""
        dtype = float_type(x.dtype)
        if sparse.issparse(x):
            require_sound(x)
            index_type = np.int32 if max(len(x.data), *x.shape) < 2**31 else np.int64
            indptr = read_only(x.indptr, index_type)
            x = csr_view(indptr, read_only(x.indices, index_type), read_only(x.data, dtype), x.shape[1])
        block = cls(x, first + np.arange(x.shape[0]), is_compiled)
        if rows is not None:
            block = block.pick(block.locate(rows)[1])
        values = block.take(columns).values
        if not sparse.issparse(values):
            return replace(block, values=read_only(values, dtype))
        if not values.has_canonical_format:
            # Changing the format sorts the entries far sooner than sorting each row does.
            values = values.tocsc()
            values.sum_duplicates()
            values = values.tocsr()
        return replace(block, values=values)

    @classmethod
    def stacked(cls, blocks: Sequence["Block"]) -> "Block":
        parts = [block.values for block in blocks]
        values = sparse.vstack(parts, format="csr") if blocks[0].is_sparse else np.concatenate(parts)
        return replace(
            blocks[0], values=values, positions=np.concatenate([each.positions for each in blocks])
        )

    @property
    def shape(self) -> tuple[int, int]:
        return self.values.shape

    @property
    def is_sparse(self) -> bool:
        return not isinstance(self.values, np.ndarray)

    def locate(self, positions: Array) -> tuple[Array, Array]:
        """Which of these rows of the matrix, given in ascending order, are in the block, and where."""
        first, stop = np.searchsorted(positions, [self.positions[0], self.positions[-1] + 1])
        rows = np.searchsorted(self.positions, positions[first:stop])
        is_inside = self.positions[rows] == positions[first:stop]
        return first + np.flatnonzero(is_inside), rows[is_inside]

    def pick(self, rows: Array) -> "Block":
        """These rows, given in ascending order. All of them take no copy."""
        if len(rows) == self.shape[0]:
            return self
        return replace(self, values=self.values[rows], positions=self.positions[rows])

    def take(self, columns: Array) -> "Block":
        """These columns. All of them take no copy."""
        if np.array_equal(columns, np.arange(self.shape[1])):
            return self
        if not self.is_sparse:
            return replace(self, values=np.take(self.values, columns, axis=1))
        if not self.is_compiled:
            return replace(self, values=self.values[:, columns])
        from . import kernels  # Small data do not even load numba.

        places = np.full(self.shape[1], -1, np.int32)
        places[columns] = np.arange(len(columns))
        indptr, indices, data = kernels.take_columns(*self._arrays, places)
        return replace(self, values=csr_view(indptr, indices, data, len(columns)))

    def split(self, height: int) -> Iterator[tuple[slice, "Block"]]:
        """Views of at most ``height`` rows each, with their place in this block."""
        x = self.values
        for first in range(0, self.shape[0], height):
            rows = slice(first, min(first + height, self.shape[0]))
            view = csr_rows(x.indptr, x.indices, x.data, x.shape[1], rows) if self.is_sparse else x[rows]
            yield rows, replace(self, values=view, positions=self.positions[rows])

    def height_for(self, n_entries: int) -> int:
        """How many rows hold about this many stored entries."""
        return max(n_entries * self.shape[0] // max(self.values.size, 1), 1)

    def times(self, vectors: Array) -> Array:
        if self.is_sparse and self.is_compiled and vectors.shape[1] > 1:
            from . import kernels

            product = np.zeros((self.shape[0], vectors.shape[1]), vectors.dtype)
            kernels.add_product(*self._arrays, read_only(vectors, vectors.dtype), product)
            return product
        return self.values @ vectors

    def transposed_times(self, vectors: Array) -> Array:
        if self.is_sparse and self.is_compiled and vectors.shape[1] > 1:
            return self.transposed.times(vectors)
        return self.values.T @ vectors

    def add_row_gram(self, out: Array) -> None:
        """Add ``values @ values.T`` of sparse values to ``out``, at least in the lower triangle."""
        if self.is_compiled:
            from . import kernels

            kernels.add_lower_gram(*self._arrays, self.shape[1], out)
        else:
            out += (self.values @ self.values.T).toarray()

    @cached_property
    def transposed(self) -> "Block":
        """A copy of sparse values by columns. Summing along its rows is quicker than scattering."""
        return replace(self, values=self.values.T.tocsr(), positions=np.arange(self.shape[1]))

    @property
    def _arrays(self) -> tuple[Array, Array, Array]:
        """They always have the same flags, so that each kernel compiles once."""
        x = self.values
        return read_only(x.indptr, np.int64), read_only(x.indices, np.int32), read_only(x.data, x.dtype)
