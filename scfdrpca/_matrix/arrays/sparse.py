"""SciPy's sparse matrices and arrays."""

from typing import Any

import numpy as np
from scipy import sparse

from ..._backend.base import float_type
from ..._backend.csr import csr_rows, csr_view
from ..._backend.damage import require_sound, require_sound_indptr
from ..._types import Array
from .base import BlockSource, Source, sparse_bounds


class SparseSource(BlockSource):
    is_sparse = True

    def __init__(self, x: Any) -> None:
        super().__init__(x)
        self._indptr, self._indices, self._data = self._open()
        # Each block's indices are checked when it is read.
        require_sound_indptr(self._indptr, self.shape[0], min(self._indices.shape[0], self._data.shape[0]))

    @staticmethod
    def accepts(x: Any) -> bool:
        return bool(sparse.issparse(x))

    def _open(self) -> tuple[Array, Any, Any]:
        """The three arrays of the CSR form."""
        return csr_arrays(self.x)

    def bounds(self, n_columns: int) -> Array:
        # A block of a file takes memory for all its columns while it is read.
        gain = self.mask_gain(n_columns) if self.in_memory else min(self.mask_gain(n_columns), 2)
        return sparse_bounds(self._indptr, n_columns, gain)

    @property
    def n_bytes(self) -> int:
        return int(self._indptr[-1]) * (self.dtype.itemsize + 4)

    def read(self, start: int, stop: int) -> Any:
        return csr_rows(self._indptr, self._indices, self._data, self.shape[1], slice(start, stop))

    def shares_memory(self, n_columns: int) -> bool:
        is_converted = self._indices.dtype != np.int32 or self.dtype != float_type(self.dtype)
        return self.in_memory and n_columns == self.shape[1] and not is_converted

    def take_rows(self, rows: Array) -> Source:
        if not self.in_memory:
            return super().take_rows(rows)
        return SparseSource(csr_view(self._indptr, self._indices, self._data, self.shape[1])[rows])


def csr_arrays(matrix: Any) -> tuple[Array, Array, Array]:
    if matrix.format != "csr":
        require_sound(matrix)  # The conversion follows the indices unchecked.
        matrix = matrix.tocsr()
    return matrix.indptr, matrix.indices, matrix.data
