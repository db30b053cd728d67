"""Which solver to run."""

import numpy as np

from .._stats.rank import RankRule
from .._types import Noise, Solver
from .arrays import Source
from .decomposition import FIRST_BATCH, Decomposition
from .exact import Exact, exact_bytes
from .matrix import Matrix
from .memory import available_bytes, require_memory
from .operator import operator_bytes
from .truncated import Truncated

_ALWAYS_EXACT = 4000
# Rough costs in multiply-adds at the speed of BLAS. Only their ratios matter.
_REDUCTION_COST = 4
_SPARSE_COST = 40
_TRUNCATED_PRODUCTS = 1500


def require_exact_fits(source: Source, n_columns: int) -> None:
    require_memory(
        exact_bytes(source, n_columns),
        f"svd_solver='covariance_eigh' on a {source.shape[0]:,} x {n_columns:,} matrix",
        "Use svd_solver='arpack', or choose fewer genes with mask_var.",
    )


def decompose(
    matrix: Matrix, rule: RankRule, noise: Noise, solver: Solver = "auto", min_comps: int = 0, seed: int = 0
) -> Decomposition:
    if solver == "auto":
        solver = _cheaper_solver(matrix)
    # ARPACK keeps twice as many vectors as it finds. If they span the whole space, nothing is truncated.
    if solver == "arpack" and min(matrix.shape) > 2 * max(FIRST_BATCH, min_comps, rule.rank or 0):
        return Truncated(matrix, rule, noise, np.random.default_rng(seed))
    require_exact_fits(matrix.source, matrix.shape[1])
    return Exact(matrix)


def _cheaper_solver(matrix: Matrix) -> Solver:
    short, long = sorted((matrix.n_rows, matrix.shape[1]))
    available = available_bytes()
    if exact_bytes(matrix.source, matrix.shape[1]) > available:
        return "arpack"
    # Only the exact solver leaves a matrix on disk.
    if short <= _ALWAYS_EXACT or not matrix.source.in_memory or operator_bytes(matrix) > available:
        return "covariance_eigh"
    density = matrix.n_stored / (short * long)
    exact = _REDUCTION_COST * short**3 + long * short**2 / 2 * min(1, 10 * density)
    truncated = _TRUNCATED_PRODUCTS * matrix.n_stored * (_SPARSE_COST if matrix.source.is_sparse else 10)
    return "covariance_eigh" if exact <= truncated else "arpack"
