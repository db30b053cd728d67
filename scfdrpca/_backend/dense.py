"""A block of dense rows."""

from functools import reduce
from typing import Any, Self

import numpy as np

from .._types import Array
from .base import Block, add_into, float_type, is_all, read_only
from .summary import RunningSums, Summary, hashed

#: SciPy converts the values to doubles before it multiplies, so it is given this many rows at a time.
_SUM_ROWS = 512
#: A summary takes this many entries at a time, whose doubles stay in the cache.
_SUMMARY_ENTRIES = 2**17


class DenseBlock(Block):
    is_sparse = False

    @classmethod
    def of(cls, rows: Array, positions: Array, columns: Array) -> Self:
        chosen = cls(rows, positions).take(columns).values
        return cls(read_only(chosen, float_type(rows.dtype)), positions)

    def _view(self, rows: slice) -> Array:
        return self.values[rows]

    def take(self, columns: Array) -> Self:
        if is_all(columns, self.shape[1]):
            return self
        return type(self)(np.take(self.values, columns, axis=1), self.positions)

    def above(self, *below: Self) -> Self:
        values, positions = zip(*((each.values, each.positions) for each in (self, *below)), strict=True)
        return type(self)(np.concatenate(values), np.concatenate(positions))

    def dense(self, buffer: Array) -> Array:
        return self.values

    def squared(self) -> Self:
        return type(self)(np.square(self.values, dtype=float), self.positions)

    def weighted_sums(self, weights: Any) -> Array:
        return reduce(add_into, (weights[rows].T @ part.values for rows, part in self.split(_SUM_ROWS)))

    def summarise(self) -> Summary:
        sums = RunningSums.of(self.values[0], self.positions)
        self._add_to(sums)
        return sums.summary(np.full(self.shape[1], self.shape[0]), self.values.ravel())

    def _add_to(self, sums: RunningSums) -> None:
        height = self.height_for(_SUMMARY_ENTRIES)
        buffers = np.empty((2, min(height, self.shape[0]), self.shape[1]))
        for rows, part in self.split(height):
            doubles, scratch = buffers[:, : part.shape[0]]
            np.minimum(sums.lowest, part.values.min(axis=0), out=sums.lowest)
            np.maximum(sums.highest, part.values.max(axis=0), out=sums.highest)
            doubles[:] = part.values
            deviations = np.subtract(doubles, sums.first_row, out=scratch)
            sums.deviations[:] += deviations.sum(axis=0)
            sums.squares[:] += np.einsum("aj,aj->j", deviations, deviations)
            hashes = hashed(doubles, scratch)
            sums.column_hashes[:] += np.einsum("aj,a->j", hashes, sums.row_keys[rows])
            sums.row_hashes[rows] = np.einsum("aj,j->a", hashes, sums.column_keys)
