"""The paper's algorithms on plain matrices."""

from dataclasses import dataclass, field, replace
from typing import Any, Literal

import numpy as np
from scipy import sparse

from ._checks import check_alpha, check_choice, check_count
from ._linalg.eigen import symmetric_spectrum
from ._linalg.solvers import choose_solver, decompose, products_for
from ._matrix import Matrix
from ._matrix.scores import project
from ._messages import warn
from ._method.model import RECIPE_FIT, check_rule
from ._method.overlaps import estimate_overlaps, estimate_symmetric, with_outliers
from ._method.selection import Selection, select
from ._types import Array


@dataclass(frozen=True, eq=False)
class SubspaceSelection:
    """The result of :func:`select_subspace` or :func:`select_eigenspace`. Its arrays are read-only."""

    #: The number of selected components.
    n_comps: int
    #: The rank estimate, or the rank that was given.
    rank: int
    #: The FDR that was asked for.
    alpha: float
    #: ``"left"``, ``"right"`` or ``"both"``; ``"symmetric"`` for an eigenspace.
    side: str
    #: The estimated FDR of the top k components, for k = 1, 2, ...
    fdr: Array = field(repr=False)
    #: The singular values or eigenvalues in descending order, without those that are numerically zero.
    values: Array = field(repr=False)
    #: The selected left singular vectors, or eigenvectors, as columns.
    left_vectors: Array = field(repr=False)
    #: The selected right singular vectors, or eigenvectors, as columns.
    right_vectors: Array = field(repr=False)
    _selection: Selection = field(repr=False)

    @property
    def vectors(self) -> Array:
        """The selected vectors of the chosen side; the left ones for ``"both"``."""
        return self.right_vectors if self.side == "right" else self.left_vectors

    @property
    def alpha_exceeded(self) -> bool:
        """Whether ``min_comps`` kept more components than alpha allows."""
        return self._selection.alpha_exceeded

    @property
    def doubts(self) -> dict[str, str]:
        """The assumptions that seem not to hold, as messages by name."""
        return dict(self._selection.doubts)


def select_subspace(
    x: Any,
    alpha: float = 0.05,
    side: Literal["left", "right", "both"] = "left",
    *,
    rank: int | None = None,
    max_rank: int | None = None,
    gap_factor: float = 1.0,
    min_comps: int = 0,
) -> SubspaceSelection:
    """Select the top singular vectors of a matrix at a given FDR (the paper's Algorithms 3 and 4).

    The matrix is not centred, and its noise is taken to be equal in all directions.

    Parameters
    ----------
    x
        A dense, sparse or Dask matrix.
    alpha
        The highest share of the selected subspace that may be noise.
    side
        Whose FDR is held at ``alpha``: the column space's (``"left"``), the row space's, or both.
    rank, max_rank, gap_factor, min_comps
        As in :func:`scfdrpca.tl.fdr_pca`.

    Examples
    --------
    >>> import numpy as np, scfdrpca
    >>> x = np.random.default_rng(0).normal(size=(200, 400)) / np.sqrt(400)
    >>> x[[0, 1], [0, 1]] += [9, 6]
    >>> scfdrpca.select_subspace(x, alpha=0.05).vectors.shape
    (200, 2)
    """
    alpha = check_alpha(alpha)
    min_comps = check_count("min_comps", min_comps)
    check_choice("side", side, ("left", "right", "both"))
    rule = check_rule(rank, max_rank, gap_factor)
    matrix = Matrix.of(_as_matrix(x), axes=("rows", "columns"), centre=False)
    matrix.require_fit()
    solver = choose_solver(matrix, "auto", max(min_comps, rule.rank or 0))
    products = products_for(matrix, solver)
    decomposition = with_outliers(decompose(products, solver, rule), rule)
    found, _ = estimate_overlaps(
        decomposition, replace(RECIPE_FIT, noise="equal", **vars(rule)), np.dtype(float)
    )
    selection = select(found.with_side_names({"cells": "left", "genes": "right"}), alpha, side, min_comps)
    count = selection.n_comps
    loadings = decomposition.with_loadings(count, count).loadings[:, :count]
    right = products.gene_loadings(loadings)
    left = project(matrix, np.zeros(len(right)), None, right, 0, np.dtype(float))
    return _result(selection, left / np.linalg.norm(left, axis=0), right)


def select_eigenspace(
    x: Any,
    alpha: float = 0.05,
    *,
    rank: int | None = None,
    max_rank: int | None = None,
    gap_factor: float = 1.0,
    min_comps: int = 0,
) -> SubspaceSelection:
    """Select the top eigenvectors of a symmetric matrix at a given FDR (the paper's Algorithms 1 and 2).

    The signal is taken to be positive semi-definite, so only the largest eigenvalues can be selected.

    Parameters
    ----------
    x
        A dense symmetric matrix.
    alpha
        The highest share of the selected subspace that may be noise.
    rank, max_rank, gap_factor, min_comps
        As in :func:`scfdrpca.tl.fdr_pca`.

    Examples
    --------
    >>> import numpy as np, scfdrpca
    >>> noise = np.random.default_rng(0).normal(size=(300, 300))
    >>> x = (noise + noise.T) / np.sqrt(600) + np.diag([9, 7, 5] + [0] * 297)
    >>> scfdrpca.select_eigenspace(x, alpha=0.05).n_comps
    3
    """
    alpha = check_alpha(alpha)
    min_comps = check_count("min_comps", min_comps)
    rule = check_rule(rank, max_rank, gap_factor)
    if sparse.issparse(x):
        raise TypeError("select_eigenspace needs every eigenvalue, and so a dense matrix. Pass x.toarray().")
    spectrum, top_vectors = symmetric_spectrum(np.asarray(Matrix.of(_as_matrix(x)).source.x))
    selection = select(estimate_symmetric(spectrum, rule), alpha, "symmetric", min_comps)
    vectors = top_vectors(selection.n_comps)
    return _result(selection, vectors, vectors)


def _as_matrix(x: Any) -> Any:
    return np.asarray(x) if isinstance(x, list | tuple) or hasattr(x, "to_numpy") else x


def _result(selection: Selection, left: Array, right: Array) -> SubspaceSelection:
    warn(*selection.doubts.values(), *selection.excess_notice())
    arrays = selection.fdr, selection.estimate.spectrum.values, left, right
    for array in arrays:
        array.flags.writeable = False
    rank = selection.estimate.outliers.rank
    return SubspaceSelection(selection.n_comps, rank, selection.alpha, selection.side, *arrays, selection)
