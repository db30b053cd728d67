"""A whole sparse matrix in memory, which has all threads to itself and is multiplied many times."""

from functools import cached_property
from typing import Any

import numpy as np

from ..._types import Array
from ..lanes import aligned
from ..threads import thread_count
from .base import Block
from .csr import Rows
from .panels import Operand
from .runs import Runs, is_worth_copying
from .sparse import SparseBlock


class WholeBlock(SparseBlock):
    """Some columns of the held rows. A product gives the others no weight, which spares a copy without them.

    So all held values must be finite, and all indices in range and not repeated within a row.
    """

    def __init__(self, held: Rows, columns: Array) -> None:
        self._held, self._columns, self._n_threads = SparseBlock(held, 0), columns, thread_count()
        self._has_all = np.array_equal(columns, np.arange(held.n_columns))
        Block.__init__(self, (held.n_rows, len(columns)), self._held.positions)

    @property
    def rows(self) -> Rows:
        """Can take a copy, which the methods below do without."""
        return self._held.rows.take(self._columns)

    def _spread(self, values: Array) -> Array:
        """With a row for each held column."""
        if self._has_all:
            return values
        spread = aligned((self._held.shape[1], *values.shape[1:]), values.dtype)
        spread[self._columns] = values
        return spread

    def pick(self, rows: Array) -> SparseBlock:
        return self._held.pick(rows).take(self._columns)

    def times(self, vectors: Operand) -> Array:
        return self._held.rows.times(Operand(self._spread(vectors.values), vectors.offsets), self._n_threads)

    def transposed_times(self, vectors: Array) -> Array:
        rows = self._held.rows
        if vectors.shape[1] > 1 and is_worth_copying(*self._held.shape, len(rows.data)):
            product = self._runs.transposed_times(vectors)
        else:
            product = rows.transposed_times(vectors, self._n_threads)
        return product if self._has_all else product.take(self._columns, axis=0)

    @cached_property
    def _runs(self) -> Runs:
        return Runs(self._held.rows, self._n_threads)

    def row_squares(self, shift: Array, weights: Array) -> Array:
        return self._held.row_squares(self._spread(shift), self._spread(weights))

    def column_peaks(self, shift: Array, design: Any, effects: Array) -> Array:
        return self._held.column_peaks(self._spread(shift), design, self._spread(effects.T).T)[self._columns]
