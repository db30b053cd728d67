"""What the cut between two groups follows, from a fresh fit to the genes of their cells."""

from dataclasses import replace

import numpy as np
from scipy import sparse, stats

from .._matrix import Design, Matrix
from .._method.fit import fit
from .._method.model import RECIPE_FIT
from .._resources import limit_blas
from .._types import Array
from .gaps import explained_share
from .partition import Group
from .runs import indicators
from .sample import CellSample, GroupedSample

GRADIENT = "gradient"
NOISE = "noise"
TOO_FEW = "too few cells"
#: Where no fresh fit is possible, as without a matrix.
NO_GAP = "no gap"

#: The most cells of one side. They bound the cost, and so the weakest gradient that is found.
CELLS_PER_SIDE = 300
#: With fewer cells on one side, nothing is said of a cut.
MIN_SIDE = 10
#: With up to this many cells in all, to find no component says little: 50 naive and 50 memory T cells give
#: none. Half as many suffice if they are deep, with twice the detected genes of those T cells in all.
_FEW_CELLS = 100
_FEW_DETECTED = 200_000
#: A cut follows the components if they explain this share of it, and chance would do so this rarely.
_MIN_SHARE = 0.1
_MAX_P = 0.01
#: A fit takes at most so many genes, of those that this share of its cells have, and at least 5.
_MAX_GENES = 600
_MIN_DETECTED = 0.05
_FIT = replace(RECIPE_FIT, side="cells", svd_solver="covariance_eigh")


def judge_cut(sample: GroupedSample, first: Group, second: Group, *, in_batches: bool) -> tuple[str, float]:
    """The kind of pair, and the share of the cut that real components explain beyond depth and covariates."""
    sides = sample.rows_of(first, CELLS_PER_SIDE), sample.rows_of(second, CELLS_PER_SIDE)
    if min(map(len, sides)) < MIN_SIDE:
        return TOO_FEW, np.nan
    rows = np.concatenate(sides)
    design = _design(sample.cells, rows, in_batches)
    is_deep = np.expm1(sample.cells.depths[rows, 0]).sum() > _FEW_DETECTED
    is_few = len(rows) <= (_FEW_CELLS // 2 if is_deep else _FEW_CELLS)
    try:
        # On a matrix this small, BLAS's threads wait for each other longer than they work.
        with limit_blas(1):
            scores = _real_scores(sample.cells.dense(rows), design)
    except ValueError:  # Too few distinct cells or varying genes are left for a bulk of noise.
        return TOO_FEW if is_few else NO_GAP, np.nan
    share, p = _share_of_cut(np.arange(len(rows)) < len(sides[0]), scores, design)
    if share >= _MIN_SHARE and p <= _MAX_P:
        return GRADIENT, share
    return TOO_FEW if is_few else NOISE, share


def _design(sample: CellSample, rows: Array, in_batches: bool) -> Design:
    """Normalising leaves a component of depth, and a curved one."""
    depths = sample.depths[rows] - sample.depths[rows].mean(axis=0)
    depths /= np.maximum(depths.std(axis=0), 1e-6)
    own = np.column_stack([depths, depths[:, 0] ** 2, np.ones(len(rows))])
    batches = indicators(sample.batches[rows] * in_batches)
    covariates = sparse.hstack([sample.covariates[rows], batches], format="csr")
    is_present = abs(covariates).sum(axis=0) > 0
    return Design((), sparse.csr_array(sparse.hstack([covariates[:, is_present], sparse.csr_array(own)])), ())


def _real_scores(values: Array, design: Design) -> Array:
    """Neither the genes nor the components are chosen with the cut in view, so it cannot vouch for itself."""
    n_detected = (values > values.min(axis=0)).sum(axis=0)
    common = np.flatnonzero(n_detected >= max(_MIN_DETECTED * len(values), 5))
    genes = np.sort(common[np.argsort(-values[:, common].var(axis=0), kind="stable")[:_MAX_GENES]])
    matrix = Matrix.of(np.ascontiguousarray(values[:, genes]), covariates=design)
    model, _ = fit(matrix, _FIT, n_loadings=0)
    real = np.flatnonzero(model.selection.is_signal[: model.loadings.shape[1]])
    if not len(real):
        return np.empty((len(values), 0))
    return model.scores(matrix, np.dtype(float), real[-1] + 1)[:, real]


def _share_of_cut(is_first: Array, scores: Array, design: Design) -> tuple[float, float]:
    """The adjusted R² of the sides on the scores, after the design, and the p-value of its F test."""
    basis = design.matrix @ design.to_basis
    cut = is_first - is_first.mean()
    whole = cut @ cut
    cut -= basis @ (basis.T @ cut)
    n_free = len(cut) - 1 - basis.shape[1]
    k = scores.shape[1]
    total = float(cut @ cut)
    if not k or total < 1e-9 * whole:
        return 0.0, 1.0
    left = float(((cut - scores @ np.linalg.lstsq(scores, cut, rcond=None)[0]) ** 2).sum())
    return explained_share(left, total, n_free, k), float(
        stats.beta.cdf(left / total, (n_free - k) / 2, k / 2)
    )
