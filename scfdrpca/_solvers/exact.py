"""The exact solver: all singular values, from the Gram matrix of the shorter side."""

from dataclasses import replace
from typing import cast

import numpy as np

from .._matrix.arrays import Source
from .._matrix.prepared import Prepared
from .._matrix.products import Gram, Loaded, Products, load
from .._stats.spectrum import Spectrum
from .decomposition import FIRST_BATCH, Decomposition
from .eigen import SymmetricEigen

#: The median eigenvalue must stand this far above rounding error for single precision to do.
_MIN_RESOLUTION = 1e3


def exact_bytes(source: Source, n_columns: int) -> int:
    n_rows = source.shape[0]
    return 8 * (source.gram_copies * n_columns**2 if n_rows >= n_columns else Source.gram_copies * n_rows**2)


def exact_products(matrix: Prepared) -> Products:
    return Gram(matrix) if matrix.n_rows >= matrix.shape[1] else load(matrix)


def exact(products: Products) -> Decomposition:
    matrix = products.matrix
    matrix.source.progress.stage("eigenvalues")
    eigen = SymmetricEigen(
        products.row_gram() if isinstance(products, Loaded) else cast(Gram, products).values
    )
    values = eigen.values[: min(matrix.shape)]
    zero_level = matrix.zero_level(values[0])
    if matrix.preparation.dtype != float and np.median(values) < _MIN_RESOLUTION * zero_level:
        del eigen
        return exact(exact_products(matrix.in_double_precision()))
    spectrum = Spectrum.complete(np.sqrt(values[values > zero_level]), matrix.shape)

    def extend(known: Decomposition, count: int, n_precise: int) -> Decomposition:
        if count <= known.loadings.shape[1]:
            return known
        sigma = spectrum.values[: max(count, FIRST_BATCH)]
        vectors = eigen.vectors(len(sigma))
        if isinstance(products, Loaded):
            vectors = products.transposed_times(vectors) / sigma
        return replace(known, loadings=vectors)

    nothing_yet = Decomposition("covariance_eigh", products, spectrum, np.empty((matrix.shape[1], 0)), extend)
    return nothing_yet.with_loadings(min(FIRST_BATCH, len(spectrum.values)))
