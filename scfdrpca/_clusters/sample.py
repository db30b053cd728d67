"""The genes of a bounded sample of the cells, read from the matrix in one pass."""

from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from .._matrix import Matrix
from .._matrix.blocks import Block
from .._matrix.matrix import non_finite_error
from .._matrix.sums import are_counts, evenly_spaced
from .._types import Array
from .partition import Group


@dataclass(frozen=True, eq=False)
class CellSample:
    #: The sampled cells, in ascending order.
    positions: Array
    #: Those cells by the chosen genes, dense or CSR.
    values: Any
    #: The logarithms of each cell's number of detected genes and of its total, over all genes.
    depths: Array
    #: Each cell's share of mitochondrial counts, or NaN if the matrix cannot tell.
    mito: Array
    #: What the fresh fits regress out beside depth and batches, as a sparse matrix.
    covariates: Any
    #: Each cell's batch, from 0.
    batches: Array

    @classmethod
    def of(cls, matrix: Matrix, cells: Array) -> "CellSample":
        positions = np.sort(cells)
        whole = replace(matrix, columns=np.arange(matrix.source.shape[1]))
        is_mito = np.asarray(pd.Index(matrix.names).astype(str).str.match("MT-", case=False), bool)
        read = partial(_read, whole, matrix.columns, is_mito)
        blocks, sums = zip(*whole.run(read, "sampling", rows=positions), strict=True)
        values = Block.stacked(blocks).values
        if not (is_finite := np.isfinite(values.sum(axis=0, dtype=float))).all():
            raise non_finite_error(matrix.columns[~is_finite], matrix.names, "genes")
        n_detected, totals, mito = np.concatenate(sums).T
        covariates = sparse.csr_array((len(positions), 0))
        if matrix.covariates is not None:
            covariates = matrix.covariates.matrix[positions][:, :-1]
        return cls(
            positions=positions,
            values=_logged(values, totals),
            depths=np.log1p(np.column_stack([n_detected, totals])),
            mito=mito,
            covariates=covariates,
            batches=np.zeros(len(positions), int) if matrix.batches is None else matrix.batches[positions],
        )

    @cached_property
    def heights(self) -> Any:
        """The values over that of no counts. In scaled data, that is a gene's lowest."""
        if self.values.min() >= 0:
            return self.values
        values = self.dense(np.arange(len(self.batches)))
        return values - values.min(axis=0)

    def dense(self, rows: Array) -> Array:
        return self.values[rows].toarray() if sparse.issparse(self.values) else self.values[rows]

    def grouped(self, cells: list[Array]) -> "GroupedSample":
        """``cells`` lists all cells of each cluster, and each cluster must have some in the sample."""
        rows = [np.searchsorted(self.positions, own[np.isin(own, self.positions)]) for own in cells]
        return GroupedSample(self, rows, np.array([len(own) for own in cells]))


@dataclass(frozen=True, eq=False)
class GroupedSample:
    cells: CellSample
    #: Each cluster's rows in the sample, and its number of cells in all.
    rows: list[Array]
    sizes: Array

    def rows_of(self, group: Group, n_cells: int) -> Array:
        """About so many cells at most. Each cluster keeps its share of the group."""
        sampled = min(len(self.rows[cluster]) / self.sizes[cluster] for cluster in group)
        share = min(n_cells / self.sizes[list(group)].sum(), sampled)
        chosen = []
        for cluster in group:
            rows = self.rows[cluster]
            chosen.append(rows[evenly_spaced(len(rows), int(np.ceil(share * self.sizes[cluster])))])
        return np.concatenate(chosen)


def _read(matrix: Matrix, columns: Array, is_mito: Array, stored: Block) -> tuple[Block, Array]:
    block = matrix.values(stored)
    positive = block.values * (block.values > 0)
    counts = stored.values
    mito = np.full(block.shape[0], np.nan)
    if is_mito.any() and are_counts(counts.data if stored.is_sparse else counts):
        mito = counts @ is_mito.astype(float) / np.maximum(counts.sum(axis=1, dtype=float), 1)
    sums = np.column_stack([(positive > 0).sum(axis=1), positive.sum(axis=1, dtype=float), mito])
    return block.take(columns), sums


def _logged(values: Any, totals: Array) -> Any:
    """Counts, which the users of scVI keep in the matrix, are log-normalised. Other values stay."""
    entries = values.data if sparse.issparse(values) else values
    if not are_counts(entries) or entries.max(initial=0) <= 1:
        return values
    scaled = sparse.diags_array(np.median(totals[totals > 0]) / np.maximum(totals, 1)) @ values
    return sparse.csr_array(scaled).log1p() if sparse.issparse(scaled) else np.log1p(scaled)
