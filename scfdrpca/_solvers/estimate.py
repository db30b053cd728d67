"""Feed the statistics with what they need from a decomposition and from one more pass."""

from collections.abc import Mapping
from dataclasses import replace
from functools import partial, reduce

import numpy as np

from .._stats.equal import rectangular_overlaps
from .._stats.factors import SPARE_DIRECTIONS, FactorModel
from .._stats.per_entry import EntryNoise, EntrySums
from .._stats.per_gene import GeneLevel, gene_level_overlaps
from .._stats.rank import RankRule
from .._stats.selection import Estimate, Outliers, count_within, false_share
from .._stats.verdict import bulk_spread, doubt_bulk
from .._types import Array, Noise
from .blocks import Block, Frame
from .decomposition import Decomposition
from .matrix import Matrix

#: The entry-level pass covers the components that an alpha up to this could select.
_CHECKED_ALPHA = 0.5


def estimate(decomposition: Decomposition, rule: RankRule, noise: Noise) -> Estimate:
    """The overlaps at the rule's gap factor and at the paper's others, in the data's units."""
    matrix, spectrum, rules = decomposition.matrix, decomposition.spectrum, rule.variants()
    counts = [each.count_outliers(spectrum) for each in rules]
    # Outliers that the user's rule leaves in the bulk are safe there, and no cause for doubt.
    n_apart = max(counts[0], RankRule().count_outliers(spectrum))
    loadings = decomposition.loadings(min(max(*counts, n_apart) + SPARE_DIRECTIONS, spectrum.n_computed))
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
    return Estimate(decomposition.spectrum_in_units(), found[0], tuple(found[1:]), doubts)


def _discount_noise(
    decomposition: Decomposition, loadings: Array, found: list[Outliers], *, keep_rank: bool
) -> list[Outliers]:
    """Lower the paper's overlaps to those under a variance per gene and under a variance per entry."""
    matrix, spectrum = decomposition.matrix, decomposition.spectrum
    model = decomposition.factor_model(found[0].count)
    levels = [
        gene_level_overlaps(spectrum, loadings[:, : each.count], matrix.energies, model) for each in found
    ]
    per_entry = _entry_overlaps(matrix, model, spectrum.values, loadings, levels)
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


def _entry_overlaps(
    matrix: Matrix, model: FactorModel, sigma: Array, loadings: Array, levels: list[GeneLevel]
) -> dict[str, Array]:
    """One pass serves all gap factors. Components that are not worth its cost count as noise."""
    resolvent, best = np.empty((matrix.shape[1], 0)), np.empty(0)
    for level in levels:
        resolvent = np.hstack([resolvent, level.resolvent[:, len(best) :]])
        best = np.concatenate([best, np.maximum(*level.overlaps.values())[len(best) :]])
    within_reach = np.arange(count_within(false_share(best), _CHECKED_ALPHA))
    chosen = np.union1d(within_reach, np.argsort(-best, kind="stable")[: model.rank])
    caps = {side: np.zeros(len(best)) for side in ("genes", "cells")}
    if (chosen := chosen[best[chosen] > 0]).size:
        frame = matrix.frame
        noise = EntryNoise(model, sigma[chosen], loadings[:, chosen], resolvent[:, chosen], frame.dtype)
        task = partial(_entry_sums, noise, frame, matrix.row_weights)
        total = matrix.source.reduce(task, _add, frame.columns, "noise")
        for side, values in noise.overlaps(total).items():
            caps[side][chosen] = values
    return caps


def _entry_sums(noise: EntryNoise, frame: Frame, row_weights: Array | None, block: Block) -> EntrySums:
    def tile_sums(first: int, tile: Array, projected: Array) -> EntrySums:
        if row_weights is not None:
            weights = row_weights[block.start + first :][: len(tile), None]
            tile, projected = tile * weights, projected * weights
        return noise.sums(tile, projected.astype(float, copy=False))

    return reduce(_add, (tile_sums(*each) for each in block.projected_tiles(frame, noise.directions)))


def _add(total: EntrySums, term: EntrySums) -> EntrySums:
    for sums, addend in zip(total, term, strict=True):
        sums += addend
    return total
