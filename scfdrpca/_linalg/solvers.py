"""The choice of a solver, and the exact one."""

from dataclasses import replace
from typing import cast

import numpy as np

from .._matrix import Matrix
from .._matrix.blocks import SLAB_ENTRIES, float_type, precision
from .._resources import available_bytes, require_memory
from .._types import Array, Solver
from .eigen import SymmetricEigen
from .gram import TERM_ROWS, sum_type
from .products import Gram, Loaded, Products, loaded_bytes
from .spectrum import FIRST_BATCH, Decomposition, RankRule, Spectrum
from .truncated import Arpack, BlockLanczos, truncated

#: Up to this shorter side, the whole spectrum takes a few seconds.
_ALWAYS_EXACT = 4000
# Rough costs in multiply-adds at the speed of BLAS. Only their ratios matter.
_REDUCTION_COST = 4
_SPARSE_COST = 10
_TRUNCATED_PRODUCTS = 1500


def require_exact_fits(matrix: Matrix, n_columns: int) -> None:
    require_memory(
        exact_bytes(matrix, n_columns),
        f"svd_solver='covariance_eigh' on a {matrix.n_cells:,} x {n_columns:,} matrix",
        SMALLER_PROBLEM,
    )


def choose_solver(matrix: Matrix, solver: Solver, n_needed: int = 0) -> Solver:
    """``n_needed`` is a number of components that the user has fixed."""
    solver = _cheaper_solver(matrix) if solver == "auto" else solver
    # ARPACK keeps twice as many vectors as it finds. If they span the whole space, nothing is truncated.
    return solver if min(matrix.shape) > 2 * max(FIRST_BATCH, n_needed) else "covariance_eigh"


def products_for(matrix: Matrix, solver: Solver) -> Products:
    if solver != "covariance_eigh":
        return Loaded(matrix)
    require_exact_fits(matrix, len(matrix.kept))
    return Gram(matrix) if len(matrix.rows) >= len(matrix.kept) else Loaded(matrix)


def decompose(products: Products, solver: Solver, rule: RankRule, seed: int = 0) -> Decomposition:
    if solver == "covariance_eigh":
        return exact(products)
    search = Arpack if solver == "arpack" else BlockLanczos
    with products.iterating():
        return truncated(search(cast(Loaded, products), np.random.default_rng(seed)), rule)


def _cheaper_solver(matrix: Matrix) -> Solver:
    short, long = sorted((len(matrix.rows), len(matrix.kept)))
    available = available_bytes()
    if exact_bytes(matrix, len(matrix.kept)) > available:
        return "block_lanczos"
    # Only the exact solver leaves a matrix on disk.
    if short <= _ALWAYS_EXACT or not matrix.source.in_memory or loaded_bytes(matrix) > available:
        return "covariance_eigh"
    n_stored = matrix.moments.n_stored[matrix.kept].sum()
    density = n_stored / (short * long)
    exact_cost = _REDUCTION_COST * short**3 + long * short**2 / 2 * min(1, 10 * density)
    truncated_cost = _TRUNCATED_PRODUCTS * n_stored * (_SPARSE_COST if matrix.source.is_sparse else 2)
    return "covariance_eigh" if exact_cost <= truncated_cost else "block_lanczos"


# --- The exact solver, which finds all singular values from the Gram matrix of the shorter side ---


#: The median eigenvalue must stand this far above rounding error for single precision to do.
_MIN_RESOLUTION = 1e3
#: Below this side, reducing the Gram matrix in single precision saves nothing worth having.
_SINGLE_FROM = 700
#: Of the smallest values, the share that single precision may lose. The median spacing then hardly moves.
_MAX_LOST_SHARE = 0.01
SMALLER_PROBLEM = "Use svd_solver='block_lanczos' or 'arpack', or choose fewer genes with mask_var."


def exact_bytes(matrix: Matrix, n_columns: int) -> int:
    """What a fit holds at once, with one thread. More threads run only if there is memory for them."""
    n_rows = matrix.n_cells
    term = float_type(matrix.dtype)
    if n_rows < n_columns:
        # Beside the Gram matrix there is a term of it, or later the copy that LAPACK reduces.
        return (8 + term.itemsize) * n_rows**2 + term.itemsize * min(n_rows * n_columns, SLAB_ENTRIES)
    # A block's term is summed from products of its own size, each from a tile.
    squares = (sum_type(term, n_rows).itemsize + (1 + matrix.source.n_pending) * term.itemsize) * n_columns**2
    return squares + term.itemsize * min(n_rows, TERM_ROWS) * n_columns


def _reduced(gram: Array, products: Products) -> tuple[SymmetricEigen, float]:
    """Also gives the level below which an eigenvalue is rounding error."""
    if products.centring.dtype == np.float32 and len(gram) >= _SINGLE_FROM:
        single = SymmetricEigen(gram, np.float32)
        values = single.values[: min(products.matrix.shape)]
        level = max(products.zero_level(values[0]), 2 * precision(np.dtype(np.float32)) * values[0])
        if np.median(values) > _MIN_RESOLUTION * level and np.mean(values <= level) < _MAX_LOST_SHARE:
            return single, level
        del single
    require_memory(8 * gram.size, "The eigenproblem in double precision", SMALLER_PROBLEM)
    eigen = SymmetricEigen(gram)
    return eigen, products.zero_level(eigen.values[0])


def exact(products: Products) -> Decomposition:
    matrix = products.matrix
    matrix.progress.stage("eigenvalues")
    gram = products.row_gram() if isinstance(products, Loaded) else cast(Gram, products).values
    eigen, zero_level = _reduced(gram, products)
    values = eigen.values[: min(matrix.shape)]
    if products.centring.dtype != float and np.median(values) < _MIN_RESOLUTION * zero_level:
        del eigen, gram
        products.use_doubles()
        return exact(products)
    spectrum = Spectrum.complete(np.sqrt(values[values > zero_level]), matrix.shape)

    loadings = np.empty((len(matrix.kept), 0))

    def extend(known: Decomposition, count: int, n_precise: int) -> Decomposition:
        nonlocal loadings
        if count > loadings.shape[1]:
            sigma = spectrum.values[: max(count, FIRST_BATCH)]
            vectors = eigen.vectors(len(sigma))
            if isinstance(products, Loaded):
                vectors = products.transposed_times(vectors) / sigma
            # The known ones stay as they are, since scores may have been computed from them.
            loadings = np.hstack([loadings, vectors[:, loadings.shape[1] :]])
        return replace(known, loadings=loadings)

    return Decomposition("covariance_eigh", products, spectrum, loadings, extend)
