"""Feed the statistics with what they need from a decomposition and from one more pass."""

from collections.abc import Mapping
from dataclasses import replace

import numpy as np

from .._solvers.decomposition import Decomposition
from .._stats.equal import rectangular_overlaps, symmetric_overlaps
from .._stats.per_gene import gene_level_overlaps
from .._stats.rank import SPARE_DIRECTIONS, RankRule
from .._stats.selection import Estimate, Outliers
from .._stats.spectrum import Spectrum
from .._stats.verdict import bulk_spread, doubt_bulk
from .._types import Array, Noise
from .entries import entry_overlaps
from .factors import factor_model


def signal_bound(decomposition: Decomposition, n_outliers: int) -> int:
    """Noisy genes can make outliers by the hundred, and no more than the factors are signal."""
    return factor_model(decomposition, n_outliers).rank


def estimate_symmetric(spectrum: Spectrum, rule: RankRule) -> Estimate:
    found = []
    for each in rule.variants():
        rank = each.count_outliers(spectrum)
        overlaps = {"symmetric": symmetric_overlaps(spectrum, rank)}
        found.append(Outliers(each.gap_factor, each.threshold(spectrum), rank, overlaps))
    return Estimate(spectrum, found[0], tuple(found[1:]), doubt_bulk(spectrum, found[0].count))


def estimate(decomposition: Decomposition, rule: RankRule, noise: Noise) -> Estimate:
    """The overlaps at the rule's gap factor and at the paper's others, in the data's units."""
    matrix, spectrum, rules = decomposition.matrix, decomposition.spectrum, rule.variants()
    counts = [each.count_outliers(spectrum) for each in rules]
    # Outliers that the user's rule leaves in the bulk are safe there, and no cause for doubt.
    n_apart = max(counts[0], RankRule().count_outliers(spectrum))
    decomposition = decomposition.with_loadings(
        min(max(*counts, n_apart) + SPARE_DIRECTIONS, spectrum.n_computed)
    )
    loadings = decomposition.loadings
    found = [
        Outliers(
            each.gap_factor, each.threshold(spectrum) * matrix.unit, r, rectangular_overlaps(spectrum, r)
        )
        for each, r in zip(rules, counts, strict=True)
    ]
    if noise == "unequal" and max(counts):
        found = _discount_noise(decomposition, loadings, found, keep_rank=rule.rank is not None)
    spread = bulk_spread(spectrum, loadings[:, :n_apart], matrix.energies)
    doubts = {**doubt_bulk(spectrum, counts[0], spread), **decomposition.doubts}
    return Estimate(spectrum.times(matrix.unit), found[0], tuple(found[1:]), doubts)


def _discount_noise(
    decomposition: Decomposition, loadings: Array, found: list[Outliers], *, keep_rank: bool
) -> list[Outliers]:
    """Lower the paper's overlaps to those under a variance per gene and under a variance per entry."""
    matrix, spectrum = decomposition.matrix, decomposition.spectrum
    model = factor_model(decomposition, found[0].count)
    levels = [
        gene_level_overlaps(spectrum, loadings[:, : each.count], matrix.energies, model) for each in found
    ]
    per_entry = entry_overlaps(matrix, model, spectrum.values, loadings, levels)
    discounted = []
    for each, level in zip(found, levels, strict=True):
        overlaps = _smallest(each.overlaps, level.overlaps, per_entry)
        # A noisy gene's component holds a trace of signal, but vanishes when genes are weighted by noise.
        rank = min(int((level.is_signal & (overlaps["genes"] > 0)).sum()), model.rank)
        rank = each.count if keep_rank else rank
        overlaps = {side: values * (rank > 0) for side, values in overlaps.items()}
        discounted.append(replace(each, rank=rank, overlaps=overlaps))
    return discounted


def _smallest(first: Mapping[str, Array], *others: Mapping[str, Array]) -> dict[str, Array]:
    """Per side, the least estimate for each of the components in ``first``."""
    return {
        side: np.min([values, *(other[side][: len(values)] for other in others)], axis=0)
        for side, values in first.items()
    }
