"""Feed the statistics with what they need from a decomposition and from one more pass."""

from dataclasses import replace
from functools import partial, reduce

import numpy as np

from .._stats.equal import rectangular_overlaps
from .._stats.factors import SPARE_DIRECTIONS, FactorModel, fit_factors
from .._stats.per_entry import EntryNoise, EntrySums
from .._stats.per_gene import GeneLevel, gene_level_overlaps
from .._stats.rank import RankRule
from .._stats.selection import Estimate, Outliers
from .._stats.verdict import bulk_spread, doubt_bulk
from .._types import Array, Noise
from .blocks import Block, Frame
from .decomposition import Decomposition
from .matrix import Matrix


def estimate(matrix: Matrix, decomposition: Decomposition, rule: RankRule, noise: Noise) -> Estimate:
    """The overlaps at the rule's gap factor and at the paper's others, in the data's units."""
    spectrum, rules = decomposition.spectrum, rule.variants()
    counts = [each.count_outliers(spectrum) for each in rules]
    loadings = decomposition.loadings(min(max(counts) + SPARE_DIRECTIONS, spectrum.n_computed))
    found = [
        Outliers(each.gap_factor, each.threshold(spectrum) * matrix.unit, r, rectangular_overlaps(spectrum, r))
        for each, r in zip(rules, counts, strict=True)
    ]
    if noise == "unequal" and max(counts):
        found = _discount_noise(matrix, decomposition, loadings, found, keep_rank=rule.rank is not None)
    spread = bulk_spread(spectrum, loadings[:, : counts[0]], matrix.energies)
    doubts = {**doubt_bulk(spectrum, counts[0], spread), **decomposition.doubts}
    in_units = replace(
        spectrum, values=spectrum.values * matrix.unit, median_gap=spectrum.median_gap * matrix.unit
    )
    return Estimate(in_units, found[0], tuple(found[1:]), doubts)


def _discount_noise(
    matrix: Matrix, decomposition: Decomposition, loadings: Array, found: list[Outliers], *, keep_rank: bool
) -> list[Outliers]:
    """Lower the paper's overlaps to those under a variance per gene and under a variance per entry."""
    spectrum = decomposition.spectrum
    start = loadings[:, : min(found[0].count + SPARE_DIRECTIONS, len(spectrum.values) - 1)]
    model = fit_factors(decomposition.gram_times, matrix.energies, start, spectrum.degrees_of_freedom[0])
    levels = [
        gene_level_overlaps(spectrum, loadings[:, : each.count], matrix.energies, model.noise_variances)
        for each in found
    ]
    caps = _entry_overlaps(matrix, model, spectrum.values, loadings, levels)
    discounted = []
    for each, level in zip(found, levels, strict=True):
        overlaps = {
            side: np.min([equal, level.overlaps[side], caps[side][: each.count]], axis=0)
            for side, equal in each.overlaps.items()
        }
        rank = each.count if keep_rank else int((level.is_signal & (overlaps["genes"] > 0)).sum())
        overlaps = {side: values * (rank > 0) for side, values in overlaps.items()}
        discounted.append(replace(each, rank=rank, overlaps=overlaps))
    return discounted


def _entry_overlaps(
    matrix: Matrix, model: FactorModel, sigma: Array, loadings: Array, levels: list[GeneLevel]
) -> dict[str, Array]:
    """One pass serves all gap factors. It skips components that are already known to be noise."""
    resolvent, has_signal = levels[0].resolvent, levels[0].overlaps["cells"] > 0
    for level in levels[1:]:
        resolvent = np.hstack([resolvent, level.resolvent[:, len(has_signal) :]])
        has_signal = np.concatenate([has_signal, level.overlaps["cells"][len(has_signal) :] > 0])
    caps = {side: np.zeros(len(has_signal)) for side in ("genes", "cells")}
    if (chosen := np.flatnonzero(has_signal)).size:
        frame = matrix.frame
        noise = EntryNoise(model, sigma[chosen], loadings[:, chosen], resolvent[:, chosen], frame.dtype)
        task = partial(_entry_sums, noise, frame, matrix.row_weights)
        total = matrix.source.reduce(task, _add, frame.columns, "noise")
        for side, values in noise.overlaps(total).items():
            caps[side][chosen] = values
    return caps


def _entry_sums(noise: EntryNoise, frame: Frame, row_weights: Array | None, block: Block) -> EntrySums:
    directions = noise.directions.astype(frame.dtype)

    def tile_sums(first: int, tile: Array) -> EntrySums:
        if row_weights is not None:
            tile *= row_weights[first : first + len(tile), None]
        return noise.sums(tile, (tile @ directions).astype(float))

    return reduce(_add, (tile_sums(*each) for each in block.tiles(frame)))


def _add(total: EntrySums, term: EntrySums) -> EntrySums:
    for sums, addend in zip(total, term, strict=True):
        sums += addend
    return total
