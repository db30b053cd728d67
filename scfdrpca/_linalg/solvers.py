"""The choice of a solver, and the exact one."""

from dataclasses import replace
from typing import cast

import numpy as np

from .._types import Array, Solver
from .blocks import SLAB_ENTRIES, float_type, precision
from .centring import FitMatrix
from .eigen import SingleEigen, SymmetricEigen
from .products import TERM_ROWS, Gram, Loaded, Products, load, loaded_bytes, sum_type
from .resources import available_bytes, require_memory
from .sources import Source
from .spectrum import FIRST_BATCH, Decomposition, RankRule, Spectrum
from .truncated import Arpack, BlockLanczos, truncated

#: Up to this shorter side, the whole spectrum takes a few seconds.
_ALWAYS_EXACT = 4000
# Rough costs in multiply-adds at the speed of BLAS. Only their ratios matter.
_REDUCTION_COST = 4
_SPARSE_COST = 10
_TRUNCATED_PRODUCTS = 1500


def require_exact_fits(source: Source, n_columns: int) -> None:
    require_memory(
        exact_bytes(source, n_columns),
        f"svd_solver='covariance_eigh' on a {source.shape[0]:,} x {n_columns:,} matrix",
        SMALLER_PROBLEM,
    )


def choose_solver(matrix: FitMatrix, solver: Solver, n_needed: int = 0) -> Solver:
    """``n_needed`` is a number of components that the user has fixed."""
    solver = _cheaper_solver(matrix) if solver == "auto" else solver
    # ARPACK keeps twice as many vectors as it finds. If they span the whole space, nothing is truncated.
    return solver if min(matrix.shape) > 2 * max(FIRST_BATCH, n_needed) else "covariance_eigh"


def products_for(matrix: FitMatrix, solver: Solver) -> Products:
    if solver != "covariance_eigh":
        return load(matrix)
    require_exact_fits(matrix.source, matrix.shape[1])
    return exact_products(matrix)


def decompose(products: Products, solver: Solver, rule: RankRule, seed: int = 0) -> Decomposition:
    if solver == "covariance_eigh":
        return exact(products)
    search = Arpack if solver == "arpack" else BlockLanczos
    with products.iterating():
        return truncated(search(cast(Loaded, products), np.random.default_rng(seed)), rule)


def _cheaper_solver(matrix: FitMatrix) -> Solver:
    short, long = sorted((matrix.n_rows, matrix.shape[1]))
    available = available_bytes()
    if exact_bytes(matrix.source, matrix.shape[1]) > available:
        return "block_lanczos"
    # Only the exact solver leaves a matrix on disk.
    if short <= _ALWAYS_EXACT or not matrix.source.in_memory or loaded_bytes(matrix) > available:
        return "covariance_eigh"
    density = matrix.n_stored.sum() / (short * long)
    exact_cost = _REDUCTION_COST * short**3 + long * short**2 / 2 * min(1, 10 * density)
    truncated_cost = (
        _TRUNCATED_PRODUCTS * matrix.n_stored.sum() * (_SPARSE_COST if matrix.source.is_sparse else 2)
    )
    return "covariance_eigh" if exact_cost <= truncated_cost else "block_lanczos"


# --- The exact solver, which finds all singular values from the Gram matrix of the shorter side ---


#: The median eigenvalue must stand this far above rounding error for single precision to do.
_MIN_RESOLUTION = 1e3
#: Below this side, reducing the Gram matrix in single precision saves nothing worth having.
_SINGLE_FROM = 700
#: Of the smallest values, the share that single precision may lose. The median spacing then hardly moves.
_MAX_LOST_SHARE = 0.01
SMALLER_PROBLEM = "Use svd_solver='block_lanczos' or 'arpack', or choose fewer genes with mask_var."


def exact_bytes(source: Source, n_columns: int) -> int:
    """What a fit holds at once, with one thread. More threads run only if there is memory for them."""
    n_rows = source.shape[0]
    term = float_type(source.dtype)
    if n_rows < n_columns:
        # Beside the Gram matrix there is a term of it, or later the copy that LAPACK reduces.
        return (8 + term.itemsize) * n_rows**2 + term.itemsize * min(n_rows * n_columns, SLAB_ENTRIES)
    # A block's term is summed from products of its own size, each from a tile.
    squares = (sum_type(term, n_rows).itemsize + (1 + source.n_pending) * term.itemsize) * n_columns**2
    return squares + term.itemsize * min(n_rows, TERM_ROWS) * n_columns


def exact_products(matrix: FitMatrix) -> Products:
    return Gram(matrix) if matrix.n_rows >= matrix.shape[1] else load(matrix)


def _reduced(gram: Array, matrix: FitMatrix) -> tuple[SingleEigen | SymmetricEigen, float]:
    """Also gives the level below which an eigenvalue is rounding error."""
    if matrix.centring.dtype == np.float32 and len(gram) >= _SINGLE_FROM:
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
    if matrix.centring.dtype != float and np.median(values) < _MIN_RESOLUTION * zero_level:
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
