"""What the runs agree on: small pieces to merge, the clusters' borders, and how well those come back."""

from dataclasses import dataclass

import numpy as np
from scipy import linalg, special
from scipy.cluster import hierarchy
from scipy.spatial.distance import squareform

from .._matrix.sums import evenly_spaced
from .._progress import Progress
from .._types import Array
from .cuts import CELLS_PER_SIDE
from .runs import MODERATE, N_RUNS, Runs, fine_resolution, indicators, renumbered, run_leiden
from .sketch import Sketch

#: The linkage compares every two cells, so it takes at most so many.
_MAX_LINKED = 3000
#: A piece below both this share and this number of cells is the border of others. It stays all the same if
#: it has a few cells, and the runs seldom put it with any other piece.
_SMALL_SHARE = 0.01
_SMALL_CELLS = 60
_MIN_CELLS = 6
_ISOLATED = 0.25
#: A border between overlapping types moves a little in each round, and most have come to rest by then.
_MAX_ROUNDS = 10
#: From this stability on, a cluster is called stable.
STABLE = 0.8
#: A run's cluster is a part of the final cluster that holds this share of it.
_WITHIN = 0.95


@dataclass(frozen=True, eq=False)
class Consensus:
    """Labels are those of the sketch's rows, and are numbered from 0 without a gap."""

    sketch: Sketch
    fine: Runs
    moderate: Runs

    @classmethod
    def of(cls, sketch: Sketch, rng: np.random.Generator, progress: Progress) -> "Consensus":
        fine = np.full(N_RUNS, fine_resolution(len(sketch.rows)))
        return cls(sketch, *run_leiden(sketch, [fine, MODERATE], rng, progress))

    @classmethod
    def undivided(cls, scores: Array, cells: Array) -> "Consensus":
        """For cells that stay one cluster. A few of them serve to compare it with others."""
        rows = cells[evenly_spaced(len(cells), CELLS_PER_SIDE)]
        runs = Runs(np.zeros((N_RUNS, len(rows)), int))
        return cls(Sketch(scores, cells, rows), runs, runs)

    def pieces(self, rng: np.random.Generator) -> Array:
        """Average linkage joins cells for as long as they share a cluster in half of the fine runs."""
        members = self.fine.members
        n = members.shape[0]
        if n < 2 * _MIN_CELLS:
            return np.zeros(n, int)
        # Cells of small clusters are taken more often, so that every cluster has some in the linkage.
        chances = members @ (1 / members.sum(axis=0))
        linked = members[rng.choice(n, min(n, _MAX_LINKED), replace=False, p=chances / chances.sum())]
        dense = linked.astype(np.float32).toarray()
        tree = hierarchy.linkage(squareform(1 - dense @ dense.T / N_RUNS, checks=False), "average")
        groups = renumbered(hierarchy.fcluster(tree, 0.5, "distance"))
        means = (indicators(groups).T @ linked).toarray() / np.bincount(groups)[:, None]
        codes = renumbered((members @ means.T).argmax(axis=1))

        sizes = np.bincount(codes)
        has_enough = sizes >= _MIN_CELLS
        together = self.fine.together(codes)
        np.fill_diagonal(together, 0)
        is_isolated = together[:, has_enough].max(axis=1, initial=0) < _ISOLATED
        stays = has_enough & (is_isolated | (sizes >= min(_SMALL_SHARE * n, _SMALL_CELLS)))
        if not stays.any():
            return np.zeros(n, int)
        return renumbered((members @ self.fine.mean_members(codes)[stays].T).argmax(axis=1))

    def refined(self, codes: Array) -> Array:
        """Move each cell to the cluster that the runs and a linear discriminant together find likeliest.

        Leiden's borders wander with the cells that happen to lie there, and the discriminant's do not.
        """
        for _ in range(_MAX_ROUNDS):
            chances = self.votes(codes) + _discriminant_chances(self.sketch.points, codes)
            likeliest = chances.argmax(axis=1)
            if np.array_equal(likeliest, codes):
                break
            codes = renumbered(likeliest)
        return codes

    def votes(self, codes: Array) -> Array:
        """Rows by clusters: the share of a row's companions in the fine runs that the cluster holds."""
        shared = (self.fine.members.T @ indicators(codes)).toarray()
        return self.fine.members @ (shared / shared.sum(axis=1, keepdims=True)) / N_RUNS

    def confidence(self, codes: Array) -> Array:
        """For each of the sketch's cells, the votes for the cluster that it is spread to."""
        return self.votes(codes)[self.sketch.voters, self.sketch.spread(codes)[:, None]].mean(axis=1)

    def stability(self, codes: Array) -> Array:
        """Each cluster's Jaccard index with the best match in a resample's two runs, on average."""
        pairs = zip(self.fine.codes, self.moderate.codes, strict=True)
        return np.mean([np.maximum(*(_best_jaccard(codes, run) for run in pair)) for pair in pairs], axis=0)


def _best_jaccard(codes: Array, others: Array) -> Array:
    """Leiden cuts even one cloud, which says nothing against it. So a cluster's parts also match as one."""
    shared = (indicators(codes).T @ indicators(others)).toarray()
    sizes = shared.sum(axis=1)
    other_sizes = shared.sum(axis=0)
    with_one = shared / (sizes[:, None] + other_sizes - shared)
    is_part = shared > _WITHIN * other_sizes
    in_parts = (shared * is_part).sum(axis=1)
    with_parts = in_parts / (sizes + is_part @ other_sizes - in_parts)
    return np.maximum(with_one.max(axis=1), with_parts)


def _discriminant_chances(points: Array, codes: Array) -> Array:
    """Each point's posterior for each cluster, as a Gaussian with the covariance that all have in common."""
    sizes = np.bincount(codes)
    means = indicators(codes).T @ points / sizes[:, None]
    residuals = points - means[codes]
    directions = means @ linalg.pinvh(residuals.T @ residuals / len(points))
    offsets = np.log(sizes) - (directions * means).sum(axis=1) / 2
    return special.softmax(points @ directions.T + offsets, axis=1)
