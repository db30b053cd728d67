"""The exact solver: all singular values, from the Gram matrix of the shorter side."""

from dataclasses import replace

import numpy as np

from .._matrix.arrays import Source
from .._matrix.gram import column_gram
from .._matrix.operator import load_operator
from .._matrix.prepared import Prepared
from .._stats.spectrum import Spectrum
from .decomposition import FIRST_BATCH, Decomposition
from .eigen import SymmetricEigen

#: The median eigenvalue must stand this far above rounding error for single precision to do.
_MIN_RESOLUTION = 1e3


def exact_bytes(source: Source, n_columns: int) -> int:
    n_rows = source.shape[0]
    return 8 * (source.gram_copies * n_columns**2 if n_rows >= n_columns else Source.gram_copies * n_rows**2)


def exact(matrix: Prepared) -> Decomposition:
    operator = None if matrix.n_rows >= matrix.shape[1] else load_operator(matrix)
    gram = column_gram(matrix) if operator is None else operator.row_gram()
    matrix.source.progress.stage("eigenvalues")
    eigen = SymmetricEigen(gram)
    values = eigen.values[: min(matrix.shape)]
    zero_level = matrix.zero_level(values[0])
    if matrix.preparation.dtype != float and np.median(values) < _MIN_RESOLUTION * zero_level:
        del operator, gram, eigen
        return exact(matrix.in_double_precision())
    spectrum = Spectrum.complete(np.sqrt(values[values > zero_level]), matrix.shape)

    def extend(known: Decomposition, count: int) -> Decomposition:
        sigma = spectrum.values[: max(count, FIRST_BATCH)]
        vectors = eigen.vectors(len(sigma))
        return replace(
            known, loadings=vectors if operator is None else operator.transposed_times(vectors) / sigma
        )

    gram_times = gram.__matmul__ if operator is None else operator.gram_times
    return Decomposition(
        "covariance_eigh", matrix, spectrum, np.empty((matrix.shape[1], 0)), gram_times, extend
    )
