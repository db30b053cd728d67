"""The genes that set a group of cells apart from another. docs/cluster_method.md has the rules."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import sparse, stats

from .._types import Array
from .partition import CellSample, Group

# The constants were chosen on the tuning data of docs/cluster_method.md.
#: A marker's mean is this many times the other side's. Where a gene is seldom 0, its logarithm can never
#: double, so a mean that is higher by this much serves too.
_FOLD = 2
_STEP = np.log(4)
#: Bonferroni's level over all genes.
_LEVEL = 0.01
#: A side's strength is that of so many of its best markers, with 0 for any that it lacks.
_N_BEST = 3
#: The most cells of one side. They bound the cost, and keep tiny differences among many cells from counting.
_MAX_CELLS = 1000
#: Past this many standard deviations, a marker is no better for being higher still.
_CLEAR_EFFECT = 3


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

    @property
    def reversed(self) -> "Contrast":
        return Contrast(self.other, self.own)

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


def contrast(sample: CellSample, first: Group, second: Group) -> Contrast | None:
    """Within the batches, if there are any. ``None`` if no batch has cells of both sides."""
    rows = [sample.rows_of(group, _MAX_CELLS) for group in (first, second)]
    batches = [sample.batches[each] for each in rows]
    sizes = [np.bincount(each, minlength=sample.batches.max() + 1) for each in batches]
    # Both sides give each batch the same weight, which is the precision of the difference within it.
    precisions = sizes[0] * sizes[1] / np.maximum(sizes[0] + sizes[1], 1)
    if not precisions.any():
        return None
    weights = [precisions[each] / size[each] for each, size in zip(batches, sizes, strict=True)]
    return Contrast(Profile.of(sample, rows[0], weights[0]), Profile.of(sample, rows[1], weights[1]))


def pooled_contrast(sample: CellSample, first: Group, second: Group) -> Contrast:
    """For describing: across the batches, if none has cells of both sides."""
    return contrast(sample, first, second) or Contrast(profile(sample, first), profile(sample, second))


def profile(sample: CellSample, group: Group) -> Profile:
    rows = sample.rows_of(group, _MAX_CELLS)
    return Profile.of(sample, rows, np.ones(len(rows)))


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


def group_markers(
    sample: CellSample, groups: list[Group], pairs: list[tuple[Group, Group]], is_eligible: Array, count: int
) -> Markers:
    """Against each group's neighbours in these pairs."""
    profiles = [profile(sample, group) for group in groups]
    means = np.array([each.mean for each in profiles])
    against: dict[Group, list[Contrast]] = {group: [] for group in groups}
    for first, second in pairs:
        found = pooled_contrast(sample, first, second)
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
            (scores.mean(axis=0) + scores.min(axis=0)) * specificity * coverage * is_eligible, count
        )
        owners += [place] * len(best)
        genes += best.tolist()
        effects += np.mean([each.effects[best] for each in against[group]], axis=0).tolist()
    detected = np.array([each.detected[genes] for each in profiles])
    return Markers(
        np.array(owners, int), np.array(genes, int), np.array(effects), means[:, genes].T, detected.T
    )
