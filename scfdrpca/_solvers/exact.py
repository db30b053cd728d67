"""The exact solver: all singular values, from the Gram matrix of the shorter side."""

from operator import methodcaller

import numpy as np

from .._stats.spectrum import Spectrum
from .._types import Array
from .arrays import Source
from .blocks import DenseBlock, SparseBlock
from .blocks.base import add_into
from .decomposition import FIRST_BATCH, Decomposition
from .eigen import SymmetricEigen
from .matrix import Matrix
from .operator import Operator, load_operator

#: The median eigenvalue must stand this far above rounding error for single precision to do.
_MIN_RESOLUTION = 1e3


def exact_bytes(source: Source, n_columns: int) -> int:
    n_rows = source.shape[0]
    return 8 * (source.gram_copies * n_columns**2 if n_rows >= n_columns else Source.gram_copies * n_rows**2)


class Exact(Decomposition):
    name = "covariance_eigh"

    def __init__(self, matrix: Matrix) -> None:
        super().__init__(matrix)
        self._operator: Operator | None = None
        values = self._solve(matrix)
        if matrix.frame.dtype != float and np.median(values) < _MIN_RESOLUTION * matrix.zero_level(values[0]):
            matrix.use_double_precision()
            values = self._solve(matrix)
        self.spectrum = Spectrum.complete(
            np.sqrt(values[values > matrix.zero_level(values[0])]), matrix.shape
        )
        self._loadings = np.empty((matrix.shape[1], 0))

    def _solve(self, matrix: Matrix) -> Array:
        source, frame, n_columns = matrix.source, matrix.frame, matrix.shape[1]
        if matrix.n_rows >= n_columns:
            task = methodcaller("gram", frame)
            total = source.reduce(task, add_into, frame.columns, "covariance", 2 * 8 * n_columns**2)
            gram = (SparseBlock if source.is_sparse else DenseBlock).finish_gram(total, frame, matrix.n_rows)
            self._gram = gram
        else:
            self._operator = load_operator(matrix)
            gram = self._operator.row_gram()
        source.progress.stage("eigenvalues")
        self._eigen = SymmetricEigen(gram)
        return self._eigen.values[: min(matrix.shape)]

    def loadings(self, count: int) -> Array:
        if count > self._loadings.shape[1]:
            values = self.spectrum.values[: max(count, FIRST_BATCH)]
            vectors = self._eigen.vectors(len(values))
            self._loadings = self._operator.transposed_times(vectors) / values if self._operator else vectors
        return self._loadings[:, :count]

    def gram_times(self, vectors: Array) -> Array:
        return self._operator.gram_times(vectors) if self._operator else self._gram @ vectors
