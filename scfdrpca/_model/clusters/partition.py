"""The clusters' cells, and which clusters are neighbours."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import minimum_spanning_tree
from scipy.spatial.distance import pdist, squareform

from ..._types import Array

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
class Neighbours:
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
        labelled, sizes = np.flatnonzero(codes >= 0), np.bincount(codes[codes >= 0])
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

    def neighbours(self, groups: list[Group], homes: Array) -> list[Neighbours]:
        """The most closely linked first. A pair is left out if a third group is closer to both.

        ``homes`` has a number for each cluster. Groups pair, and stand in a pair's way, only within one home.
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
        homes = homes[[group[0] for group in groups]]
        rows, columns = np.nonzero(np.triu(links) * (homes[:, None] == homes))
        order, pairs = np.argsort(-links[rows, columns], kind="stable"), []
        for i, j in zip(rows[order], columns[order], strict=True):
            to_both = np.minimum(links[i], links[j])
            if to_both[homes == homes[i]].max() <= links[i, j]:
                touching = [
                    c for each in np.flatnonzero(to_both > _TOUCH * links[i, j]) for c in groups[each]
                ]
                first, second = sorted((groups[i], groups[j]), key=lambda group: (-self.size(group), group))
                pairs.append(Neighbours(first, second, tuple(touching)))
        return pairs


def _bridges(edges: Array, means: Array) -> Array:
    """The pairs of nearest means that would make the graph one piece, so that every split gets a test."""
    distances = squareform(pdist(means))
    tree = minimum_spanning_tree(np.where(edges > 0, 1, 2 + distances / (distances.max() or 1))).toarray()
    return tree + tree.T >= 2
