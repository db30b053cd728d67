"""A block of dense rows."""

from functools import reduce
from typing import Any

import numpy as np

from ..._types import Array
from . import kernels
from .base import Block, add_into, float_type, frozen
from .summary import Summary, hash_keys

_SUM_ROWS = 512


class DenseBlock(Block):
    def __init__(self, rows: Array, positions: int | Array, columns: Array) -> None:
        if not np.array_equal(columns, np.arange(rows.shape[1])):
            rows = np.take(rows, columns, axis=1)
        self.values = frozen(rows, float_type(rows.dtype))
        super().__init__((len(rows), len(columns)), positions)

    def as_array(self) -> Array:
        return self.values

    def summarise(self) -> Summary:
        n_rows, n_columns = self.shape
        # Sums about the first row lose nothing to a large mean.
        shift = self.values[0].astype(float)
        sums, ends = np.zeros((2, n_columns)), self.values[[0, 0]]
        hashes = np.zeros(n_rows, np.uint64), np.zeros(n_columns, np.uint64)
        keys = hash_keys(int(self.positions[0]), n_rows), hash_keys(0, n_columns)
        kernels.summarise_dense(self.values, shift, *keys, sums, ends, *hashes)
        sums = np.vstack([sums, ends])
        return Summary.from_shifted_sums(shift, sums, np.full(n_columns, n_rows), hashes, self.values.ravel())

    def write(self, first: int, shift: Array, factor: Array, out: Array) -> None:
        kernels.centre_dense(self.values[first:], shift, factor, out)

    def subtract(self, first: int, factor: Array, out: Array) -> None:
        kernels.subtract_dense(self.values[first:], factor, out)

    def weighted_sums(self, weights: Any) -> Array:
        # SciPy converts the values to doubles first, so they go a few rows at a time.
        pieces = (slice(first, first + _SUM_ROWS) for first in range(0, self.shape[0], _SUM_ROWS))
        return reduce(add_into, (weights[rows].T @ self.values[rows] for rows in pieces))
