"""From scores to clusters: runs on resamples, their consensus, and merging by evidence."""

from dataclasses import dataclass, replace

import numpy as np
from scipy import linalg

from .._matrix import Matrix
from .._progress import Progress
from .._types import Array
from .consensus import Consensus
from .cuts import CELLS_PER_SIDE
from .merging import Merger
from .partition import Partition, cells_of
from .runs import MODERATE, renumbered, run_leiden
from .sample import CellSample
from .sketch import Sketch


@dataclass(frozen=True, eq=False)
class Cells:
    scores: Array
    #: The genes, if there are any, and each cell's batch.
    expression: Matrix | None
    batches: Array | None
    progress: Progress

    def sample(self, rows: Array) -> CellSample | None:
        if self.expression is None:
            return None
        return CellSample.of(replace(self.expression, batches=self.batches), rows)


@dataclass(frozen=True, eq=False)
class Found:
    #: Each cell's cluster or -1, and the confidence in that. Both are given the cell's parent.
    codes: Array
    confidence: Array
    #: Each cluster's parent, and its stability within that.
    parents: Array
    stability: Array
    #: What knows the evidence between the clusters.
    merger: Merger


def merger_for(cells: Cells, codes: Array, q: float, rng: np.random.Generator) -> Merger:
    """For clusters that came from elsewhere."""
    sketch = Sketch.draw(cells.scores, np.flatnonzero(codes >= 0), rng)
    sketch = sketch.with_enough_of(codes, CELLS_PER_SIDE // 3)
    (runs,) = run_leiden(sketch, [MODERATE], rng, cells.progress)
    partition = Partition.of(codes, sketch, runs.together(codes[sketch.rows]))
    return Merger.of(partition, q, cells.sample(sketch.rows), cells.batches, cells.progress)


def find_clusters(
    cells: Cells, parents: Array, chosen: list[int], q: float, rng: np.random.Generator
) -> Found:
    """Split the chosen parents, each by itself. In a first run, all cells have the parent 0."""
    by_parent = cells_of(parents, np.argsort(cells.scores[:, 0], kind="stable"))
    parts = []
    for parent, own in enumerate(by_parent):
        if parent in chosen:
            parts.append(Consensus.of(Sketch.draw(cells.scores, own, rng), rng, cells.progress))
        else:
            parts.append(Consensus.undivided(cells.scores, own))
    rows = np.concatenate([part.sketch.rows for part in parts])
    whole = parts[0].sketch if len(parts) == 1 else Sketch(cells.scores, np.concatenate(by_parent), rows)
    sample = cells.sample(rows)

    # Each part numbers the clusters of its own rows, and the merger numbers them part after part.
    labels = [part.pieces(rng) for part in parts]
    n_tests = 0
    is_refined = False
    while True:
        codes = _joined(parts, labels)
        together = linalg.block_diag(
            *(part.moderate.together(own) for part, own in zip(parts, labels, strict=True))
        )
        merger = Merger.of(Partition.of(codes, whole, together), q, sample, cells.batches, cells.progress)
        merger.n_earlier_tests = n_tests
        owners = np.repeat(np.arange(len(parts)), [own.max() + 1 for own in labels])
        groups = merger.groups(owners)
        if is_refined and len(groups) == len(owners):
            break
        homes = np.zeros(len(owners), int)
        for home, group in enumerate(groups):
            homes[list(group)] = home
        labels = [renumbered(homes[codes[part.sketch.rows]]) for part in parts]
        # Borders move after a merge, so the evidence is weighed again until it holds for the final clusters.
        labels = [part.refined(own) for part, own in zip(parts, labels, strict=True)]
        n_tests = merger.n_tests
        is_refined = True

    confidence = np.full(len(codes), np.nan)
    stability = []
    for part, own in zip(parts, labels, strict=True):
        confidence[part.sketch.cells] = part.confidence(own)
        stability.append(part.stability(own))
    return Found(codes, confidence, owners, np.concatenate(stability), merger)


def _joined(parts: list[Consensus], labels: list[Array]) -> Array:
    codes = np.full(len(parts[0].sketch.scores), -1)
    for part, own in zip(parts, labels, strict=True):
        codes[part.sketch.cells] = part.sketch.spread(own) + codes.max() + 1
    return codes
