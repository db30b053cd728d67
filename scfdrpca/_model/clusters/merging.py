"""Test neighbouring groups of clusters, and merge them one pair at a time."""

from collections.abc import Callable
from dataclasses import dataclass, field

import numpy as np

from ..._progress import Progress
from ..._stats.gaps import Axis, batch_share, gap_p_value, place_cells, split_q_value
from ..._types import Array
from .cuts import MIN_SIDE, differing_genes, judge_cut
from .pairs import DISTINCT, N_BINS, N_GENES, NO_GAP, NOISE, TOO_FEW, Pair
from .partition import Group, Neighbours, Partition
from .sample import Sample

#: A test thins all cells alike, until the smaller side has between this many and twice as many.
_ENOUGH_CELLS = 2000

#: Pairs with their q-values.
_Decided = list[tuple[Neighbours, float]]


@dataclass(frozen=True, eq=False)
class _Gap:
    p: float
    bins: Array
    counts: Array


@dataclass(eq=False)
class Merger:
    partition: Partition
    q: float
    sample: Sample | None
    #: The numbers of cells, clusters by batches.
    batches: Array | None
    progress: Progress
    _gaps: dict[tuple[Group, Group], _Gap] = field(default_factory=dict)
    _cuts: dict[tuple[Group, Group], tuple[str, float]] = field(default_factory=dict)

    @property
    def n_tests(self) -> int:
        return len(self._gaps)

    def run(self, *, only_noise: bool) -> tuple[list[Group], list[Pair]]:
        """The final groups, and the pairs: the merged ones in their order, then those that stay apart."""
        self.progress.stage("testing pairs")
        homes = np.zeros(len(self.partition.cells), int)
        groups, merged, apart = self._merge(homes, lambda pair: True)
        if only_noise:
            # Starting again within the distinct groups leaves their splits, and so their error rate, alone.
            for home, group in enumerate(groups):
                homes[list(group)] = home
            groups, merged, inside = self._merge(
                homes, lambda pair: self._cut(pair)[0] == NOISE, len(groups) - 1
            )
            apart = inside + apart
        self.progress.stage("describing pairs", len(merged) + len(apart))
        pairs = [self._describe(*each, merged=True) for each in merged]
        return groups, pairs + [self._describe(*each, merged=False) for each in apart]

    def _merge(
        self,
        homes: Array,
        may_merge: Callable[[Neighbours], bool],
        n_splits: int | None = None,
    ) -> tuple[list[Group], _Decided, _Decided]:
        """Merge the closest pair with no gap, and begin again.

        A merged group is tested anew as a whole. So a few cells between two types join one of them, and do
        not chain the two together.
        """
        groups: list[Group] = [(cluster,) for cluster in range(len(self.partition.cells))]
        merged: _Decided = []
        while True:
            pairs, apart = self.partition.neighbours(groups, homes), []
            # Every test that has been made counts, and so does each that is due.
            n_tests = self.n_tests + sum((pair.first, pair.second) not in self._gaps for pair in pairs)
            for pair in pairs:
                q = split_q_value(
                    self._gap(pair).p, n_tests, len(groups) - 1 if n_splits is None else n_splits
                )
                if q > self.q and may_merge(pair):
                    break
                apart.append((pair, q))
            else:
                return groups, merged, apart
            merged.append((pair, q))
            rest = [group for group in groups if group not in (pair.first, pair.second)]
            groups = sorted([*rest, tuple(sorted(pair.first + pair.second))])

    def _gap(self, pair: Neighbours) -> _Gap:
        key = pair.first, pair.second
        if key not in self._gaps:
            stride = max(self.partition.size(pair.second) // _ENOUGH_CELLS, 1)
            axis = place_cells(*(self.partition.points(group, stride) for group in (*key, pair.touching)))
            self._gaps[key] = _Gap(1.0 if axis is None else gap_p_value(axis), *_histogram(axis))
            self.progress.advance()
        return self._gaps[key]

    def _cut(self, pair: Neighbours) -> tuple[str, float]:
        key = pair.first, pair.second
        if self.sample is None:
            return TOO_FEW if self.partition.size(pair.second) < MIN_SIDE else NO_GAP, np.nan
        if key not in self._cuts:
            self._cuts[key] = judge_cut(self.sample, *key)
        return self._cuts[key]

    def _describe(self, pair: Neighbours, q: float, *, merged: bool) -> Pair:
        sides, gap, none = (pair.first, pair.second), self._gap(pair), np.empty(0, int)
        verdict, gradient_share = (DISTINCT, np.nan) if q <= self.q else self._cut(pair)
        genes = (none, none) if self.sample is None else differing_genes(self.sample, *sides, N_GENES)
        by_batch = np.nan
        if self.batches is not None:
            by_batch = batch_share(*(self.batches[list(group)].sum(axis=0) for group in sides))
        self.progress.advance()
        return Pair(
            first=pair.first,
            second=pair.second,
            n_first=self.partition.size(pair.first),
            n_second=self.partition.size(pair.second),
            verdict=verdict,
            merged=merged,
            p=gap.p,
            q=q,
            gradient_share=gradient_share,
            batch_share=by_batch,
            genes_first=genes[0],
            genes_second=genes[1],
            bins=gap.bins,
            counts=gap.counts,
        )


def _histogram(axis: Axis | None) -> tuple[Array, Array]:
    if axis is None:
        return np.linspace(0, 1, N_BINS + 1), np.zeros((3, N_BINS), int)
    # A few cells far out would squeeze the rest into one bin.
    ends = np.concatenate(
        [[0, 1], *(np.quantile(each, [0.005, 0.995]) for each in (axis.first, axis.second))]
    )
    bins = np.linspace(ends.min() - 0.05, ends.max() + 0.05, N_BINS + 1)
    between = axis.others[(axis.others > 0) & (axis.others < 1)]
    return bins, np.array([np.histogram(each, bins)[0] for each in (axis.first, axis.second, between)])
