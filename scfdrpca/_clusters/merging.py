"""Test neighbouring groups of clusters, and merge them one pair at a time."""

from collections.abc import Callable
from dataclasses import dataclass, field, replace

import numpy as np
from scipy import sparse, stats

from .._matrix import Design, Matrix
from .._method.fit import fit
from .._method.model import RECIPE_FIT
from .._progress import Progress
from .._resources import limit_blas
from .._types import Array, Merge
from .gaps import SMALL, Axis, batch_share, explained_share, gap_p_value, place_cells, split_q_value
from .markers import best_genes, contrast, pooled_contrast
from .partition import CELLS_PER_SIDE, CellSample, Group, NeighbourPair, Partition

DISTINCT = "distinct"
GRADIENT = "gradient"
NOISE = "noise"
TOO_FEW = "too few cells"
#: For a pair that is not distinct, where no fresh fit is possible, as without a matrix.
NO_GAP = "no gap"
#: For a pair with no gap, of which each side has markers of its own.
MARKERS = "markers"
#: Stored results number them in this order.
PAIR_KINDS = (DISTINCT, GRADIENT, NOISE, TOO_FEW, NO_GAP, MARKERS)
#: A split mostly follows the batches if they explain this share of it.
_MOSTLY = 0.5
#: What is kept of a pair: bins along its axis, and genes for each side.
N_BINS = 40
N_GENES = 20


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
# docs/cluster_method.md says on which data these were chosen.
#: From the first strength on, a side has markers of its own. From the second on they decide alone.
_HAS_MARKERS = 0.3
CLEAR_MARKERS = 2
#: Other pairs with markers stay apart if their split holds this share of the variance between clusters.
MIN_SHARE = 0.008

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
        return self.is_small and self.is_large and self.strengths[1] >= CLEAR_MARKERS

    @property
    def is_marked(self) -> bool:
        return self.is_large or min(self.strengths) >= CLEAR_MARKERS


@dataclass(eq=False)
class Merger:
    partition: Partition
    q: float
    sample: CellSample | None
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
        parents = np.zeros(len(singles), int)
        groups, merged, apart = self._merge(singles, parents, self._is_unmarked)
        if merge == "all":
            groups, more, apart = self._merge(groups, parents, self._is_no_rare_type)
            merged += more
        if merge == "noise":
            # Starting again within the groups leaves their splits, and so their error rate, alone.
            for parent, group in enumerate(groups):
                parents[list(group)] = parent
            groups, merged, inside = self._merge(singles, parents, self._is_noise, len(groups) - 1)
            apart = inside + apart
        self.progress.stage("describing pairs", len(merged) + len(apart))
        pairs = [self._describe(*each, merge, merged=True) for each in merged]
        return groups, pairs + [self._describe(*each, merge, merged=False) for each in apart]

    def _is_unmarked(self, pair: NeighbourPair) -> bool:
        return not self._difference(pair).is_marked

    def _is_no_rare_type(self, pair: NeighbourPair) -> bool:
        return not self._difference(pair).is_rare_type

    def _is_noise(self, pair: NeighbourPair) -> bool:
        return self._is_unmarked(pair) and self._cut(pair)[0] == NOISE

    def _merge(
        self,
        groups: list[Group],
        parents: Array,
        may_merge: Callable[[NeighbourPair], bool],
        n_splits: int | None = None,
    ) -> tuple[list[Group], _Decided, _Decided]:
        """Merge the least different pair with no gap, and begin again.

        A merged group is tested anew as a whole. So a few cells between two types join one of them, and do
        not chain the two together.
        """
        merged: _Decided = []
        while True:
            pairs = sorted(self.partition.neighbours(groups, parents), key=self._order)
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

    def _order(self, pair: NeighbourPair) -> tuple[bool, float]:
        difference = self._difference(pair)
        return difference.has_markers, difference.variance_share

    def _difference(self, pair: NeighbourPair) -> _Difference:
        key = pair.first, pair.second
        if key not in self._differences:
            found = self.sample and contrast(self.sample, *key)
            strengths = (found.strength, found.reversed.strength) if found else (0.0, 0.0)
            is_small = self.partition.size(pair.second) < SMALL
            self._differences[key] = _Difference(strengths, self.partition.variance_share(*key), is_small)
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
            self._cuts[key] = judge_cut(self.sample, *key)
        return self._cuts[key]

    def _kind(self, pair: NeighbourPair, q: float, merge: Merge, *, merged: bool) -> tuple[str, float]:
        if q <= self.q:
            return DISTINCT, np.nan
        if merged:
            return self._cut(pair)
        # At the finest level, a gradient is reason enough to stay apart.
        if merge == "noise" and self._cut(pair)[0] != NOISE:
            return self._cut(pair)
        return MARKERS, np.nan

    def _describe(self, pair: NeighbourPair, q: float, merge: Merge, *, merged: bool) -> Pair:
        sides = pair.first, pair.second
        gap = self._gap(pair)
        difference = self._difference(pair)
        kind, gradient_share = self._kind(pair, q, merge, merged=merged)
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
            kind=kind,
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


# --- What the cut between two groups follows, from the genes of their cells ---


#: With fewer cells on one side, nothing is said of a cut.
MIN_SIDE = 10
#: With up to this many cells in all, to find no component says little: 50 naive and 50 memory T cells give
#: none. Half as many suffice if they are deep, with twice the detected genes of those T cells in all.
_FEW_CELLS = 100
_FEW_DETECTED = 200_000
#: A cut follows the components if they explain this share of it, and chance would do so this rarely.
_MIN_SHARE = 0.1
_MAX_P = 0.01
#: A fit takes at most so many genes, of those that this share of its cells have, and at least 5.
_MAX_GENES = 600
_MIN_DETECTED = 0.05
_FIT = replace(RECIPE_FIT, side="cells", svd_solver="covariance_eigh")


def judge_cut(sample: CellSample, first: Group, second: Group) -> tuple[str, float]:
    """The kind of pair, and the share of the cut that real components explain beyond depth and covariates."""
    sides = sample.rows_of(first, CELLS_PER_SIDE), sample.rows_of(second, CELLS_PER_SIDE)
    if min(map(len, sides)) < MIN_SIDE:
        return TOO_FEW, np.nan
    rows = np.concatenate(sides)
    design = _design(sample, rows)
    is_deep = np.expm1(sample.depths[rows, 0]).sum() > _FEW_DETECTED
    is_few = len(rows) <= (_FEW_CELLS // 2 if is_deep else _FEW_CELLS)
    try:
        # On a matrix this small, BLAS's threads wait for each other longer than they work.
        with limit_blas(1):
            scores = _real_scores(sample.dense(rows), design)
    except ValueError:  # Too few distinct cells or varying genes are left for a bulk of noise.
        return TOO_FEW if is_few else NO_GAP, np.nan
    share, p = _share_of_cut(np.arange(len(rows)) < len(sides[0]), scores, design)
    if share >= _MIN_SHARE and p <= _MAX_P:
        return GRADIENT, share
    return TOO_FEW if is_few else NOISE, share


def _design(sample: CellSample, rows: Array) -> Design:
    """Normalising leaves a component of depth, and a curved one."""
    depths = sample.depths[rows] - sample.depths[rows].mean(axis=0)
    depths /= np.maximum(depths.std(axis=0), 1e-6)
    own = np.column_stack([depths, depths[:, 0] ** 2, np.ones(len(rows))])
    covariates = sample.covariates[rows]
    is_present = abs(covariates).sum(axis=0) > 0
    return Design((), sparse.csr_array(sparse.hstack([covariates[:, is_present], sparse.csr_array(own)])), ())


def _real_scores(values: Array, design: Design) -> Array:
    """Neither the genes nor the components are chosen with the cut in view, so it cannot vouch for itself."""
    n_detected = (values > values.min(axis=0)).sum(axis=0)
    common = np.flatnonzero(n_detected >= max(_MIN_DETECTED * len(values), 5))
    genes = np.sort(common[np.argsort(-values[:, common].var(axis=0), kind="stable")[:_MAX_GENES]])
    matrix = Matrix.of(np.ascontiguousarray(values[:, genes]), covariates=design)
    model, _ = fit(matrix, _FIT, n_loadings=0)
    real = np.flatnonzero(model.selection.is_signal[: model.loadings.shape[1]])
    if not len(real):
        return np.empty((len(values), 0))
    return model.scores(matrix, np.dtype(float), real[-1] + 1)[:, real]


def _share_of_cut(is_first: Array, scores: Array, design: Design) -> tuple[float, float]:
    """The adjusted R² of the sides on the scores, after the design, and the p-value of its F test."""
    basis = design.matrix @ design.to_basis
    cut = is_first - is_first.mean()
    whole = cut @ cut
    cut -= basis @ (basis.T @ cut)
    n_free = len(cut) - 1 - basis.shape[1]
    k = scores.shape[1]
    total = float(cut @ cut)
    if not k or total < 1e-9 * whole:
        return 0.0, 1.0
    left = float(((cut - scores @ np.linalg.lstsq(scores, cut, rcond=None)[0]) ** 2).sum())
    return explained_share(left, total, n_free, k), float(
        stats.beta.cdf(left / total, (n_free - k) / 2, k / 2)
    )
