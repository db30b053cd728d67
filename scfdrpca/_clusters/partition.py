"""The clusters' cells, which clusters are neighbours, and a sample of their genes."""

from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Any

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import minimum_spanning_tree
from scipy.spatial.distance import pdist, squareform

from .._matrix import Matrix
from .._matrix.blocks import Block
from .._matrix.matrix import non_finite_error
from .._matrix.sums import are_counts, evenly_spaced
from .._types import Array

#: The numbers of some clusters, in ascending order.
Group = tuple[int, ...]

#: The weight of an edge that is added where the graph falls apart.
_FAINT = 1e-9
#: A third group touches a pair if it is linked to both by this share of their own link.
_TOUCH = 0.25
#: A rare cluster's split is weighed as if it held this share of the cells, so that its size is not held
#: against it.
_LEAST_WEIGHT = 0.01


@dataclass(frozen=True)
class NeighbourPair:
    #: The larger group comes first.
    first: Group
    second: Group
    #: The clusters of the groups that touch both.
    touching: Group


@dataclass(frozen=True, eq=False)
class Partition:
    scores: Array
    #: Each cluster's cells, by their first score. Evenly spaced ones are a sample that needs no chance.
    cells: list[Array]
    #: The summed weights of the graph's edges, clusters by clusters.
    edges: Array
    #: Clusters by the scores' columns.
    means: Array

    @classmethod
    def of(cls, codes: Array, scores: Array, graph: Any) -> "Partition":
        """``codes`` numbers the clusters from 0, with -1 for a cell that has none."""
        labelled = np.flatnonzero(codes >= 0)
        sizes = np.bincount(codes[codes >= 0])
        order = labelled[np.lexsort((scores[labelled, 0], codes[labelled]))]
        cells = np.split(order, sizes.cumsum()[:-1])
        members = sparse.csr_array(
            (np.ones(len(labelled)), (labelled, codes[labelled])), shape=(len(codes), len(sizes))
        )
        edges = sparse.csr_array(members.T @ (graph @ members)).toarray()
        edges = edges + edges.T
        means = np.array([scores[each].mean(axis=0, dtype=float) for each in cells])
        return cls(scores, cells, edges + _FAINT * _bridges(edges, means), means)

    def size(self, group: Group) -> int:
        return sum(len(self.cells[cluster]) for cluster in group)

    def variance_share(self, first: Group, second: Group) -> float:
        """What merging the two would take from the variance between the clusters, as in Ward's method."""
        sizes = np.array([len(cells) for cells in self.cells])
        shares = sizes / sizes.sum()
        between = shares @ ((self.means - shares @ self.means) ** 2).sum(axis=1)
        one, other = (
            np.average(self.means[list(g)], axis=0, weights=sizes[list(g)]) for g in (first, second)
        )
        weight = 1 / sum(1 / shares[list(group)].sum() for group in (first, second))
        return float(max(weight, _LEAST_WEIGHT) * ((one - other) ** 2).sum() / between) if between else 0.0

    def points(self, group: Group, stride: int) -> Array:
        rows = [self.cells[cluster][stride // 2 :: stride] for cluster in group]
        return self.scores[np.concatenate([np.empty(0, int), *rows])].astype(float)

    def neighbours(self, groups: list[Group], parents: Array) -> list[NeighbourPair]:
        """The most closely linked first. A pair is left out if a third group is closer to both.

        ``parents`` has a number for each cluster. Groups pair, and stand in a pair's way, only within one.
        """
        members = sparse.csr_array(
            (np.ones(sum(map(len, groups))), np.concatenate(groups), np.cumsum([0, *map(len, groups)])),
            shape=(len(groups), len(self.cells)),
        )
        edges = members @ self.edges @ members.T
        volumes = np.sqrt(np.maximum(edges.sum(axis=1), _FAINT))
        links = edges / np.outer(volumes, volumes)
        np.fill_diagonal(links, 0)
        # The products round the two halves differently, and a tie must stay one.
        links = np.maximum(links, links.T)
        parents = parents[[group[0] for group in groups]]
        rows, columns = np.nonzero(np.triu(links) * (parents[:, None] == parents))
        order = np.argsort(-links[rows, columns], kind="stable")
        pairs = []
        for i, j in zip(rows[order], columns[order], strict=True):
            to_both = np.minimum(links[i], links[j])
            if to_both[parents == parents[i]].max() <= links[i, j]:
                touching = [
                    c for each in np.flatnonzero(to_both > _TOUCH * links[i, j]) for c in groups[each]
                ]
                first, second = sorted((groups[i], groups[j]), key=lambda group: (-self.size(group), group))
                pairs.append(NeighbourPair(first, second, tuple(touching)))
        return pairs


def _bridges(edges: Array, means: Array) -> Array:
    """The pairs of nearest means that would make the graph one piece, so that every split gets a test."""
    distances = squareform(pdist(means))
    tree = minimum_spanning_tree(np.where(edges > 0, 1, 2 + distances / (distances.max() or 1))).toarray()
    return tree + tree.T >= 2


# --- A bounded sample of each cluster's cells, read from the matrix in one pass ---


#: The most cells of one side in a fresh fit. They bound its cost, and so the weakest gradient that it finds.
CELLS_PER_SIDE = 300
#: With very many clusters each gives fewer cells, down to the second number.
_MAX_CELLS = 30_000
_MIN_CELLS_PER_CLUSTER = 100


@dataclass(frozen=True, eq=False)
class CellSample:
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
    def of(cls, partition: Partition, matrix: Matrix) -> "CellSample":
        quota = int(np.clip(_MAX_CELLS // len(partition.cells), _MIN_CELLS_PER_CLUSTER, CELLS_PER_SIDE))
        chosen = [cells[evenly_spaced(len(cells), quota)] for cells in partition.cells]
        positions = np.sort(np.concatenate(chosen))
        whole = replace(matrix, columns=np.arange(matrix.source.shape[1]))
        blocks, sums = zip(
            *whole.run(partial(_read, whole, matrix.columns), "sampling", rows=positions), strict=True
        )
        values = Block.stacked(blocks).values
        if not (is_finite := np.isfinite(values.sum(axis=0, dtype=float))).all():
            raise non_finite_error(matrix.columns[~is_finite], matrix.names, "genes")
        depths = np.concatenate(sums)
        rows = [np.searchsorted(positions, cells) for cells in chosen]
        values = _logged(values, depths[:, 1])
        batches = np.zeros(len(positions), int) if matrix.batches is None else matrix.batches[positions]
        covariates = sparse.csr_array(sparse.eye_array(batches.max() + 1))[batches]
        if matrix.covariates is not None:
            covariates = sparse.csr_array(
                sparse.hstack([matrix.covariates.matrix[positions][:, :-1], covariates])
            )
        return cls(partition, values, np.log1p(depths), covariates, batches, rows)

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


def _read(matrix: Matrix, columns: Array, stored: Block) -> tuple[Block, Array]:
    block = matrix.values(stored)
    positive = block.values * (block.values > 0)
    return block.take(columns), np.column_stack(
        [(positive > 0).sum(axis=1), positive.sum(axis=1, dtype=float)]
    )


def _logged(values: Any, totals: Array) -> Any:
    """Counts, which the users of scVI keep in the matrix, are log-normalised. Other values stay."""
    entries = values.data if sparse.issparse(values) else values
    if not are_counts(entries) or entries.max(initial=0) <= 1:
        return values
    scaled = sparse.diags_array(np.median(totals[totals > 0]) / np.maximum(totals, 1)) @ values
    return sparse.csr_array(scaled).log1p() if sparse.issparse(scaled) else np.log1p(scaled)
