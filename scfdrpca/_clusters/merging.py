"""Test neighbouring groups of clusters, and merge them one pair at a time."""

from collections.abc import Callable
from dataclasses import dataclass, field

import numpy as np

from .._progress import Progress
from .._types import Array, Merge
from .cuts import GRADIENT, MIN_SIDE, NO_GAP, NOISE, TOO_FEW, judge_cut
from .gaps import SMALL, Axis, batch_share, gap_p_value, place_cells, split_q_value
from .markers import N_GENES, best_genes, contrast
from .partition import Group, NeighbourPair, Partition
from .sample import CellSample, GroupedSample

DISTINCT = "distinct"
#: For a pair with no gap, of which each side has markers of its own.
MARKERS = "markers"
#: Stored results number them in this order.
PAIR_KINDS = (DISTINCT, GRADIENT, NOISE, TOO_FEW, NO_GAP, MARKERS)
#: A split mostly follows the batches if they explain this share of it.
_MOSTLY = 0.5
#: A pair's cells are counted in so many bins along its axis.
N_BINS = 40


@dataclass(frozen=True, eq=False)
class Pair:
    first: Group
    second: Group
    n_first: int
    n_second: int
    kind: str
    merged: bool
    p: float
    q: float
    #: That of the side with the weaker markers, or NaN without genes.
    marker_strength: float
    #: What the split holds of the variance between all clusters.
    variance_share: float
    #: How well runs at moderate resolutions repeat the split, from 0 to 1.
    recurrence: float
    #: The shares of the cut that real components and that batches explain, or NaN if not measured.
    gradient_share: float
    batch_share: float
    #: Places among the sampled genes of those that best mark each side.
    genes_first: Array
    genes_second: Array
    #: The edges of bins along the axis, and the cells in them: of the first, the second, and other clusters.
    bins: Array
    counts: Array

    @property
    def follows_batch(self) -> bool:
        return self.batch_share >= _MOSTLY


# --- The merging ---


#: A test thins all cells alike, until the smaller side has between this many and twice as many.
_ENOUGH_CELLS = 2000
# docs/evidence.md says on which data these were chosen.
#: From the first strength on, a side has markers of its own. From the second on they decide alone.
_HAS_MARKERS = 0.3
CLEAR_MARKERS = 2
#: Other pairs with markers stay apart if their split holds this share of the variance between clusters.
MIN_SHARE = 0.008
#: From here on a split recurs. It then stays unless it is noise, however small it is beside other splits.
RECURS = 0.5

#: Pairs with their q-values.
_Decided = list[tuple[NeighbourPair, float]]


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
    recurrence: float
    is_small: bool
    #: Whether enough batches hold both sides to compare them there, and what the batches explain of the cut.
    is_within_batches: bool
    batch_share: float

    @property
    def has_markers(self) -> bool:
        return min(self.strengths) > _HAS_MARKERS

    @property
    def is_large(self) -> bool:
        return self.has_markers and self.variance_share > MIN_SHARE

    @property
    def is_rare_type(self) -> bool:
        """So few cells can hardly show a gap, however far out they lie."""
        return self.is_small and self.is_large and self.strengths[1] >= CLEAR_MARKERS

    @property
    def is_marked(self) -> bool:
        return self.is_large or min(self.strengths) >= CLEAR_MARKERS


@dataclass(eq=False)
class Merger:
    partition: Partition
    q: float
    sample: GroupedSample | None
    #: The numbers of cells, clusters by batches.
    batches: Array | None
    progress: Progress
    #: The tests of an earlier round on the same cells, which this one's correction must not fall below.
    n_earlier_tests: int = 0
    _gaps: dict[tuple[Group, Group], _Gap] = field(default_factory=dict)
    _differences: dict[tuple[Group, Group], _Difference] = field(default_factory=dict)
    _cuts: dict[tuple[Group, Group], tuple[str, float]] = field(default_factory=dict)

    @classmethod
    def of(
        cls,
        partition: Partition,
        q: float,
        sample: CellSample | None,
        batches: Array | None,
        progress: Progress,
    ) -> "Merger":
        """``batches`` has a number for each cell."""
        counts = None
        if batches is not None:
            width = batches.max() + 1
            counts = np.array([np.bincount(batches[cells], minlength=width) for cells in partition.cells])
        grouped = None if sample is None else sample.grouped(partition.cells)
        progress.stage("testing pairs")
        return cls(partition, q, grouped, counts, progress)

    @property
    def n_tests(self) -> int:
        return max(len(self._gaps), self.n_earlier_tests)

    @property
    def singles(self) -> list[Group]:
        return [(cluster,) for cluster in range(len(self.partition.cells))]

    def groups(self, parents: Array) -> list[Group]:
        """The groups at the default level. Clusters with different ``parents`` are never merged."""
        return self._merge(self.singles, parents, self._lacks_evidence)[0]

    def run(self, merge: Merge) -> tuple[list[Group], list[Pair]]:
        """The final groups, and the pairs: the merged ones in their order, then those that stay apart.

        The other two levels start from the default one, so that the three are nested.
        """
        parents = np.zeros(len(self.singles), int)
        groups, merged, apart = self._merge(self.singles, parents, self._lacks_evidence)
        if merge == "all":
            groups, more, apart = self._merge(groups, parents, self._is_no_rare_type)
            merged += more
        if merge == "noise":
            # Starting again within the groups leaves their splits, and so their error rate, alone.
            for parent, group in enumerate(groups):
                parents[list(group)] = parent
            groups, merged, inside = self._merge(self.singles, parents, self._is_noise, len(groups) - 1)
            apart = inside + apart
        return groups, self._describe_all(merged, apart, merge)

    def standing_pairs(self) -> list[Pair]:
        """The evidence between the clusters as they are."""
        _, _, apart = self._merge(self.singles, np.zeros(len(self.singles), int), lambda pair: False)
        return self._describe_all([], apart, "unmarked")

    def _describe_all(self, merged: _Decided, apart: _Decided, merge: Merge) -> list[Pair]:
        """Coarser levels undo the splits in this order: the most closely linked first."""
        self.progress.stage("describing pairs", len(merged) + len(apart))

        def place(decided: tuple[NeighbourPair, float]) -> tuple[float, float]:
            pair, _ = decided
            return -pair.link, self.partition.distance(pair.first, pair.second)

        apart = sorted(apart, key=place)
        pairs = [self._describe(*each, merge, merged=True) for each in merged]
        return pairs + [self._describe(*each, merge, merged=False) for each in apart]

    def _lacks_evidence(self, pair: NeighbourPair) -> bool:
        """Of a pair with no gap."""
        difference = self._difference(pair)
        if difference.is_marked:
            return False
        # What only one sample has may be its own population, however close the scores put it to another.
        is_own_batch = not difference.is_within_batches and difference.batch_share >= _MOSTLY
        if difference.recurrence < RECURS and not is_own_batch:
            return True
        return not difference.has_markers and self._cut(pair)[0] != GRADIENT

    def _is_no_rare_type(self, pair: NeighbourPair) -> bool:
        return not self._difference(pair).is_rare_type

    def _is_noise(self, pair: NeighbourPair) -> bool:
        return self._lacks_evidence(pair) and self._cut(pair)[0] == NOISE

    def _merge(
        self,
        groups: list[Group],
        parents: Array,
        may_merge: Callable[[NeighbourPair], bool],
        n_splits: int | None = None,
    ) -> tuple[list[Group], _Decided, _Decided]:
        """Merge the pair with no gap that recurs least, and begin again.

        A merged group is tested anew as a whole. So a few cells between two types join one of them, and do
        not chain the two together.
        """
        merged: _Decided = []
        while True:
            pairs = sorted(self.partition.neighbours(groups, parents), key=self._order)
            # Every test that has been made counts, and so does each that is due.
            n_due = sum((pair.first, pair.second) not in self._gaps for pair in pairs)
            n_tests = max(len(self._gaps) + n_due, self.n_earlier_tests)
            n_standing = len(groups) - len(set(parents)) if n_splits is None else n_splits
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

    def _order(self, pair: NeighbourPair) -> tuple[float, float]:
        difference = self._difference(pair)
        return difference.recurrence, difference.variance_share

    def _difference(self, pair: NeighbourPair) -> _Difference:
        key = pair.first, pair.second
        if key not in self._differences:
            found = None if self.sample is None else contrast(self.sample, *key)
            by_batch = np.nan
            if self.batches is not None:
                by_batch = batch_share(*(self.batches[list(group)].sum(axis=0) for group in key))
            self._differences[key] = _Difference(
                strengths=(found.strength, found.reversed.strength) if found else (0.0, 0.0),
                variance_share=self.partition.variance_share(*key),
                recurrence=self.partition.recurrence(*key),
                is_small=self.partition.size(pair.second) < SMALL,
                is_within_batches=found is None or found.is_within_batches,
                batch_share=by_batch,
            )
        return self._differences[key]

    def _gap(self, pair: NeighbourPair) -> _Gap:
        key = pair.first, pair.second
        if key not in self._gaps:
            stride = max(self.partition.size(pair.second) // _ENOUGH_CELLS, 1)
            axis = place_cells(*(self.partition.points(group, stride) for group in (*key, pair.touching)))
            self._gaps[key] = _Gap(1.0 if axis is None else gap_p_value(axis), *_histogram(axis))
            self.progress.advance()
        return self._gaps[key]

    def _cut(self, pair: NeighbourPair) -> tuple[str, float]:
        key = pair.first, pair.second
        if self.sample is None:
            return TOO_FEW if self.partition.size(pair.second) < MIN_SIDE else NO_GAP, np.nan
        if key not in self._cuts:
            self._cuts[key] = judge_cut(
                self.sample, *key, in_batches=self._difference(pair).is_within_batches
            )
        return self._cuts[key]

    def _kind(self, pair: NeighbourPair, q: float, merge: Merge, *, merged: bool) -> tuple[str, float]:
        if q <= self.q:
            return DISTINCT, np.nan
        if merged:
            return self._cut(pair)
        # At the finest level, a gradient is reason enough to stay apart.
        if merge == "noise" and self._cut(pair)[0] != NOISE:
            return self._cut(pair)
        if self._difference(pair).has_markers:
            return MARKERS, np.nan
        return self._cut(pair)

    def _describe(self, pair: NeighbourPair, q: float, merge: Merge, *, merged: bool) -> Pair:
        sides = pair.first, pair.second
        gap = self._gap(pair)
        difference = self._difference(pair)
        kind, gradient_share = self._kind(pair, q, merge, merged=merged)
        scores = np.empty(0) if self.sample is None else contrast(self.sample, *sides).scores
        self.progress.advance()
        return Pair(
            first=pair.first,
            second=pair.second,
            n_first=self.partition.size(pair.first),
            n_second=self.partition.size(pair.second),
            kind=kind,
            merged=merged,
            p=gap.p,
            q=q,
            marker_strength=np.nan if self.sample is None else min(difference.strengths),
            variance_share=difference.variance_share,
            gradient_share=gradient_share,
            recurrence=difference.recurrence,
            batch_share=difference.batch_share,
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
