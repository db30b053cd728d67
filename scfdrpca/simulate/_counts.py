"""Real counts drawn anew, so that the types are known and each cell keeps its depth."""

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike
from scipy import sparse

from .._matrix.arrays import as_source
from .._model.counts import Totals, is_logged, with_own_totals
from .._types import Array, Seed
from ._planted import SLAB_ENTRIES, group_sums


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
    source = as_source(counts)
    labels = np.zeros(source.shape[0]) if labels is None else np.asarray(labels)
    if labels.shape != source.shape[:1]:
        raise ValueError(
            f"labels must have one value per cell, {source.shape[0]}, but has shape {labels.shape}."
        )
    types, _ = pd.factorize(labels, use_na_sentinel=False)
    return PlantedCounts(source.load(np.arange(source.shape[1])), types).draw(np.random.default_rng(rng))


class PlantedCounts:
    def __init__(self, counts: Any, types: Array) -> None:
        totals = Totals.of(as_source(counts), np.arange(counts.shape[1]))
        if not totals.is_in_range or is_logged(as_source(counts), np.arange(counts.shape[1]), totals):
            raise ValueError("Only counts can be drawn anew, and these values are negative or logarithms.")
        totals = with_own_totals(as_source(counts), np.arange(counts.shape[1]), totals)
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
