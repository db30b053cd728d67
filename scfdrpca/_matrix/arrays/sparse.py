"""SciPy's sparse matrices and arrays."""

from typing import Any

from scipy import sparse

from ..._types import Array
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

    def load_rows(self, columns: Array) -> Rows:
        is_at_hand = self.in_memory and len(columns) > self.shape[1] / 2
        return (
            self._rows.between(0, self.shape[0]).take(columns) if is_at_hand else super().load_rows(columns)
        )
