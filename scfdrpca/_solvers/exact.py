"""The exact solver: all singular values, from the Gram matrix of the shorter side."""

from dataclasses import replace
from typing import cast

import numpy as np

from .._matrix.arrays import Source
from .._matrix.blocks.base import precision
from .._matrix.prepared import Prepared
from .._matrix.products import Gram, Loaded, Products, load
from .._matrix.selected import N_LOUD
from .._stats.spectrum import Spectrum
from .._types import Array
from .decomposition import FIRST_BATCH, Decomposition
from .eigen import SymmetricEigen
from .gram_eigen import GramEigen

#: The median eigenvalue must stand this far above rounding error for single precision to do.
_MIN_RESOLUTION = 1e3
#: Below this side, reducing the Gram matrix in single precision saves nothing worth having.
_SINGLE_FROM = 700
#: Of the smallest values, the share that single precision may lose. The median gap then hardly moves.
_MAX_LOST_SHARE = 0.01


def exact_bytes(source: Source, n_columns: int) -> int:
    n_rows = source.shape[0]
    if n_rows < n_columns:
        return 8 * Source.gram_copies * n_rows**2
    # The loudest rows travel with each term.
    return 8 * source.gram_copies * n_columns * (n_columns + min(n_rows, N_LOUD))


def exact_products(matrix: Prepared) -> Products:
    return Gram(matrix) if matrix.n_rows >= matrix.shape[1] else load(matrix)


def _reduced(gram: Array, matrix: Prepared) -> tuple[GramEigen | SymmetricEigen, float]:
    """Also gives the level below which an eigenvalue is rounding error."""
    if matrix.preparation.dtype == np.float32 and len(gram) >= _SINGLE_FROM:
        single = GramEigen(gram, FIRST_BATCH)
        values = single.values[: min(matrix.shape)]
        level = max(matrix.zero_level(values[0]), 2 * precision(np.dtype(np.float32)) * values[0])
        if np.median(values) > _MIN_RESOLUTION * level and np.mean(values <= level) < _MAX_LOST_SHARE:
            return single, level
        del single
    eigen = SymmetricEigen(gram)
    return eigen, matrix.zero_level(eigen.values[0])


def exact(products: Products) -> Decomposition:
    matrix = products.matrix
    matrix.source.progress.stage("eigenvalues")
    gram = products.row_gram() if isinstance(products, Loaded) else cast(Gram, products).values
    eigen, zero_level = _reduced(gram, matrix)
    values = eigen.values[: min(matrix.shape)]
    if matrix.preparation.dtype != float and np.median(values) < _MIN_RESOLUTION * zero_level:
        del eigen, gram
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

    return Decomposition("covariance_eigh", products, spectrum, np.empty((matrix.shape[1], 0)), extend)
