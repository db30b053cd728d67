"""The pass that gives each entry its own noise variance."""

from functools import partial, reduce

import numpy as np

from .._matrix.blocks import Block
from .._matrix.preparation import Preparation
from .._matrix.prepared import Prepared
from .._stats.factors import FactorModel
from .._stats.per_entry import EntryNoise, EntrySums
from .._stats.per_gene import GeneLevel
from .._stats.selection import count_within, false_share
from .._types import Array

#: The pass covers the components that an alpha up to this could select.
_CHECKED_ALPHA = 0.5


def entry_overlaps(
    matrix: Prepared, model: FactorModel, sigma: Array, loadings: Array, levels: list[GeneLevel]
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
        preparation = matrix.preparation
        noise = EntryNoise(model, sigma[chosen], loadings[:, chosen], resolvent[:, chosen], preparation.dtype)
        task = partial(_entry_sums, noise, preparation, matrix.row_weights)
        total = matrix.source.reduce(task, _add, preparation.columns, "noise")
        for side, values in noise.overlaps(total).items():
            caps[side][chosen] = values
    return caps


def _entry_sums(
    noise: EntryNoise, preparation: Preparation, row_weights: Array | None, block: Block
) -> EntrySums:
    def tile_sums(first: int, tile: Array, projected: Array) -> EntrySums:
        if row_weights is not None:
            weights = row_weights[block.start + first :][: len(tile), None]
            tile, projected = tile * weights, projected * weights
        return noise.sums(tile, projected.astype(float, copy=False))

    return reduce(_add, (tile_sums(*each) for each in preparation.projected_tiles(block, noise.directions)))


def _add(total: EntrySums, term: EntrySums) -> EntrySums:
    for sums, addend in zip(total, term, strict=True):
        sums += addend
    return total
