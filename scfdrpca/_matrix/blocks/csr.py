"""Sparse rows in the one form that the kernels take."""

from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from ..._types import Array
from . import kernels
from .base import float_type, frozen
from .panels import as_panels, empty_panels, from_panels

_DAMAGED = (
    "The sparse matrix is damaged: its indices do not fit its shape. "
    "Its check_format() method tells more; build or export it again."
)


class Rows(NamedTuple):
    """CSR rows. Unlike a slice of a SciPy matrix, a slice of these copies nothing."""

    indptr: Array
    indices: Array
    data: Array
    n_columns: int

    @classmethod
    def of(cls, matrix: Any) -> "Rows":
        if isinstance(matrix, Rows):
            return matrix
        matrix = matrix.tocsr()
        return cls(matrix.indptr, matrix.indices, matrix.data, matrix.shape[1])

    @property
    def n_rows(self) -> int:
        return len(self.indptr) - 1

    @property
    def arrays(self) -> tuple[Array, Array, Array]:
        data = frozen(self.data, float_type(self.data.dtype))
        return frozen(self.indptr, np.int64), frozen(self.indices, np.int32), data

    def between(self, start: int, stop: int) -> "Rows":
        indptr = self.indptr[start : stop + 1].astype(np.int64)
        entries = slice(indptr[0], indptr[-1])
        return Rows(indptr - indptr[0], self.indices[entries], self.data[entries], self.n_columns)

    def take(self, columns: Array) -> "Rows":
        """These columns, without repeated entries. All of them, if nothing is amiss, take no copy."""
        indptr, indices, data = self.arrays
        if indptr[0] != 0 or indptr[-1] > min(len(indices), len(data)) or (np.diff(indptr) < 0).any():
            raise ValueError(_DAMAGED)
        if np.array_equal(columns, np.arange(self.n_columns)) and kernels.is_canonical(
            self.arrays, self.n_columns
        ):
            return Rows(indptr, indices, data, self.n_columns).between(0, self.n_rows)
        places = np.full(self.n_columns, -1, np.int32)
        places[columns] = np.arange(len(columns))
        new = np.zeros_like(indptr), np.empty_like(indices), np.empty_like(data)
        if not kernels.take_columns((indptr, indices, data), places, len(columns), new):
            raise ValueError(_DAMAGED)
        return Rows(*new, len(columns)).between(0, self.n_rows)

    def scaled(self, scale: Array, dtype: np.dtype) -> "Rows":
        return self._replace(data=self.data * scale.astype(dtype)[self.indices])

    def to_scipy(self) -> Any:
        index_type = np.int32 if len(self.data) < 2**31 else np.int64
        arrays = self.data, self.indices, self.indptr.astype(index_type)
        return sparse.csr_array(arrays, shape=(self.n_rows, self.n_columns))

    def transposed(self) -> "Rows":
        return Rows.of(self.to_scipy().T)

    def times(self, dense: Array, *, transposed: bool = False) -> Array:
        """The product of these rows, or of their transpose, with a matrix, in that matrix's precision."""
        n_out = self.n_columns if transposed else self.n_rows
        if dense.shape[1] == 1:
            vector = np.zeros(n_out)
            kernels.times_vector(self.arrays, frozen(dense[:, 0], float), vector, transposed)
            return vector[:, None].astype(dense.dtype, copy=False)
        out = empty_panels(n_out, dense.shape[1], dense.dtype)
        (kernels.transposed_times_panels if transposed else kernels.times_panels)(
            self.arrays, as_panels(dense), out
        )
        return from_panels(out, dense.shape[1])
