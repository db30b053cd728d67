"""A bounded sample of each cluster's cells, read from the matrix in one pass."""

from dataclasses import dataclass
from functools import cached_property, partial
from typing import Any

import numpy as np
from scipy import sparse

from ..._backend import Block
from ..._matrix.arrays import Source
from ..._matrix.survey import NonFiniteError, evenly_spaced
from ..._types import Array
from .partition import Group, Partition

#: The most cells of one side in a fresh fit. They bound its cost, and so the weakest gradient that it finds.
CELLS_PER_SIDE = 300
#: With very many clusters each gives fewer cells, down to the second number.
_MAX_CELLS, _MIN_CELLS_PER_CLUSTER = 30_000, 100


@dataclass(frozen=True, eq=False)
class Sample:
    partition: Partition
    #: The sampled cells by the chosen genes, dense or CSR.
    values: Any
    #: The logarithms of each cell's number of detected genes and of its total, over all genes.
    depths: Array
    #: What the fresh fits regress out beside depth, as a sparse matrix.
    covariates: Any
    #: Each cell's batch, from 0.
    batches: Array
    #: Each cluster's rows in these four.
    rows: list[Array]

    @classmethod
    def of(
        cls, partition: Partition, source: Source, columns: Array, covariates: Any, batches: Array
    ) -> "Sample":
        quota = int(np.clip(_MAX_CELLS // len(partition.cells), _MIN_CELLS_PER_CLUSTER, CELLS_PER_SIDE))
        chosen = [cells[evenly_spaced(len(cells), quota)] for cells in partition.cells]
        positions = np.sort(np.concatenate(chosen))
        task, all_columns = partial(_read, columns), np.arange(source.shape[1])
        blocks, sums = zip(*source.take_rows(positions).map(task, all_columns, "sampling"), strict=True)
        values = sparse.csr_array(sparse.vstack(blocks)) if source.is_sparse else np.concatenate(blocks)
        if not (is_finite := np.isfinite(values.sum(axis=0, dtype=float))).all():
            raise NonFiniteError(columns[~is_finite])
        depths = np.concatenate(sums)
        rows = [np.searchsorted(positions, cells) for cells in chosen]
        values = _logged(values, depths[:, 1])
        return cls(partition, values, np.log1p(depths), covariates[positions], batches[positions], rows)

    @cached_property
    def heights(self) -> Any:
        """The values over that of no counts. In scaled data, that is a gene's lowest."""
        if self.values.min() >= 0:
            return self.values
        values = self.dense(np.arange(len(self.batches)))
        return values - values.min(axis=0)

    def rows_of(self, group: Group, n_cells: int) -> Array:
        """About so many cells at most. Each cluster keeps its share of the group."""
        sampled = min(len(self.rows[cluster]) / len(self.partition.cells[cluster]) for cluster in group)
        share = min(n_cells / self.partition.size(group), sampled)
        counts = (int(np.ceil(share * len(self.partition.cells[cluster]))) for cluster in group)
        held = (self.rows[cluster] for cluster in group)
        return np.concatenate(
            [rows[evenly_spaced(len(rows), count)] for rows, count in zip(held, counts, strict=True)]
        )

    def dense(self, rows: Array) -> Array:
        return self.values[rows].toarray() if sparse.issparse(self.values) else self.values[rows]


def _read(columns: Array, block: Block) -> tuple[Any, Array]:
    x = block.as_array()
    if block.is_sparse:
        x = sparse.csr_array(x)
        positive = sparse.csr_array((np.where(x.data > 0, x.data, 0), x.indices, x.indptr), shape=x.shape)
    else:
        positive = np.where(x > 0, x, 0)
    return x[:, columns], np.column_stack([(positive > 0).sum(axis=1), positive.sum(axis=1, dtype=float)])


def _logged(values: Any, totals: Array) -> Any:
    """Counts, which the users of scVI keep in the matrix, are log-normalised. Other values stay."""
    entries = values.data if sparse.issparse(values) else values
    if entries.max(initial=0) <= 1 or entries.min() < 0 or (entries != np.rint(entries)).any():
        return values
    scaled = sparse.diags_array(np.median(totals[totals > 0]) / np.maximum(totals, 1)) @ values
    return sparse.csr_array(scaled).log1p() if sparse.issparse(scaled) else np.log1p(scaled)
