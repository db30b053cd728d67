"""A block of sparse rows."""

from typing import Any

import numpy as np

from ..._types import Array
from . import kernels
from .base import Block
from .csr import Rows
from .summary import Summary, hash_keys


class SparseBlock(Block):
    is_sparse = True

    def __init__(self, rows: Any, start: int, columns: Array) -> None:
        self.rows = Rows.of(rows).take(columns)
        self.start, self.shape = start, (self.rows.n_rows, len(columns))

    def as_array(self) -> Any:
        return self.rows.to_scipy()

    def summarise(self) -> Summary:
        n_rows, n_columns = self.shape
        first, shift, sums = self.rows.between(0, 1), np.zeros(n_columns), np.zeros((n_columns, 5))
        shift[first.indices] = first.data
        sums[:, 2:4] = shift[:, None]
        hashes = np.zeros(n_rows, np.uint64), np.zeros(n_columns, np.uint64)
        keys = hash_keys(self.start, n_rows), hash_keys(0, n_columns)
        kernels.summarise_sparse(self.rows.arrays, shift, *keys, sums, *hashes)
        sums, n_stored = sums.T[:4].copy(), sums[:, 4].astype(np.int64)
        has_zero = n_stored < n_rows
        sums[2:, has_zero] = np.minimum(sums[2, has_zero], 0), np.maximum(sums[3, has_zero], 0)
        with np.errstate(all="ignore"):
            sums[:2] += (n_rows - n_stored) * np.array([-shift, shift**2])
        return Summary.from_shifted_sums(shift, sums, n_stored, hashes, self.rows.data)

    def write(self, first: int, shift: Array, factor: Array, out: Array) -> None:
        kernels.centre_sparse(self.rows.between(first, first + len(out)).arrays, shift, factor, out)

    def times(self, vectors: Array) -> Array:
        return self.rows.times(vectors)
