"""Test neighbouring groups of clusters, and merge them one pair at a time."""

from collections.abc import Callable
from dataclasses import dataclass, field

import numpy as np

from ..._progress import Progress
from ..._stats.gaps import SMALL, Axis, batch_share, gap_p_value, place_cells, split_q_value
from ..._types import Array, Merge
from .cuts import MIN_SIDE, judge_cut
from .markers import best_genes, contrast, pooled_contrast
from .pairs import DISTINCT, MARKERS, N_BINS, N_GENES, NO_GAP, NOISE, TOO_FEW, Pair
from .partition import Group, Neighbours, Partition
from .sample import Sample

#: A test thins all cells alike, until the smaller side has between this many and twice as many.
_ENOUGH_CELLS = 2000
# docs/clusters.md says on which data these were chosen.
#: From the first strength on, a side has markers of its own. From the second on they decide alone.
_HAS_MARKERS = 0.3
_CLEAR_MARKERS = 2
#: Other pairs with markers stay apart if their split holds this share of the variance between clusters.
MIN_SHARE = 0.008

#: Pairs with their q-values.
_Decided = list[tuple[Neighbours, float]]


@dataclass(frozen=True, eq=False)
class _Gap:
    p: float
    bins: Array
    counts: Array


@dataclass(frozen=True)
class _Difference:
    #: The strengths of the larger and of the smaller side's markers.
    strengths: tuple[float, float]
    variance_share: float
    is_small: bool

    @property
    def has_markers(self) -> bool:
        return min(self.strengths) > _HAS_MARKERS

    @property
    def is_large(self) -> bool:
        return self.has_markers and self.variance_share > MIN_SHARE

    @property
    def is_rare_type(self) -> bool:
        """So few cells can hardly show a gap, however far out they lie."""
        return self.is_small and self.is_large and self.strengths[1] >= _CLEAR_MARKERS

    @property
    def is_marked(self) -> bool:
        return self.is_large or min(self.strengths) >= _CLEAR_MARKERS


@dataclass(eq=False)
class Merger:
    partition: Partition
    q: float
    sample: Sample | None
    #: The numbers of cells, clusters by batches.
    batches: Array | None
    progress: Progress
    _gaps: dict[tuple[Group, Group], _Gap] = field(default_factory=dict)
    _differences: dict[tuple[Group, Group], _Difference] = field(default_factory=dict)
    _cuts: dict[tuple[Group, Group], tuple[str, float]] = field(default_factory=dict)

    @property
    def n_tests(self) -> int:
        return len(self._gaps)

    def run(self, merge: Merge) -> tuple[list[Group], list[Pair]]:
        """The final groups, and the pairs: the merged ones in their order, then those that stay apart.

        The other two levels start from the default one, so that the three are nested.
        """
        self.progress.stage("testing pairs")
        singles: list[Group] = [(cluster,) for cluster in range(len(self.partition.cells))]
        homes = np.zeros(len(singles), int)
        groups, merged, apart = self._merge(singles, homes, self._is_unmarked)
        if merge == "all":
            groups, more, apart = self._merge(groups, homes, self._is_no_rare_type)
            merged += more
        if merge == "noise":
            # Starting again within the groups leaves their splits, and so their error rate, alone.
            for home, group in enumerate(groups):
                homes[list(group)] = home
            groups, merged, inside = self._merge(singles, homes, self._is_noise, len(groups) - 1)
            apart = inside + apart
        self.progress.stage("describing pairs", len(merged) + len(apart))
        pairs = [self._describe(*each, merge, merged=True) for each in merged]
        return groups, pairs + [self._describe(*each, merge, merged=False) for each in apart]

    def _is_unmarked(self, pair: Neighbours) -> bool:
        return not self._difference(pair).is_marked

    def _is_no_rare_type(self, pair: Neighbours) -> bool:
        return not self._difference(pair).is_rare_type

    def _is_noise(self, pair: Neighbours) -> bool:
        return self._is_unmarked(pair) and self._cut(pair)[0] == NOISE

    def _merge(
        self,
        groups: list[Group],
        homes: Array,
        may_merge: Callable[[Neighbours], bool],
        n_splits: int | None = None,
    ) -> tuple[list[Group], _Decided, _Decided]:
        """Merge the least different pair with no gap, and begin again.

        A merged group is tested anew as a whole. So a few cells between two types join one of them, and do
        not chain the two together.
        """
        merged: _Decided = []
        while True:
            pairs = sorted(self.partition.neighbours(groups, homes), key=self._order)
            # Every test that has been made counts, and so does each that is due.
            n_tests = self.n_tests + sum((pair.first, pair.second) not in self._gaps for pair in pairs)
            n_standing = len(groups) - 1 if n_splits is None else n_splits
            apart = []
            for pair in pairs:
                q = split_q_value(self._gap(pair).p, n_tests, n_standing)
                if q > self.q and may_merge(pair):
                    break
                apart.append((pair, q))
            else:
                return groups, merged, apart
            merged.append((pair, q))
            rest = [group for group in groups if group not in (pair.first, pair.second)]
            groups = sorted([*rest, tuple(sorted(pair.first + pair.second))])

    def _order(self, pair: Neighbours) -> tuple[bool, float]:
        difference = self._difference(pair)
        return difference.has_markers, difference.variance_share

    def _difference(self, pair: Neighbours) -> _Difference:
        key = pair.first, pair.second
        if key not in self._differences:
            found = self.sample and contrast(self.sample, *key)
            strengths = (found.strength, found.reversed.strength) if found else (0.0, 0.0)
            is_small = self.partition.size(pair.second) < SMALL
            self._differences[key] = _Difference(strengths, self.partition.variance_share(*key), is_small)
        return self._differences[key]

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

    def _verdict(self, pair: Neighbours, q: float, merge: Merge, *, merged: bool) -> tuple[str, float]:
        if q <= self.q:
            return DISTINCT, np.nan
        if merged:
            return self._cut(pair)
        # At the finest level, a gradient is reason enough to stay apart.
        if merge == "noise" and self._cut(pair)[0] != NOISE:
            return self._cut(pair)
        return MARKERS, np.nan

    def _describe(self, pair: Neighbours, q: float, merge: Merge, *, merged: bool) -> Pair:
        sides = pair.first, pair.second
        gap = self._gap(pair)
        difference = self._difference(pair)
        verdict, gradient_share = self._verdict(pair, q, merge, merged=merged)
        scores = np.empty(0) if self.sample is None else pooled_contrast(self.sample, *sides).scores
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
            marker_strength=np.nan if self.sample is None else min(difference.strengths),
            variance_share=difference.variance_share,
            gradient_share=gradient_share,
            batch_share=by_batch,
            genes_first=best_genes(scores, N_GENES),
            genes_second=best_genes(-scores, N_GENES),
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
