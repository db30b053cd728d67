"""A block of dense rows."""

from functools import reduce
from typing import Any, final

import numpy as np

from ..._types import Array
from . import kernels
from .base import Block, add_into, float_type, frozen
from .csr import Rows
from .summary import Summary, hash_keys

_SUM_ROWS = 512


def take_columns(rows: Array, columns: Array) -> Array:
    """All of them take no copy."""
    return rows if np.array_equal(columns, np.arange(rows.shape[1])) else np.take(rows, columns, axis=1)


@final
class DenseBlock(Block):
    def __init__(self, rows: Array, positions: int | Array) -> None:
        self.values = frozen(rows, float_type(rows.dtype))
        super().__init__((len(rows), rows.shape[1]), positions)

    def as_array(self) -> Array:
        return self.values

    def take(self, columns: Array) -> "DenseBlock":
        return DenseBlock(take_columns(self.values, columns), self.positions)

    def pick(self, rows: Array) -> "DenseBlock":
        return DenseBlock(self.values[rows], self.positions[rows])

    def above(self, below: "DenseBlock") -> "DenseBlock":
        return DenseBlock(
            np.concatenate([self.values, below.values]), np.append(self.positions, below.positions)
        )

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

    def both_forms(self) -> tuple[tuple[Array, Array, Array], Array]:
        return Rows.empty(self.shape[0], self.values.dtype).arrays, self.values

    def weighted_sums(self, weights: Any) -> Array:
        # SciPy converts the values to doubles first, so they go a few rows at a time.
        pieces = (slice(first, first + _SUM_ROWS) for first in range(0, self.shape[0], _SUM_ROWS))
        return reduce(add_into, (weights[rows].T @ self.values[rows] for rows in pieces))
