"""Real data rebuilt gene by gene, so that the signal is known and the noise is real."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse
from scipy.linalg import orth

from .._backend import require_sound
from .._matrix.design import Design
from .._stats.selection import false_share
from .._types import Array, Seed

SLAB_ENTRIES = 2**20
#: Per cell, the error of a sum of squares that should be 0.
_ROUNDING = 1e-10


def shuffle_genes(x: Any, rng: Seed = 0) -> Any:
    """A copy of a dense or sparse matrix with each column permuted on its own, which leaves pure noise.

    Examples
    --------
    >>> import numpy as np, scfdrpca
    >>> x = np.arange(12).reshape(4, 3)
    >>> np.array_equal(np.sort(scfdrpca.simulate.shuffle_genes(x), axis=0), x)
    True
    """
    generator = np.random.default_rng(rng)
    return _by_slabs(x, x.shape[0], lambda slab: generator.permuted(slab, axis=0))


def depth_groups(clusters: Array, depths: Array) -> Array:
    """Split each cluster into terciles of depth, and number the groups from 0."""
    by_cluster = pd.Series(np.asarray(depths).ravel()).groupby(clusters)
    terciles = 3 * (by_cluster.rank(method="first") - 1) // by_cluster.transform("size")
    return np.unique(3 * clusters + terciles.to_numpy(int), return_inverse=True)[1]


@dataclass(frozen=True, eq=False)
class PlantedDraw:
    x: Any
    groups: Array
    #: Orthonormal columns that span the true gene subspace.
    gene_basis: Array
    #: The group indicators times this are orthonormal, once centring and covariates are taken out.
    cell_whitening: Array
    #: Groups by genes: the signal.
    means: Array

    @classmethod
    def of(cls, x: Any, groups: Array, means: Array, *, centre: bool, design: Design | None) -> "PlantedDraw":
        whitening = _cell_whitening(groups, centre, design)
        spanning = means.T @ whitening
        return cls(x, groups, orth(spanning) if spanning.size else spanning, whitening, means)

    @property
    def rank(self) -> int:
        return self.gene_basis.shape[1]

    def scaled(self, scale: Array) -> "PlantedDraw":
        """The truth for the genes divided by ``scale``."""
        return replace(
            self, gene_basis=np.linalg.qr(self.gene_basis / scale[:, None])[0], means=self.means / scale
        )

    def true_fdr(self, loadings: Array, scores: Array, side: str) -> Array:
        """The true cell subspace holds the vectors that are constant within each group."""
        if side == "both":
            return np.maximum(*(self.true_fdr(loadings, scores, each) for each in ("genes", "cells")))
        if side == "genes":
            return false_share(((self.gene_basis.T @ loadings) ** 2).sum(axis=0))
        sums = group_sums(scores, self.groups)
        between = ((self.cell_whitening.T @ sums) ** 2).sum(axis=0)
        return false_share(between / (scores**2).sum(axis=0))


class PlantedTruth:
    """Draws cells in which each gene comes from a random cell of the same group."""

    def __init__(self, x: Any, groups: Array, *, centre: bool = True, design: Design | None = None) -> None:
        self._x, self._groups = x.tocsc() if sparse.issparse(x) else x, groups
        self._members, self._sizes = np.argsort(groups, kind="stable"), np.bincount(groups)
        self._centre, self._design, self._means = centre, design, _group_means(x, groups)

    def draw(self, rng: np.random.Generator, n_cells: int | None = None) -> PlantedDraw:
        """With ``n_cells``, at least the real number, each group keeps its share."""
        groups = self._groups
        if n_cells is not None:
            groups = np.sort(groups)[np.arange(n_cells) * len(groups) // n_cells]
        firsts, sizes = (np.cumsum(self._sizes) - self._sizes)[groups, None], self._sizes[groups, None]

        def resample(slab: Array) -> Array:
            donors = firsts + (rng.random((len(groups), slab.shape[1])) * sizes).astype(int)
            return np.take_along_axis(slab[self._members], donors, axis=0)

        x = _by_slabs(self._x, len(groups), resample)
        return PlantedDraw.of(x, groups, self._means, centre=self._centre, design=self._design)


def _cell_whitening(groups: Array, centre: bool, design: Design | None) -> Array:
    sizes = np.bincount(groups)
    products = np.diag(sizes) - centre * np.outer(sizes, sizes) / len(groups)
    if design is not None:
        along = group_sums(design.matrix, groups) @ design.whitening
        products -= along @ along.T
    values, vectors = np.linalg.eigh(products)
    kept = values > _ROUNDING * len(groups)
    return vectors[:, kept] / np.sqrt(values[kept])


def group_sums(x: Any, groups: Array) -> Array:
    members = sparse.csr_array((np.ones(len(groups)), (groups, np.arange(len(groups)))))
    sums = members @ x
    return sums.toarray() if sparse.issparse(sums) else np.asarray(sums)


def _group_means(x: Any, groups: Array) -> Array:
    return group_sums(x, groups) / np.bincount(groups)[:, None]


def _by_slabs(x: Any, n_rows: int, rebuild: Callable[[Array], Array]) -> Any:
    """Rebuild a few columns at a time, so that a sparse matrix is never dense as a whole."""
    width = max(min(SLAB_ENTRIES // n_rows, x.shape[1] // 2), 1)
    slabs = [slice(start, start + width) for start in range(0, x.shape[1], width)]
    if not sparse.issparse(x):
        return np.hstack([rebuild(np.asarray(x[:, slab])) for slab in slabs])
    require_sound(x)
    x = x.tocsc()
    return sparse.hstack([sparse.csr_matrix(rebuild(x[:, slab].toarray())) for slab in slabs], format="csr")
