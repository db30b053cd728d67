"""The framed matrix in memory, for solvers that multiply by it many times."""

from abc import ABC, abstractmethod
from concurrent.futures import ThreadPoolExecutor
from contextlib import AbstractContextManager, nullcontext
from functools import partial, reduce
from itertools import pairwise
from typing import Any

import numpy as np

from .._types import Array
from .blocks import Block, Frame, kernels
from .blocks.base import SLAB_ENTRIES, add_into, float_type
from .blocks.csr import Rows
from .blocks.sparse import framed_columns, mirror_lower
from .matrix import Matrix
from .memory import require_memory
from .threads import limit_blas, thread_count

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


def operator_bytes(matrix: Matrix) -> int:
    if matrix.source.is_sparse:
        return 2 * matrix.n_stored * (4 + float_type(matrix.source.dtype).itemsize)
    return matrix.n_rows * matrix.shape[1] * matrix.frame.dtype.itemsize


def load_operator(matrix: Matrix) -> Operator:
    require_memory(
        operator_bytes(matrix),
        "Holding the matrix in memory, as 'arpack' and a matrix with more genes than cells require,",
        "Choose fewer genes with mask_var and use svd_solver='covariance_eigh', which reads in blocks.",
    )
    return _SparseOperator(matrix) if matrix.source.is_sparse else _DenseOperator(matrix)


class _DenseOperator(Operator):
    def __init__(self, matrix: Matrix) -> None:
        frame, self.shape = matrix.frame, (matrix.n_rows, matrix.shape[1])
        out = np.empty(self.shape, frame.dtype)
        self._values = matrix.source.stack(partial(_framed, frame), frame.columns, "centring", out)

    def times(self, vectors: Array) -> Array:
        return (self._values @ vectors.astype(self._values.dtype)).astype(float)

    def transposed_times(self, vectors: Array) -> Array:
        return (self._values.T @ vectors.astype(self._values.dtype)).astype(float)

    def row_gram(self) -> Array:
        slabs = np.array_split(self._values, self._values.size // SLAB_ENTRIES + 1, axis=1)
        return reduce(add_into, (slab @ slab.T for slab in slabs)).astype(float, copy=False)


class _SparseOperator(Operator):
    """Centres implicitly, in double precision."""

    def __init__(self, matrix: Matrix) -> None:
        self._frame, self._centre = matrix.frame, matrix.centre
        self.shape = (matrix.n_rows, matrix.shape[1])
        self._rows = Rows.of(matrix.source.load(self._frame.columns))
        n_parts = max(min(thread_count(), matrix.n_stored // _MIN_ENTRIES_PER_THREAD), 1)
        self._by_row, self._by_column = _split(self._rows, n_parts), _split(self._rows.transposed(), n_parts)
        self._pool = ThreadPoolExecutor(n_parts)

    def sharing_cores(self) -> AbstractContextManager[Any]:
        # BLAS's threads spin while idle, and would take the cores from ours.
        return limit_blas(1)

    def _product(self, parts: list[Rows], vectors: Array) -> Array:
        others = [self._pool.submit(part.times, vectors) for part in parts[1:]]
        return np.concatenate([parts[0].times(vectors), *(future.result() for future in others)])

    def times(self, vectors: Array) -> Array:
        scaled = np.ascontiguousarray((vectors.T * self._frame.scale).T)
        return self._product(self._by_row, scaled) - self._frame.mean @ scaled

    def transposed_times(self, vectors: Array) -> Array:
        product = self._product(self._by_column, np.ascontiguousarray(vectors))
        product -= np.multiply.outer(self._frame.mean, vectors.sum(axis=0))
        return (product.T * self._frame.scale).T

    def row_gram(self) -> Array:
        frame, n_rows = self._frame, self.shape[0]
        frequent, rare = np.flatnonzero(frame.is_frequent), np.flatnonzero(~frame.is_frequent)
        gram = np.zeros((n_rows, n_rows))
        kernels.add_lower_products(self._rows.take(rare).scaled(frame.scale[rare]).arrays, len(rare), gram)
        mirror_lower(gram)
        if self._centre:
            gram -= gram.mean(axis=0)
            gram -= gram.mean(axis=1, keepdims=True)
        # At least two slabs, so that the whole matrix is never dense.
        for columns in np.array_split(frequent, n_rows * len(frequent) // SLAB_ENTRIES + 2):
            slab = framed_columns(self._rows, frame, columns)
            gram += slab @ slab.T
        return gram


def _framed(frame: Frame, block: Block) -> Array:
    out = np.empty(block.shape, frame.dtype)
    block.fill(frame, 0, out)
    return out


def _split(rows: Rows, n_parts: int) -> list[Rows]:
    cuts = np.searchsorted(rows.indptr, np.linspace(0, rows.indptr[-1], n_parts + 1)[1:-1])
    parts = (rows.between(start, stop) for start, stop in pairwise([0, *cuts, rows.n_rows]))
    return [Rows(*part.arrays, part.n_columns) for part in parts]
