"""Sparse rows in the one form that the kernels take."""

from collections.abc import Callable
from functools import reduce
from itertools import pairwise
from operator import iadd
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from ..._types import Array
from ..threads import side_by_side
from . import kernels
from .base import float_type, frozen
from .panels import Operand, as_rows, empty_panels, empty_rows, from_panels

_Arrays = tuple[Array, Array, Array]

#: With fewer, handing work to a thread takes as long as the work.
_MIN_ENTRIES_PER_THREAD = 2**18
_DAMAGED = (
    "The sparse matrix is damaged: its indices do not fit its shape. "
    "Its check_format() method tells more; build or export it again."
)


class Rows(NamedTuple):
    """CSR rows. Unlike a slice of a SciPy matrix, a slice of these copies nothing."""

    indptr: Array
    indices: Array
    data: Array
    n_columns: int

    @classmethod
    def of(cls, matrix: Any) -> "Rows":
        if isinstance(matrix, Rows):
            return matrix
        matrix = matrix.tocsr()
        return cls(matrix.indptr, matrix.indices, matrix.data, matrix.shape[1])

    @classmethod
    def empty(cls, n_rows: int, dtype: np.dtype | type) -> "Rows":
        return cls(np.zeros(n_rows + 1, np.int64), np.empty(0, np.int32), np.empty(0, dtype), 0)

    @property
    def n_rows(self) -> int:
        return len(self.indptr) - 1

    @property
    def arrays(self) -> _Arrays:
        data = frozen(self.data, float_type(self.data.dtype))
        return frozen(self.indptr, np.int64), frozen(self.indices, np.int32), data

    def between(self, start: int, stop: int) -> "Rows":
        indptr = self.indptr[start : stop + 1].astype(np.int64)
        entries = slice(indptr[0], indptr[-1])
        return Rows(indptr - indptr[0], self.indices[entries], self.data[entries], self.n_columns)

    def take(self, columns: Array) -> "Rows":
        """These columns, without repeated entries. All of them, if nothing is amiss, take no copy."""
        indptr, indices, data = self.arrays
        if indptr[0] != 0 or indptr[-1] > min(len(indices), len(data)) or (np.diff(indptr) < 0).any():
            raise ValueError(_DAMAGED)
        if np.array_equal(columns, np.arange(self.n_columns)) and kernels.is_canonical(
            self.arrays, self.n_columns
        ):
            return Rows(indptr, indices, data, self.n_columns).between(0, self.n_rows)
        places = np.full(self.n_columns, -1, np.int32)
        places[columns] = np.arange(len(columns))
        new = np.zeros_like(indptr), np.empty_like(indices), np.empty_like(data)
        if not kernels.take_columns(
            (indptr, indices, data), places, np.full(len(columns), -1, np.int64), new
        ):
            raise ValueError(_DAMAGED)
        return Rows(*new, len(columns)).between(0, self.n_rows)

    def pick(self, rows: Array) -> "Rows":
        """A copy of these rows."""
        indptr, indices, data = arrays = self.arrays
        new_indptr = np.append(0, (indptr[rows + 1] - indptr[rows]).cumsum())
        new = new_indptr, np.empty(new_indptr[-1], indices.dtype), np.empty(new_indptr[-1], data.dtype)
        kernels.pick_rows(arrays, indptr[rows], new)
        return Rows(*new, self.n_columns)

    def above(self, below: "Rows") -> "Rows":
        indptr = np.append(self.indptr, below.indptr[1:] + self.indptr[-1])
        return Rows(
            indptr, np.append(self.indices, below.indices), np.append(self.data, below.data), self.n_columns
        )

    def scaled(self, scale: Array, dtype: np.dtype) -> "Rows":
        scale, is_even = scale.astype(dtype), (scale == scale[:1]).all()
        return self._replace(data=self.data * (scale[:1] if is_even else scale[self.indices]))

    def to_scipy(self) -> Any:
        index_type = np.int32 if len(self.data) < 2**31 else np.int64
        # SciPy copies a slice of a much larger array, if it can see that array.
        data, indices = (np.asarray(each.data) for each in (self.data, self.indices))
        arrays = data, indices, self.indptr.astype(index_type)
        return sparse.csr_array(arrays, shape=(self.n_rows, self.n_columns))

    def transposed(self) -> "Rows":
        return Rows.of(self.to_scipy().T)

    def add_row_products(self, column_starts: Array, row_starts: Array, out: Array) -> None:
        """Add the lower triangle of ``rows @ rows.T`` to a flat array, with its rows at ``row_starts``.

        ``column_starts`` is the transpose's ``indptr``.
        """
        starts, arrays = column_starts.astype(np.int64), self.arrays
        transpose = starts, np.empty(len(self.data), np.uint32), np.empty_like(arrays[2])
        kernels.add_lower_products(arrays, transpose, starts.copy(), np.zeros(self.n_rows), row_starts, out)

    def _in_parts(self, task: Callable[[_Arrays, slice], Any], n_threads: int) -> list[Any]:
        """Run the task on parts with about equal numbers of entries, side by side."""
        if (n_parts := min(n_threads, len(self.data) // _MIN_ENTRIES_PER_THREAD)) <= 1:
            return [task(self.arrays, slice(None))]
        cuts = np.searchsorted(self.indptr, np.linspace(0, self.indptr[-1], n_parts + 1)[1:-1])
        jobs = [(self.between(a, b).arrays, slice(a, b)) for a, b in pairwise([0, *cuts, self.n_rows])]
        return side_by_side(lambda job: task(*job), jobs, n_parts)

    def times(self, operand: Operand, n_threads: int = 1) -> Array:
        """In the operand's precision."""
        dense = operand.values
        if dense.shape[1] == 1:
            vector, out = frozen(dense[:, 0], float), np.full(self.n_rows, operand.offsets[0], float)
            self._in_parts(lambda part, at: kernels.times_vector(part, vector, out[at]), n_threads)
            return out[:, None].astype(dense.dtype, copy=False)
        panels, offsets = operand.panels
        out = empty_rows(self.n_rows, panels, np.empty)
        count = dense.shape[1]
        self._in_parts(
            lambda part, at: kernels.times_panels(part, panels, offsets, count, out[at]), n_threads
        )
        return out[:, :count]

    def transposed_times(self, dense: Array, n_threads: int = 1) -> Array:
        def with_vector(part: _Arrays, at: slice) -> Array:
            out = np.zeros(self.n_columns)
            kernels.transposed_times_vector(part, frozen(dense[at, 0], float), out)
            return out

        def with_panels(part: _Arrays, at: slice) -> Array:
            out = empty_panels(self.n_columns, dense.shape[1], dense.dtype)
            kernels.transposed_times_panels(part, as_rows(dense[at], out), out)
            return out

        is_vector = dense.shape[1] == 1
        total = reduce(iadd, self._in_parts(with_vector if is_vector else with_panels, n_threads))
        return total[:, None].astype(dense.dtype) if is_vector else from_panels(total, dense.shape[1])
