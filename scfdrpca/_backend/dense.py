"""A block of dense rows."""

from functools import reduce
from typing import Any, Self

import numpy as np

from .._types import Array
from .base import Block, add_into, float_type, is_all, read_only

#: SciPy converts the values to doubles before it multiplies, so it is given this many rows at a time.
_SUM_ROWS = 512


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

    def _count_stored(self) -> Array:
        return np.full(self.shape[1], self.shape[0])

    def _stored_values(self) -> Array:
        return self.values.ravel()
