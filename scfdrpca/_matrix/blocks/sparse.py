"""A block of sparse rows."""

from typing import Any

import numpy as np

from ..._types import Array
from . import kernels
from .base import Block, frozen
from .csr import Rows
from .panels import Operand
from .summary import Summary, hash_keys


class SparseBlock(Block):
    def __init__(self, rows: Rows, positions: int | Array) -> None:
        """The kernels trust the indices, so the rows must have passed ``Rows.take``."""
        self._rows = Rows(*rows.arrays, rows.n_columns)
        super().__init__((rows.n_rows, rows.n_columns), positions)

    @property
    def rows(self) -> Rows:
        return self._rows

    def as_array(self) -> Any:
        return self.rows.to_scipy()

    def take(self, columns: Array) -> "SparseBlock":
        return SparseBlock(self.rows.take(columns), self.positions)

    def pick(self, rows: Array) -> "SparseBlock":
        return SparseBlock(self.rows.pick(rows), self.positions[rows])

    def above(self, below: "SparseBlock") -> "SparseBlock":
        return SparseBlock(self.rows.above(below.rows), np.append(self.positions, below.positions))

    def summarise(self) -> Summary:
        n_rows, n_columns = self.shape
        first, shift, sums = self.rows.between(0, 1), np.zeros(n_columns), np.zeros((n_columns, 5))
        shift[first.indices] = first.data
        sums[:, 2:4] = shift[:, None]
        hashes = np.zeros(n_rows, np.uint64), np.zeros(n_columns, np.uint64)
        keys = hash_keys(int(self.positions[0]), n_rows), hash_keys(0, n_columns)
        kernels.summarise_sparse(self.rows.arrays, shift, *keys, sums, *hashes)
        sums, n_stored = sums.T[:4].copy(), sums[:, 4].astype(np.int64)
        has_zero = n_stored < n_rows
        sums[2:, has_zero] = np.minimum(sums[2, has_zero], 0), np.maximum(sums[3, has_zero], 0)
        with np.errstate(all="ignore"):
            sums[:2] += (n_rows - n_stored) * np.array([-shift, shift**2])
        return Summary.from_shifted_sums(shift, sums, n_stored, hashes, self.rows.data)

    def write(self, first: int, shift: Array, factor: Array, out: Array) -> None:
        out[:] = (-shift * factor).astype(out.dtype)
        indptr, indices, data = self.rows.arrays
        kernels.centre_sparse((indptr[first:], indices, data), shift, factor, out)

    def both_forms(self) -> tuple[tuple[Array, Array, Array], Array]:
        arrays = self.rows.arrays
        return arrays, frozen(np.empty((self.shape[0], 0)), arrays[2].dtype)

    def times(self, vectors: Operand) -> Array:
        return self.rows.times(vectors)

    def transposed_times(self, vectors: Array) -> Array:
        return self.rows.transposed_times(vectors)

    def row_squares(self, shift: Array, weights: Array) -> Array:
        """``(values - shift)² @ weights``."""
        out = np.full(self.shape[0], shift**2 @ weights)
        kernels.add_row_squares(self.rows.arrays, frozen(shift, float), frozen(weights, float), out)
        return out

    def column_squares(self, shift: Array, weights: Array) -> Array:
        """``(values - shift)².T @ weights``."""
        changes = self.rows.data * (self.rows.data - 2 * shift[self.rows.indices])
        stored = self.rows._replace(data=changes).to_scipy().T @ weights
        return np.asarray(stored + np.outer(shift**2, weights.sum(axis=0)))

    def weighted_sums(self, weights: Any) -> Array:
        out = np.zeros((weights.shape[1], self.shape[1]))
        kernels.add_weighted_rows(self.rows.arrays, Rows.of(weights).arrays, out)
        return out

    def column_peaks(self, shift: Array, design: Any, effects: Array) -> Array:
        """The largest ``|values - shift - design @ effects|`` of each column, among the stored entries."""
        out, by_column = np.zeros(self.shape[1]), frozen(effects.T, float)
        kernels.raise_peaks(self.rows.arrays, frozen(shift, float), Rows.of(design).arrays, by_column, out)
        return out
