"""The pass that gives each entry its own noise variance S: its squared residual under the factor model.

``S = residual² / ((1 - cell's leverage) (1 - gene's leverage))`` is as large as the matrix, so only its sums
over genes and over cells are kept. docs/method.md has the formulas, with the same symbols.
"""

from collections.abc import Callable, Generator
from contextlib import closing
from dataclasses import dataclass
from functools import reduce
from typing import NamedTuple

import numpy as np

from .._backend import Block
from .._solvers.decomposition import Decomposition
from .._stats import local
from .._stats.factors import MAX_LEVERAGE, MIN_NOISE_SHARE, FactorModel
from .._stats.per_entry import LineNoise, LineSums
from .._stats.unequal import ComponentNoise
from .._types import Array
from .._verdict.smoothing import Neighbours, Probes

#: The sums over cells take a few arrays with this many rows and a column per component.
_ROWS = 4096


class EntrySums(NamedTuple):
    """What some cells add to the sums over all."""

    genes: LineNoise
    cells: LineSums
    on_factors: local.CellSums

    def merge(self, other: "EntrySums") -> "EntrySums":
        return EntrySums(
            LineNoise(*map(np.add, self.genes, other.genes)),
            LineSums(*map(np.add, self.cells, other.cells)),
            local.CellSums(*map(np.add, self.on_factors, other.on_factors)),
        )


_Findings = tuple[EntrySums, Neighbours]


@dataclass(frozen=True, eq=False)
class EntryNoise:
    genes: LineNoise
    components: ComponentNoise
    #: What ``doubt_independence`` takes.
    neighbours: tuple[Array, Array]


def entry_pass(
    decomposition: Decomposition,
    model: FactorModel,
    chosen: Array,
    n_axes: int,
    map_blocks: Callable[[Callable[[Block], _Findings]], Generator[_Findings, None, None]],
) -> EntryNoise:
    """Measure the noise along the ``chosen`` components, which are given in ascending order.

    Smoothing found its neighbours in a PCA, so the top ``n_axes`` count beside the factors in that search.
    """
    task = _Task(decomposition, model, chosen, n_axes)
    with closing(map_blocks(task)) as parts:
        total, neighbours = reduce(lambda a, b: (a[0].merge(b[0]), a[1].merge(b[1])), parts)
    sigma, v2 = decomposition.spectrum.values[chosen], decomposition.loadings[:, chosen] ** 2
    sums = {"genes": LineSums.of(total.genes, v2, sigma), "cells": total.cells}
    factors = local.WeighedFactors(model.factors, total.genes.total, v2.T, total.on_factors)
    means = {"genes": total.genes.total.mean(), "cells": total.genes.total.sum() / model.factors.n_cells}
    local_noise = {
        side: local.own_noise(sums[side], means[side]) + missing
        for side, missing in factors.missing_noise().items()
    }
    return EntryNoise(
        total.genes,
        ComponentNoise(chosen, sums, local_noise, factors.chance_shares()),
        (neighbours.per_probe, task.probes.concentration),
    )


class _Task:
    """The pass's work on one block of cells."""

    def __init__(self, decomposition: Decomposition, model: FactorModel, chosen: Array, n_axes: int) -> None:
        matrix, factors, sigma = decomposition.products.matrix, model.factors, decomposition.spectrum.values
        self._preparation, self._row_weights, self._model = matrix.preparation, matrix.row_weights, model
        self._loadings = factors.loadings.T.astype(matrix.preparation.dtype, order="C")

        # One product gives the scores on the factors, and then the unit scores u of the components.
        used = np.union1d(chosen, np.arange(n_axes))
        directions = np.hstack([factors.weights, decomposition.loadings[:, used] / sigma[used]])
        self._scores = matrix.preparation.multiplier(directions.astype(matrix.product_type))
        self._chosen, self._sigma = factors.rank + np.searchsorted(used, chosen), sigma[chosen]
        self._n_axes = factors.rank + n_axes
        lengths = sigma[:n_axes] / np.sqrt(matrix.energies.mean() / matrix.shape[0])
        self._gene_noise = np.maximum(model.gene_noise(matrix.energies), MIN_NOISE_SHARE * matrix.energies)
        self.probes = Probes(
            decomposition.products,
            factors,
            self._gene_noise,
            directions[:, : self._n_axes],
            np.append(np.ones(factors.rank), lengths),
        )

        self._gene_correction = 1 / (1 - factors.gene_leverage)

    def __call__(self, block: Block) -> _Findings:
        scores = self._scores(block)
        sums = reduce(EntrySums.merge, (self._sums(part, scores[rows]) for rows, part in block.split(_ROWS)))
        return sums, self.probes.nearest(block, scores[:, : self._n_axes])

    def _sums(self, block: Block, scores: Array) -> EntrySums:
        factors, (copies, weights) = self._model.factors, self._cell_weights(block)
        on_factors, u2 = scores[:, : factors.rank], copies[:, None] * scores[:, self._chosen] ** 2
        # A cell's shares of the factors add up to its leverage.
        shares = (copies * weights)[:, None] * on_factors**2 / factors.energies
        kept_share = 1 - np.minimum(shares.sum(axis=1), MAX_LEVERAGE)
        genes, cells, relative = self._line_noise(block, on_factors, copies / kept_share)
        discounted = shares.T * kept_share
        return EntrySums(
            genes,
            LineSums.of(cells, u2, self._sigma),
            local.CellSums(relative * weights @ shares, discounted @ shares, discounted @ u2),
        )

    def _cell_weights(self, block: Block) -> tuple[Array, Array]:
        """How many identical cells each stands for, and its weight in the factor model."""
        copies, weights = np.ones((2, block.shape[0]))
        if self._row_weights is not None:
            copies[:] = self._row_weights[block.positions] ** 2
        inside, rows = block.locate(self._model.noisy_cells)
        weights[rows] = self._model.noisy_weights[inside]
        return copies, weights

    def _line_noise(
        self, block: Block, on_factors: Array, cell_correction: Array
    ) -> tuple[LineNoise, LineNoise, Array]:
        """The sums of S for each gene and each cell, and each cell's with the genes in units of their noise.

        The leverages' corrections go into the weights of each sum, which spares a pass over the tile.
        """
        dtype, n_cells = self._preparation.dtype, self._model.factors.n_cells
        per_gene, per_cell = self._gene_correction.astype(dtype), cell_correction.astype(dtype)
        times_noise = (self._gene_correction * self._gene_noise).astype(dtype)
        over_noise = (self._gene_correction * n_cells / self._gene_noise).astype(dtype)
        genes, cells = LineNoise(*np.zeros((3, block.shape[1]))), LineNoise(*np.empty((3, block.shape[0])))
        relative, buffer = np.empty(block.shape[0]), None

        for rows, tile in self._preparation.tiles(block):
            buffer = np.empty_like(tile) if buffer is None else buffer[: len(tile)]
            tile -= np.matmul(on_factors[rows].astype(dtype), self._loadings, out=buffer)
            squares, own = np.square(tile, out=tile), per_cell[rows]
            cells.total[rows] = total = own * (squares @ per_gene)
            cells.crossed[rows] = own * (squares @ times_noise)
            relative[rows] = own * (squares @ over_noise)
            genes.total[:] += own @ squares
            genes.crossed[:] += (own * total) @ squares
            fourth_powers = np.square(tile, out=tile)
            cells.squares[rows] = own**2 * (fourth_powers @ per_gene**2)
            genes.squares[:] += own**2 @ fourth_powers

        correction = self._gene_correction
        genes = LineNoise(genes.total * correction, genes.squares * correction**2, genes.crossed * correction)
        return genes, cells, relative
