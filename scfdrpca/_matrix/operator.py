"""The prepared matrix in memory, for solvers that multiply by it many times."""

from abc import ABC, abstractmethod
from concurrent.futures import ThreadPoolExecutor
from contextlib import AbstractContextManager, nullcontext
from itertools import pairwise
from typing import Any

import numpy as np

from .._types import Array
from .blocks.base import float_type
from .blocks.csr import Rows
from .gram import dense_row_gram, sparse_row_gram
from .memory import require_memory
from .prepared import Prepared
from .threads import limit_blas, thread_count

#: With fewer, handing work to a thread takes as long as the work.
_MIN_ENTRIES_PER_THREAD = 2**18


class Operator(ABC):
    shape: tuple[int, int]

    @abstractmethod
    def times(self, vectors: Array) -> Array:
        """``X @ vectors``, for one vector or for columns."""

    @abstractmethod
    def transposed_times(self, vectors: Array) -> Array:
        """``Xᵀ @ vectors``."""

    @abstractmethod
    def row_gram(self) -> Array:
        """``XXᵀ``."""

    def gram_times(self, vectors: Array) -> Array:
        return self.transposed_times(self.times(vectors))

    def sharing_cores(self) -> AbstractContextManager[Any]:
        """A context for alternating between products and other linear algebra."""
        return nullcontext()


def operator_bytes(matrix: Prepared) -> int:
    if matrix.source.is_sparse:
        return 2 * int(matrix.n_stored.sum()) * (4 + float_type(matrix.source.dtype).itemsize)
    return matrix.n_rows * matrix.shape[1] * matrix.preparation.dtype.itemsize


def load_operator(matrix: Prepared) -> Operator:
    require_memory(
        operator_bytes(matrix),
        "Holding the matrix in memory, as 'arpack' and a matrix with more genes than cells require,",
        "Choose fewer genes with mask_var and use svd_solver='covariance_eigh', which reads in blocks.",
    )
    return _SparseOperator(matrix) if matrix.source.is_sparse else _DenseOperator(matrix)


class _DenseOperator(Operator):
    def __init__(self, matrix: Prepared) -> None:
        preparation, self.shape = matrix.preparation, (matrix.n_rows, matrix.shape[1])
        out = np.empty(self.shape, preparation.dtype)
        self._values = matrix.source.stack(preparation.dense, preparation.columns, "centring", out)

    def times(self, vectors: Array) -> Array:
        return (self._values @ vectors.astype(self._values.dtype)).astype(float)

    def transposed_times(self, vectors: Array) -> Array:
        return (self._values.T @ vectors.astype(self._values.dtype)).astype(float)

    def row_gram(self) -> Array:
        return dense_row_gram(self._values)


class _SparseOperator(Operator):
    """Centres implicitly, in double precision."""

    def __init__(self, matrix: Prepared) -> None:
        self._matrix, self._preparation = matrix, matrix.preparation
        self.shape = (matrix.n_rows, matrix.shape[1])
        self._rows = Rows.of(matrix.source.load(self._preparation.columns))
        n_parts = max(min(thread_count(), int(matrix.n_stored.sum()) // _MIN_ENTRIES_PER_THREAD), 1)
        self._by_row, self._by_column = _split(self._rows, n_parts), _split(self._rows.transposed(), n_parts)
        self._pool = ThreadPoolExecutor(n_parts)

    def sharing_cores(self) -> AbstractContextManager[Any]:
        # BLAS's threads spin while idle, and would take the cores from ours.
        return limit_blas(1)

    def _product(self, parts: list[Rows], vectors: Array) -> Array:
        others = [self._pool.submit(part.times, vectors) for part in parts[1:]]
        return np.concatenate([parts[0].times(vectors), *(future.result() for future in others)])

    def times(self, vectors: Array) -> Array:
        scaled = np.ascontiguousarray(self._preparation.scaled(vectors))
        return self._product(self._by_row, scaled) - self._preparation.offset_times(scaled)

    def transposed_times(self, vectors: Array) -> Array:
        product = self._product(self._by_column, np.ascontiguousarray(vectors))
        return self._preparation.scaled(product - self._preparation.offset_transposed_times(vectors))

    def row_gram(self) -> Array:
        return sparse_row_gram(self._matrix, self._rows)


def _split(rows: Rows, n_parts: int) -> list[Rows]:
    cuts = np.searchsorted(rows.indptr, np.linspace(0, rows.indptr[-1], n_parts + 1)[1:-1])
    parts = (rows.between(start, stop) for start, stop in pairwise([0, *cuts, rows.n_rows]))
    return [Rows(*part.arrays, part.n_columns) for part in parts]
