"""The exact solver: all singular values, from the Gram matrix of the shorter side."""

from dataclasses import replace
from typing import cast

import numpy as np

from .._backend.base import SLAB_ENTRIES, float_type, precision
from .._matrix.arrays import Source
from .._matrix.gram import TERM_ROWS, sum_type
from .._matrix.memory import require_memory
from .._matrix.prepared import Prepared
from .._matrix.products import Gram, Loaded, Products, load
from .._stats.spectrum import Spectrum
from .._types import Array
from .decomposition import FIRST_BATCH, Decomposition
from .eigen import SingleEigen, SymmetricEigen

#: The median eigenvalue must stand this far above rounding error for single precision to do.
_MIN_RESOLUTION = 1e3
#: Below this side, reducing the Gram matrix in single precision saves nothing worth having.
_SINGLE_FROM = 700
#: Of the smallest values, the share that single precision may lose. The median gap then hardly moves.
_MAX_LOST_SHARE = 0.01
SMALLER_PROBLEM = "Use svd_solver='block_lanczos' or 'arpack', or choose fewer genes with mask_var."


def exact_bytes(source: Source, n_columns: int) -> int:
    """What a fit holds at once, with one thread. More threads run only if there is memory for them."""
    n_rows, term = source.shape[0], float_type(source.dtype)
    if n_rows < n_columns:
        # Beside the Gram matrix there is a term of it, or later the copy that LAPACK reduces.
        return (8 + term.itemsize) * n_rows**2 + term.itemsize * min(n_rows * n_columns, SLAB_ENTRIES)
    # A block's term is summed from products of its own size, each from a tile.
    squares = (sum_type(term, n_rows).itemsize + (1 + source.n_pending) * term.itemsize) * n_columns**2
    return squares + term.itemsize * min(n_rows, TERM_ROWS) * n_columns


def exact_products(matrix: Prepared) -> Products:
    return Gram(matrix) if matrix.n_rows >= matrix.shape[1] else load(matrix)


def _reduced(gram: Array, matrix: Prepared) -> tuple[SingleEigen | SymmetricEigen, float]:
    """Also gives the level below which an eigenvalue is rounding error."""
    if matrix.preparation.dtype == np.float32 and len(gram) >= _SINGLE_FROM:
        single = SingleEigen(gram)
        values = single.values[: min(matrix.shape)]
        level = max(matrix.zero_level(values[0]), 2 * precision(np.dtype(np.float32)) * values[0])
        if np.median(values) > _MIN_RESOLUTION * level and np.mean(values <= level) < _MAX_LOST_SHARE:
            return single, level
        del single
    require_memory(8 * gram.size, "The eigenproblem in double precision", SMALLER_PROBLEM)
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
