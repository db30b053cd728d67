"""The clusters' cells, which clusters are neighbours, and how far apart they are."""

from dataclasses import dataclass

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import minimum_spanning_tree
from scipy.spatial.distance import pdist, squareform

from .._types import Array
from .sketch import Sketch

#: The numbers of some clusters, in ascending order.
Group = tuple[int, ...]

#: Clusters are linked by the edges from each cell to so many nearest ones.
_N_EDGES = 15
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
    #: The edges between the two, over the geometric mean of all that each has. It is 0 for a bridge.
    link: float


@dataclass(frozen=True, eq=False)
class Partition:
    scores: Array
    #: Each cluster's cells, by their first score. Evenly spaced ones are a sample that needs no chance.
    cells: list[Array]
    #: These two are clusters by clusters: the edges between them, and how often the runs put them together.
    edges: Array
    together: Array
    #: Clusters by the scores' columns.
    means: Array

    @classmethod
    def of(cls, codes: Array, sketch: Sketch, together: Array) -> "Partition":
        """``codes`` numbers the clusters of all cells from 0, with -1 for a cell that has none."""
        scores = sketch.scores
        cells = cells_of(codes, np.argsort(scores[:, 0], kind="stable"))
        own = codes[sketch.rows]
        edges = np.zeros((len(cells), len(cells)))
        np.add.at(edges, (own[:, None], own[sketch.neighbours[:, :_N_EDGES]]), 1)
        edges = edges + edges.T
        means = np.array([scores[each].mean(axis=0, dtype=float) for each in cells])
        return cls(scores, cells, edges + _FAINT * _bridges(edges, means), together, means)

    def size(self, group: Group) -> int:
        return sum(len(self.cells[cluster]) for cluster in group)

    def variance_share(self, first: Group, second: Group) -> float:
        """What merging the two would take from the variance between the clusters, as in Ward's method."""
        sizes = np.array([len(cells) for cells in self.cells])
        shares = sizes / sizes.sum()
        between = shares @ ((self.means - shares @ self.means) ** 2).sum(axis=1)
        weight = 1 / sum(1 / shares[list(group)].sum() for group in (first, second))
        return (
            float(max(weight, _LEAST_WEIGHT) * self.distance(first, second) ** 2 / between)
            if between
            else 0.0
        )

    def distance(self, first: Group, second: Group) -> float:
        """Between their means."""
        sizes = np.array([len(cells) for cells in self.cells])
        one, other = (
            np.average(self.means[list(g)], axis=0, weights=sizes[list(g)]) for g in (first, second)
        )
        return float(np.linalg.norm(one - other))

    def recurrence(self, first: Group, second: Group) -> float:
        """From 0, if the moderate runs treat the two alike, to 1, if they never put them together."""
        sizes = np.zeros((2, len(self.cells)))
        for side, group in zip(sizes, (first, second), strict=True):
            side[list(group)] = [len(self.cells[cluster]) for cluster in group]
        products = sizes @ self.together @ sizes.T
        return max(float(1 - products[0, 1] / np.sqrt(products[0, 0] * products[1, 1])), 0.0)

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
                pairs.append(NeighbourPair(first, second, tuple(touching), links[i, j] * (edges[i, j] >= 1)))
        return pairs


def cells_of(codes: Array, order: Array) -> list[Array]:
    """Each cluster's cells, in this order."""
    labelled = order[codes[order] >= 0]
    by_cluster = labelled[np.argsort(codes[labelled], kind="stable")]
    return np.split(by_cluster, np.bincount(codes[labelled]).cumsum()[:-1])


def _bridges(edges: Array, means: Array) -> Array:
    """The pairs of nearest means that would make the graph one piece, so that every split gets a test."""
    distances = squareform(pdist(means))
    tree = minimum_spanning_tree(np.where(edges > 0, 1, 2 + distances / (distances.max() or 1))).toarray()
    return tree + tree.T >= 2
