"""Real data drawn anew, so that the signal is known and the noise is real."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike
from scipy import sparse
from scipy.linalg import orth

from .._matrix import Design, Matrix
from .._matrix.damage import require_sound
from .._matrix.transforming import transformed_array
from .._method.counts import Totals, is_logged, with_own_totals
from .._method.fit import fit
from .._method.gene_choice import GeneOptions, choose_features
from .._method.model import Options
from .._method.selection import count_within, false_share
from .._method.transforms import Normalisation, Transform
from .._types import Array, Seed

# --- Values, rebuilt gene by gene ---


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

    def scaled(self, divisors: Array) -> "PlantedDraw":
        """The truth for the genes divided by ``divisors``."""
        return replace(
            self, gene_basis=np.linalg.qr(self.gene_basis / divisors[:, None])[0], means=self.means / divisors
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
        self._x = x.tocsc() if sparse.issparse(x) else x
        self._groups = groups
        self._members = np.argsort(groups, kind="stable")
        self._sizes = np.bincount(groups)
        self._centre = centre
        self._design = design
        self._means = _group_means(x, groups)

    def draw(self, rng: np.random.Generator, n_cells: int | None = None) -> PlantedDraw:
        """With ``n_cells``, at least the real number, each group keeps its share."""
        groups = self._groups
        if n_cells is not None:
            groups = np.sort(groups)[np.arange(n_cells) * len(groups) // n_cells]
        firsts = (np.cumsum(self._sizes) - self._sizes)[groups, None]
        sizes = self._sizes[groups, None]

        def resample(slab: Array) -> Array:
            donors = firsts + (rng.random((len(groups), slab.shape[1])) * sizes).astype(int)
            return np.take_along_axis(slab[self._members], donors, axis=0)

        x = _by_slabs(self._x, len(groups), resample)
        return PlantedDraw.of(x, groups, self._means, centre=self._centre, design=self._design)


def _cell_whitening(groups: Array, centre: bool, design: Design | None) -> Array:
    sizes = np.bincount(groups)
    products = np.diag(sizes) - centre * np.outer(sizes, sizes) / len(groups)
    if design is not None:
        along = group_sums(design.matrix, groups) @ design.to_basis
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


# --- Counts, in which each cell keeps its depth ---


def redraw_counts(counts: Any, labels: ArrayLike | None = None, *, rng: Seed = 0) -> Any:
    """Counts in which the labels are the only biology, and each cell has its real total.

    Each cell draws its total from the pooled counts of the cells with its label. Whatever else an analysis
    finds in the result is false. Without labels that is all it finds.

    Parameters
    ----------
    counts
        Counts, cells by genes.
    labels
        A cell type for each cell. Missing values form one more type.
    rng
        Seeds the draw.

    Returns
    -------
    A CSR matrix of the same shape.

    Examples
    --------
    >>> import numpy as np, scfdrpca
    >>> drawn = scfdrpca.simulate.redraw_counts(np.array([[5, 0, 1], [0, 0, 90]]))
    >>> drawn.toarray().sum(axis=1).tolist()
    [6.0, 90.0]
    """
    matrix = Matrix.of(counts)
    source = matrix.source
    labels = np.zeros(source.shape[0]) if labels is None else np.asarray(labels)
    if labels.shape != source.shape[:1]:
        raise ValueError(
            f"labels must have one value per cell, {source.shape[0]}, but has shape {labels.shape}."
        )
    types, _ = pd.factorize(labels, use_na_sentinel=False)
    return PlantedCounts(matrix.load(), types).draw(np.random.default_rng(rng))


class PlantedCounts:
    def __init__(self, counts: Any, types: Array) -> None:
        matrix = Matrix.of(counts)
        totals = Totals.of(matrix)
        if not totals.is_in_range or is_logged(matrix, totals):
            raise ValueError("Only counts can be drawn anew, and these values are negative or logarithms.")
        totals = with_own_totals(matrix, totals)
        self.totals = replace(totals, cells=np.round(totals.cells), scaled_to=None)
        self.types = types
        #: Types by genes.
        self.pooled = group_sums(counts, types)

    def draw(self, rng: np.random.Generator, cells: Array | None = None) -> Any:
        """A row for each of these cells, which may repeat. By default for all."""
        cells = np.arange(len(self.types)) if cells is None else cells
        genes = np.flatnonzero(self.totals.features)
        profiles = self.pooled[:, genes] / np.maximum(self.pooled.sum(axis=1, keepdims=True), 1)
        # A few rows are drawn at a time, so that the matrix is never dense as a whole.
        n_slabs = len(cells) * len(genes) // SLAB_ENTRIES + 2
        slabs = []
        for rows in np.array_split(cells, n_slabs):
            drawn = rng.multinomial(self.totals.cells[rows].astype(int), profiles[self.types[rows]])
            slabs.append(sparse.csr_matrix(drawn.astype(np.float32)))
        x = sparse.vstack(slabs, format="csr")
        return sparse.csr_matrix(
            (x.data, genes[x.indices], x.indptr), shape=(len(cells), self.pooled.shape[1])
        )


# --- The stated FDR against the true one ---


def draw_from_counts(
    truth: PlantedCounts,
    normalisation: Normalisation,
    genes: Array | GeneOptions,
    like: Matrix,
    rng: np.random.Generator,
) -> PlantedDraw:
    """Draw counts, and take them through the recipe. ``genes`` are fixed, or say how to choose them anew."""
    totals = truth.totals.cells
    features = np.arange(truth.pooled.shape[1])
    values = transformed_array(Transform(normalisation, totals, features), truth.draw(rng))
    if isinstance(genes, GeneOptions):
        matrix = like.of_cells(np.arange(like.n_cells), values)
        genes = np.flatnonzero(
            choose_features(matrix, Totals.of(matrix).n_seen, "rna", genes).mask(len(features))
        )
    # A type's pooled counts are one very deep cell, whose values are the means of the type's cells.
    means = transformed_array(
        Transform(normalisation, truth.pooled.sum(axis=1), features), truth.pooled, float
    )
    return PlantedDraw.of(
        values[:, genes], truth.types, means[:, genes], centre=like.centre, design=like.covariates
    )


def measure(
    draw: PlantedDraw,
    options: Options,
    like: Matrix,
    levels: list[float],
) -> list[list[float]]:
    """Per level: the realised and the estimated FDR, the number selected and the best number."""
    matrix = like.of_cells(np.arange(like.n_cells), draw.x)
    # The true curve passes no level beyond this.
    reach = int(draw.rank / (1 - levels[-1])) + 1
    model, _ = fit(matrix, replace(options, alpha=levels[-1], min_comps=0), n_loadings=reach)
    scores = model.scores(matrix, np.dtype(float), model.loadings.shape[1])
    if like.weights is not None or like.batches is not None:
        scores = _orthonormal(scores, like.covariates)
    stated = model.selection.fdr
    true = draw.scaled(model.divisors).true_fdr(model.loadings, scores, model.options.side)
    counts = [(count_within(stated, level), count_within(true, level)) for level in levels]
    return [[true[k - 1] if k else 0, stated[k - 1] if k else 0, k, best] for k, best in counts]


def _orthonormal(scores: Array, design: Design | None) -> Array:
    """With weights or batches, the scores as they are given are neither centred nor orthogonal."""
    scores = scores - scores.mean(axis=0)
    if design is not None:
        basis = design.matrix @ design.to_basis
        scores -= basis @ (basis.T @ scores)
    return np.linalg.qr(scores)[0]


def tabulate(outcomes: Array, levels: list[float], side: str) -> pd.DataFrame:
    n_draws = len(outcomes)
    realised, estimated, n_comps, best = outcomes.mean(axis=0).T
    error = outcomes[..., 0].std(axis=0) / np.sqrt(max(n_draws - 1, 1))
    return pd.DataFrame(
        {
            "alpha": levels,
            "side": side,
            "realised_fdr": realised,
            "standard_error": error,
            "estimated_fdr": estimated,
            "n_comps": n_comps,
            "best_n_comps": best,
        }
    )
