"""A block of sparse rows, with SciPy's arithmetic."""

from copy import copy
from functools import lru_cache
from typing import Any, Self

import numpy as np
from scipy import sparse

from .._types import Array
from .base import Block, float_type, is_all, read_only
from .damage import require_sound
from .summary import RunningSums, Summary, hashed


def csr_view(indptr: Array, indices: Array, data: Array, n_columns: int) -> Any:
    """A CSR array on these arrays. SciPy's constructor would copy a small slice of a large one."""
    view = copy(_empty(len(indptr) - 1, n_columns))
    view.indptr, view.indices, view.data = indptr, indices, data
    return view


@lru_cache(maxsize=8)
def _empty(n_rows: int, n_columns: int) -> Any:
    """Copying this takes a tenth of the time to construct one, and tiles come by the thousand."""
    return sparse.csr_array((n_rows, n_columns), dtype=np.float32)


def csr_rows(indptr: Array, indices: Any, data: Any, n_columns: int, rows: slice) -> Any:
    """A view of some rows. ``indices`` and ``data`` may be on disk, and only that part of them is read."""
    own = indptr[rows.start : rows.stop + 1]
    entries = slice(int(own[0]), int(own[-1]))
    return csr_view(own - own[0], indices[entries], data[entries], n_columns)


class CsrBlock(Block):
    """No entry is stored twice, but the indices need not be sorted."""

    is_sparse = True

    @classmethod
    def of(cls, rows: Any, positions: Array, columns: Array) -> Self:
        require_sound(rows)
        index_type = np.int32 if max(len(rows.data), *rows.shape) < 2**31 else np.int64
        indptr, indices = read_only(rows.indptr, index_type), read_only(rows.indices, index_type)
        data = read_only(rows.data, float_type(rows.data.dtype))
        values = cls(csr_view(indptr, indices, data, rows.shape[1]), positions).take(columns).values
        if not values.has_canonical_format:
            # Changing the format sorts the entries far sooner than sorting each row does.
            by_column = values.tocsc()
            by_column.sum_duplicates()
            values = values if by_column.nnz == values.nnz else by_column.tocsr()
        return cls(values, positions)

    def as_array(self) -> Any:
        """With sorted indices. SciPy would sort them in place, which the user's read-only arrays refuse."""
        return self.values if self.values.has_sorted_indices else self.values.sorted_indices()

    def _view(self, rows: slice) -> Any:
        return csr_rows(self.values.indptr, self.values.indices, self.values.data, self.shape[1], rows)

    def _with_data(self, data: Array) -> Any:
        return csr_view(self.values.indptr, self.values.indices, data, self.shape[1])

    def take(self, columns: Array) -> Self:
        return self if is_all(columns, self.shape[1]) else type(self)(self.values[:, columns], self.positions)

    def above(self, *below: Self) -> Self:
        values, positions = zip(*((each.values, each.positions) for each in (self, *below)), strict=True)
        return type(self)(sparse.vstack(values, format="csr"), np.concatenate(positions))

    def dense(self, buffer: Array) -> Array:
        return self._with_data(self.values.data.astype(buffer.dtype, copy=False)).toarray(out=buffer)

    def squared(self) -> Self:
        return type(self)(self._with_data(np.square(self.values.data, dtype=float)), self.positions)

    def in_doubles(self) -> Any:
        """A CSR array with its own copy of the values."""
        return self._with_data(self.values.data.astype(float))

    def scaled(self, factors: Array) -> Self:
        """With each column multiplied by a factor, in the factors' precision."""
        return type(self)(self._with_data(self.values.data * factors[self.values.indices]), self.positions)

    def add_row_gram(self, out: Array) -> None:
        """Add ``values @ values.T`` to ``out``. Only the lower triangle is sure to be added."""
        out += (self.values @ self.values.T).toarray()

    def weighted_sums(self, weights: Any) -> Array:
        return (weights.T.tocsr() @ self.values).toarray()

    def summarise(self) -> Summary:
        sums = RunningSums.of(self._view(slice(0, 1)).toarray()[0], self.positions)
        n_stored = self._add_to(sums)
        sums.add_zeros(self.shape[0] - n_stored)
        return sums.summary(n_stored, self.values.data)

    def _add_to(self, sums: RunningSums) -> Array:
        """Add the stored entries, and count them by column."""
        by_column = self.values.tocsc()
        n_stored, doubles = np.diff(by_column.indptr).astype(np.int64), by_column.data.astype(float)
        deviations, seen = doubles - sums.first_row.repeat(n_stored), np.flatnonzero(n_stored)
        for total, operation, entries in (
            (sums.lowest, np.minimum, doubles),
            (sums.highest, np.maximum, doubles),
            (sums.deviations, np.add, deviations),
            (sums.squares, np.add, deviations**2),
        ):
            total[seen] = operation(total[seen], operation.reduceat(entries, by_column.indptr[seen]))
        hashes = csr_view(by_column.indptr, by_column.indices, hashed(doubles, deviations), self.shape[0])
        sums.column_hashes[:], sums.row_hashes[:] = hashes @ sums.row_keys, hashes.T @ sums.column_keys
        return n_stored
