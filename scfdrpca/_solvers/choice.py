"""Which solver to run."""

from typing import cast

import numpy as np

from .._matrix.arrays import Source
from .._matrix.memory import available_bytes, require_memory
from .._matrix.prepared import Prepared
from .._matrix.products import Loaded, Products, load, loaded_bytes
from .._stats.rank import RankRule
from .._types import Solver
from .arpack import Arpack
from .decomposition import FIRST_BATCH, Decomposition
from .exact import SMALLER_PROBLEM, exact, exact_bytes, exact_products
from .lanczos import BlockLanczos
from .truncated import truncated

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


def choose_solver(matrix: Prepared, solver: Solver, n_needed: int = 0) -> Solver:
    """``n_needed`` is a number of components that the user has fixed."""
    solver = _cheaper_solver(matrix) if solver == "auto" else solver
    # ARPACK keeps twice as many vectors as it finds. If they span the whole space, nothing is truncated.
    return solver if min(matrix.shape) > 2 * max(FIRST_BATCH, n_needed) else "covariance_eigh"


def products_for(matrix: Prepared, solver: Solver) -> Products:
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


def _cheaper_solver(matrix: Prepared) -> Solver:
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
