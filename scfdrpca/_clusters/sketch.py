"""A bounded number of cells that stand for all, with their nearest neighbours."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from .._matrix.sums import evenly_spaced
from .._types import Array

#: A sketch has at most so many cells. So many of them are not drawn at random, but for being unlike those.
MAX_CELLS = 20_000
_N_UNUSUAL = 2_000
N_NEIGHBOURS = 24
#: A cell outside the sketch takes the commonest label of so many cells within it.
_N_VOTERS = 7
#: Neighbours are sought for so many cells at a time, which bounds the memory.
_CHUNK = 50_000
_HAIR = 1e-5


@dataclass(frozen=True, eq=False)
class Sketch:
    #: Of all cells in the data.
    scores: Array
    #: The cells that it stands for, and the ones that it holds.
    cells: Array
    rows: Array

    @classmethod
    def draw(cls, scores: Array, cells: Array, rng: np.random.Generator) -> "Sketch":
        """A random sample would miss a rare type, so the cells that are least like the sample join it."""
        from sklearn.neighbors import LocalOutlierFactor

        # In the order of their scores, the cells give the same result however the data are sorted.
        cells = cells[np.argsort(scores[cells, 0], kind="stable")]
        if len(cells) <= MAX_CELLS:
            return cls(scores, cells, cells)
        drawn, others = np.split(rng.permutation(cells), [MAX_CELLS - _N_UNUSUAL])
        model = LocalOutlierFactor(algorithm="brute", novelty=True).fit(_points(scores[drawn]))
        likeness = np.concatenate([model.score_samples(points) for points in _in_chunks(scores, others)])
        unusual = others[np.argsort(likeness, kind="stable")[:_N_UNUSUAL]]
        return cls(scores, cells, np.concatenate([drawn, unusual]))

    def with_enough_of(self, codes: Array, count: int) -> "Sketch":
        """With more cells of each cluster that has fewer than ``count`` in it."""
        held = np.bincount(codes[self.rows], minlength=codes.max() + 1)
        others = self.cells[~np.isin(self.cells, self.rows)]
        rows = [self.rows]
        for cluster in np.flatnonzero(held < count):
            own = others[codes[others] == cluster]
            rows.append(own[evenly_spaced(len(own), count - held[cluster])])
        return replace(self, rows=np.concatenate(rows))

    @cached_property
    def points(self) -> Array:
        """Cells in one place would all have the same neighbours, so each is moved by a hair."""
        points = _points(self.scores[self.rows])
        hair = _HAIR * (np.abs(points).max() or 1)
        return points + np.random.default_rng(0).normal(0, hair, points.shape)

    @cached_property
    def neighbours(self) -> Array:
        """For each of the rows, the places of the nearest others, with the nearest first."""
        from sklearn.neighbors import NearestNeighbors

        count = min(N_NEIGHBOURS, len(self.rows) - 1)
        if not count:
            return np.empty((1, 0), int)
        search = NearestNeighbors(n_neighbors=count, algorithm="brute").fit(self.points)
        return search.kneighbors(return_distance=False)

    @cached_property
    def voters(self) -> Array:
        """For each of the cells, the places of the rows that speak for it. A row speaks for itself."""
        from sklearn.neighbors import NearestNeighbors

        places = np.full(len(self.scores), -1, np.int32)
        places[self.rows] = np.arange(len(self.rows))
        voters = places[self.cells, None].repeat(_N_VOTERS, axis=1)
        is_outside = voters[:, 0] < 0
        if is_outside.any():
            search = NearestNeighbors(n_neighbors=_N_VOTERS, algorithm="brute").fit(self.points)
            chunks = _in_chunks(self.scores, self.cells[is_outside])
            voters[is_outside] = np.vstack(
                [search.kneighbors(each, return_distance=False) for each in chunks]
            )
        return voters

    def spread(self, codes: Array) -> Array:
        """From the labels of the rows to those of all the cells. A tie goes to the nearest voter."""
        votes = codes.astype(np.int32)[self.voters]
        n_alike = (votes[:, :, None] == votes[:, None, :]).sum(axis=2, dtype=np.int8)
        return votes[np.arange(len(votes)), n_alike.argmax(axis=1)]


def _points(scores: Array) -> Array:
    """A noisy cell lies far out in every direction. The root of its length brings it nearer to its type."""
    scores = scores.astype(float)
    lengths = np.linalg.norm(scores, axis=1, keepdims=True)
    return scores / np.sqrt(np.where(lengths > 0, lengths, 1))


def _in_chunks(scores: Array, cells: Array) -> Iterator[Array]:
    for start in range(0, len(cells), _CHUNK):
        yield _points(scores[cells[start : start + _CHUNK]])
