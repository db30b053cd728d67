"""Leiden's clusters of many resamples of a sketch."""

from dataclasses import dataclass
from functools import cached_property, partial
from typing import Any

import numpy as np
from graspologic_native import leiden_csr
from scipy import sparse

from .._progress import Progress
from .._resources import ordered_map, thread_count
from .._types import Array
from .sketch import Sketch

# docs/evidence.md says on which data these were chosen.
N_RUNS = 32
#: One resolution cuts too finely, for up to so many cells. The others are those that analysts commonly use.
_FINE = 2.5
_FINE_CELLS = 3000
MODERATE = np.geomspace(0.7, 1.4, N_RUNS)
DRAWN_SHARE = 0.8
N_LINKS = 12
_MIN_JACCARD = 1 / 15


@dataclass(frozen=True, eq=False)
class Runs:
    #: Resamples by the sketch's rows.
    codes: Array

    @cached_property
    def members(self) -> Any:
        """Rows by the clusters of all runs. Two rows' product counts the runs that put them together."""
        return sparse.hstack([indicators(each) for each in self.codes], format="csr")

    def mean_members(self, codes: Array) -> Array:
        """For each group of the rows, the share of it that lies in each cluster of each run."""
        return (indicators(codes).T @ self.members).toarray() / np.bincount(codes)[:, None]

    def together(self, codes: Array) -> Array:
        """For each two groups, how often a cell of one lies in the same cluster as a cell of the other."""
        means = self.mean_members(codes)
        return means @ means.T / len(self.codes)


def fine_resolution(n_cells: int) -> float:
    """At one resolution, the smallest group that Leiden can tell apart grows with the root of the cells."""
    return float(_FINE * np.sqrt(max(n_cells / _FINE_CELLS, 1)))


def indicators(codes: Array) -> Any:
    """Cells by clusters."""
    return sparse.csr_array((np.ones(len(codes)), codes, np.arange(len(codes) + 1)))


def renumbered(codes: Array) -> Array:
    """From 0, without a gap."""
    return np.unique(codes, return_inverse=True)[1]


def run_leiden(
    sketch: Sketch, resolutions: list[Array], rng: np.random.Generator, progress: Progress
) -> list[Runs]:
    """The runs at each series of resolutions. All series share their resamples."""
    progress.stage("clustering resamples", N_RUNS)
    jobs = zip(rng.integers(2**32, size=N_RUNS).tolist(), np.transpose(resolutions), strict=True)
    found = []
    for codes in ordered_map(partial(_run, sketch.neighbours), jobs, thread_count()):
        found.append(codes)
        progress.advance()
    return [Runs(codes) for codes in np.swapaxes(found, 0, 1)]


def _run(neighbours: Array, job: tuple[int, Array]) -> list[Array]:
    """Leiden clusters the drawn cells, and their votes place the others."""
    seed, resolutions = job
    n = len(neighbours)
    is_drawn = np.random.default_rng(seed).permutation(n) < DRAWN_SHARE * n
    is_link = is_drawn[neighbours]
    is_link &= is_link.cumsum(axis=1) <= N_LINKS
    links = sparse.csr_array((np.ones(is_link.sum()), (is_link.nonzero()[0], neighbours[is_link])), (n, n))
    links = links[:, is_drawn]
    graph = _jaccard_graph(links[is_drawn])
    if not graph.nnz:
        return [np.zeros(n, int) for _ in resolutions]

    arrays = graph.indptr.astype(np.int64), graph.indices.astype(np.int32), graph.data, graph.shape[0]
    found = []
    for resolution in resolutions:
        _, clusters = leiden_csr(*arrays, resolution=resolution, seed=seed)
        of_drawn = renumbered(np.array([clusters[cell] for cell in range(graph.shape[0])]))
        codes = (links @ indicators(of_drawn)).toarray().argmax(axis=1)
        codes[is_drawn] = of_drawn
        found.append(codes)
    return found


def _jaccard_graph(links: Any) -> Any:
    """Two cells are joined by the share of their neighbours that they have in common."""
    sets = links + sparse.eye_array(links.shape[0])
    sizes = sets.sum(axis=1)
    shared = (sets @ sets.T).tocoo()
    weights = shared.data / (sizes[shared.row] + sizes[shared.col] - shared.data)
    is_edge = (weights >= _MIN_JACCARD) & (shared.row != shared.col)
    return sparse.csr_array((weights[is_edge], (shared.row[is_edge], shared.col[is_edge])), shared.shape)
