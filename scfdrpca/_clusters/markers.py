"""The genes that set a group of cells apart from another. docs/cluster_method.md has the rules."""

from dataclasses import dataclass
from itertools import combinations
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse, stats
from scipy.spatial.distance import pdist, squareform

from .._types import Array
from .partition import Group
from .sample import CellSample, GroupedSample

# The constants were chosen on the tuning data of docs/evidence.md.
#: A marker's mean is this many times the other side's. Where a gene is seldom 0, its logarithm can never
#: double, so a mean that is higher by this much serves too.
_FOLD = 2
_STEP = np.log(4)
#: Bonferroni's level over all genes.
_LEVEL = 0.01
#: A side's strength is that of so many of its best markers, with 0 for any that it lacks.
_N_BEST = 3
#: The most cells of one side. They bound the cost, and keep tiny differences among many cells from counting.
MAX_CELLS = 1000
#: Sides are compared within batches if that leaves this share of the comparison's precision.
_MIN_WITHIN = 0.2
#: Past this many standard deviations, a marker is no better for being higher still.
_CLEAR_EFFECT = 3
#: So many genes are kept for each cluster, and for each side of a pair.
N_GENES = 20
#: Ribosomal and mitochondrial genes and MALAT1 differ between most clusters, and name none.
_UNINFORMATIVE = r"RP[LS]P?\d+[AXYL]?\d?$|RPSA$|MT-|MALAT1$"


@dataclass(frozen=True, eq=False)
class Profile:
    """Each gene's weighted moments in some cells."""

    mean: Array
    variance: Array
    #: The share of the cells in which the gene is above its lowest value.
    detected: Array
    #: As many cells of equal weight would give the mean as precisely.
    n_cells: float

    @classmethod
    def of(cls, sample: CellSample, rows: Array, weights: Array) -> "Profile":
        weights = weights / weights.sum()
        values = sample.heights[rows]
        mean = weights @ values
        variance = np.maximum(weights @ _squared(values) - mean**2, 0)
        return cls(mean, variance, np.minimum(weights @ (values > 0), 1), 1 / (weights @ weights))


def _squared(values: Any) -> Any:
    return values.power(2) if sparse.issparse(values) else values**2


@dataclass(frozen=True, eq=False)
class Contrast:
    """One side against the other."""

    own: Profile
    other: Profile
    is_within_batches: bool

    @property
    def reversed(self) -> "Contrast":
        return Contrast(self.other, self.own, self.is_within_batches)

    @property
    def effects(self) -> Array:
        """Cohen's d."""
        return _ratio(self.own.mean - self.other.mean, np.sqrt((self.own.variance + self.other.variance) / 2))

    @property
    def is_marker(self) -> Array:
        own = self.own
        other = self.other
        difference = own.mean - other.mean
        pooled = np.average([own.variance, other.variance], axis=0, weights=[own.n_cells, other.n_cells])
        # A side in which a gene is all but absent would claim to know its mean exactly.
        error = np.sqrt(sum(np.maximum(side.variance, pooled) / side.n_cells for side in (own, other)))
        is_significant = difference > stats.norm.isf(_LEVEL / len(difference)) * error
        return is_significant & ((own.mean > _FOLD * other.mean) | (difference > _STEP))

    @property
    def strength(self) -> float:
        """The root mean square of the best markers' effects."""
        best = np.sort(self.effects[self.is_marker])[-_N_BEST:]
        return float(np.sqrt(best @ best / _N_BEST))

    @property
    def scores(self) -> Array:
        """For ranking. A gene that is high on both sides, as a ribosomal one is, counts for little."""
        return np.clip(self.effects, -_CLEAR_EFFECT, _CLEAR_EFFECT) * np.abs(
            _exclusive(self.own.mean, self.other.mean)
        )


def _exclusive(own: Array, other: Array) -> Array:
    """The share of the higher mean that the lower lacks: negative if ``own`` is the lower."""
    return _ratio(own - other, np.maximum(own, other))


def _ratio(numerator: Array, denominator: Array) -> Array:
    """A gene that is constant on both sides differs without any spread, or not at all."""
    return numerator / np.maximum(denominator, 1e-6 * np.abs(numerator) + np.finfo(float).tiny)


def contrast(sample: GroupedSample, first: Group, second: Group) -> Contrast:
    """Within the batches, if those hold enough of both sides. To lack a comparison is not to be alike."""
    rows = [sample.rows_of(group, MAX_CELLS) for group in (first, second)]
    batches = [sample.cells.batches[each] for each in rows]
    sizes = [np.bincount(each, minlength=sample.cells.batches.max() + 1) for each in batches]
    # Both sides give each batch the same weight, which is the precision of the difference within it.
    precisions = sizes[0] * sizes[1] / np.maximum(sizes[0] + sizes[1], 1)
    pooled_precision = 1 / (1 / len(rows[0]) + 1 / len(rows[1]))
    is_within = bool(precisions.sum() >= _MIN_WITHIN * pooled_precision)
    sides = []
    for own, batch, size in zip(rows, batches, sizes, strict=True):
        weights = precisions[batch] / size[batch] if is_within else np.ones(len(own))
        sides.append(Profile.of(sample.cells, own, weights))
    return Contrast(sides[0], sides[1], is_within)


def best_genes(scores: Array, count: int) -> Array:
    order = np.argsort(-scores, kind="stable")[:count]
    return order[scores[order] > 0]


@dataclass(frozen=True, eq=False)
class Markers:
    """The final groups' best genes, which are places among the sampled ones."""

    #: These have an item for each marker of each group, the best first.
    groups: Array
    genes: Array
    effects: Array
    #: These are markers by groups.
    means: Array
    detected: Array
    #: Each group's median share of mitochondrial counts, or NaN.
    mito: Array


def group_markers(sample: GroupedSample, groups: list[Group], gene_names: pd.Index) -> Markers:
    """Against the groups whose genes are most like each one's own."""
    is_eligible = ~np.asarray(gene_names.astype(str).str.match(_UNINFORMATIVE, case=False), bool)
    rows = [sample.rows_of(group, MAX_CELLS) for group in groups]
    profiles = [Profile.of(sample.cells, each, np.ones(len(each))) for each in rows]
    means = np.array([each.mean for each in profiles])
    against: dict[Group, list[Contrast]] = {group: [] for group in groups}
    for i, j in _neighbours(means):
        first, second = groups[i], groups[j]
        found = contrast(sample, first, second)
        against[first].append(found)
        against[second].append(found.reversed)

    owners = []
    genes = []
    effects = []
    for place, group in enumerate(groups):
        if not against[group]:
            continue
        scores = np.array([each.scores for each in against[group]])
        # A gene that most other groups have too names none of them, however it differs from a neighbour.
        elsewhere = np.median(np.delete(means, place, axis=0), axis=0)
        specificity = np.maximum(_exclusive(means[place], elsewhere), 0)
        coverage = np.sqrt(profiles[place].detected)
        best = best_genes(
            (scores.mean(axis=0) + scores.min(axis=0)) * specificity * coverage * is_eligible, N_GENES
        )
        owners += [place] * len(best)
        genes += best.tolist()
        effects += np.mean([each.effects[best] for each in against[group]], axis=0).tolist()
    detected = np.array([each.detected[genes] for each in profiles])
    return Markers(
        groups=np.array(owners, int),
        genes=np.array(genes, int),
        effects=np.array(effects),
        means=means[:, genes].T,
        detected=detected.T,
        mito=np.array([np.median(sample.cells.mito[each]) for each in rows]),
    )


def _neighbours(means: Array) -> list[tuple[int, int]]:
    """The pairs for which no third group is closer to both."""
    distances = squareform(pdist(means))
    pairs = combinations(range(len(means)), 2)
    return [(i, j) for i, j in pairs if np.maximum(distances[i], distances[j]).min() >= distances[i, j]]
