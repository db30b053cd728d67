"""SciPy's sparse matrices and arrays."""

from typing import Any

import numpy as np
from scipy import sparse

from ..._types import Array
from ..blocks import WholeBlock
from ..blocks.csr import Rows
from .base import Source, sparse_bounds


class SparseSource(Source):
    is_sparse = True

    def __init__(self, x: Any) -> None:
        super().__init__(x)
        self._rows = self._open_rows()
        self._bounds: dict[int, Array] = {}

    @staticmethod
    def accepts(x: Any) -> bool:
        return bool(sparse.issparse(x))

    def _open_rows(self) -> Rows:
        return Rows.of(self.x)

    def bounds(self, n_columns: int) -> Array:
        if n_columns not in self._bounds:
            self._bounds[n_columns] = sparse_bounds(self._rows.indptr, n_columns, self.mask_gain(n_columns))
        return self._bounds[n_columns]

    def read(self, start: int, stop: int) -> Rows:
        return self._rows.between(start, stop)

    def whole(self, columns: Array, n_checked: int) -> WholeBlock:
        if not self.in_memory or len(columns) <= self.shape[1] / 2:
            return super().whole(columns, n_checked)
        rows = self.read(0, self.shape[0])
        if n_checked == len(rows.data):
            return WholeBlock(rows, columns)
        return WholeBlock(rows.take(columns), np.arange(len(columns)))
