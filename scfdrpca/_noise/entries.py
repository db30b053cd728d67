"""The pass that gives each entry its own noise variance: its squared residual under the factor model."""

from collections.abc import Callable, Generator
from contextlib import closing
from dataclasses import dataclass
from functools import reduce
from typing import NamedTuple

import numpy as np

from .._matrix.blocks import Block
from .._matrix.compiling import kernel
from .._matrix.residuals import Residuals
from .._solvers.decomposition import Decomposition
from .._stats import local
from .._stats.factors import MAX_LEVERAGE, MIN_NOISE_SHARE, FactorModel
from .._stats.per_entry import LineNoise, side_sums
from .._types import Array
from .neighbours import Neighbours, Probes
from .squares import square_sums, squared_columns

#: Scores that stay in the cache while they are summed.
_PART_ENTRIES = 2**18


@dataclass(frozen=True, eq=False)
class EntrySums:
    #: The rows of a ``LineNoise`` for the genes, before their leverage is corrected for.
    genes: Array
    #: The cells' ``side_sums``.
    cells: Array
    #: The cells' ``local.line_sums``.
    where: Array
    on_factors: local.CellSums
    neighbours: Neighbours

    def merge(self, other: "EntrySums") -> "EntrySums":
        return EntrySums(
            self.genes + other.genes,
            self.cells + other.cells,
            self.where + other.where,
            local.CellSums(*map(np.add, self.on_factors, other.on_factors)),
            self.neighbours.merge(other.neighbours),
        )


class EntryNoise(NamedTuple):
    genes: LineNoise
    #: By side, for the given components: their ``side_sums``, local noise and chance shares.
    sums: dict[str, Array]
    local: dict[str, Array]
    chance: dict[str, Array]
    #: What ``doubt_independence`` takes.
    neighbours: tuple[Array, Array]


def entry_pass(
    decomposition: Decomposition,
    model: FactorModel,
    chosen: Array,
    n_axes: int,
    walk: Callable[[Callable[[Block], EntrySums]], Generator[EntrySums, None, None]],
) -> EntryNoise:
    """For the ``chosen`` components, in ascending order.

    Smoothing found its neighbours in a PCA, so the top ``n_axes`` count beside the factors in that search.
    """
    task = _Task(decomposition, model, chosen, n_axes)
    sigma, loadings = decomposition.spectrum.values[chosen], decomposition.loadings[:, chosen]
    with closing(walk(task)) as parts:
        total = reduce(EntrySums.merge, parts)
    genes = LineNoise(*(total.genes * task.gene_correction ** np.array([[1], [2], [1]])))
    squares = loadings.T**2
    weighed = local.WeighedFactors(model.factors, genes.total, squares, total.on_factors)
    own = {
        "genes": local.own_noise(local.line_sums(genes.total, squares), genes.total.mean()),
        "cells": local.own_noise(total.where, genes.total.sum() / model.factors.n_cells),
    }
    return EntryNoise(
        genes,
        {"genes": side_sums(genes, squares, sigma), "cells": total.cells},
        {side: own[side] + missing for side, missing in weighed.missing_noise().items()},
        weighed.chance_shares(),
        (total.neighbours.per_probe, task.probes.concentration),
    )


class _Task:
    def __init__(self, decomposition: Decomposition, model: FactorModel, chosen: Array, n_axes: int) -> None:
        products, factors, sigma = decomposition.products, model.factors, decomposition.spectrum.values
        matrix = products.matrix
        self._row_weights, self._model = matrix.row_weights, model
        used = np.union1d(chosen, np.arange(n_axes))
        directions = np.hstack([factors.weights, decomposition.loadings[:, used] / sigma[used]])
        directions = directions.astype(matrix.product_type)
        self._times = matrix.preparation.multiplier(directions)
        self._sigma, self._chosen = sigma[chosen], factors.rank + np.searchsorted(used, chosen)
        lengths = (used < n_axes) * sigma[used] / np.sqrt(matrix.energies.mean() / matrix.shape[0])
        self.probes = Probes(products, factors, directions, np.append(np.ones(factors.rank), lengths))
        self._residuals = Residuals(matrix, factors.loadings)
        self.gene_correction = correction = 1 / (1 - factors.gene_leverage)
        noise = np.maximum(model.gene_noise(matrix.energies), MIN_NOISE_SHARE * matrix.energies)
        by_gene = [
            correction,
            correction * noise,
            self.probes.gene_weights,
            correction * factors.n_cells / noise,
        ]
        self._by_gene = np.array(by_gene, self._residuals.dtype)

    def __call__(self, block: Block) -> EntrySums:
        n_rows, dtype = block.shape[0], self._residuals.dtype
        places, energies = self._times(block), self._model.factors.energies
        scores = places[:, : len(energies)]
        copies = np.ones(n_rows) if self._row_weights is None else self._row_weights[block.positions] ** 2.0
        weights = self._model.cell_weights(block.positions)
        leverage = np.minimum(square_sums(scores, 1 / energies) * copies * weights, MAX_LEVERAGE)
        correction = (copies / (1 - leverage)).astype(dtype)

        genes, cells = self._line_sums(block, scores, correction)
        total, crossed, for_probes, in_noise_units, fourths = cells.T
        noise = LineNoise(total * correction, fourths * correction**2, crossed * correction)
        by_cell = places, copies, weights, leverage, in_noise_units * correction * weights, *noise
        n_parts = places.size // _PART_ENTRIES + 1
        parts = map(self._cell_sums, *(np.array_split(each, n_parts) for each in by_cell))
        sums, where, *on_factors = (np.sum(each, axis=0) for each in zip(*parts, strict=True))
        neighbours = self.probes.nearest(block, places, for_probes * (copies > 0))
        return EntrySums(genes, sums, where, local.CellSums(*on_factors), neighbours)

    def _cell_sums(
        self, places: Array, copies: Array, weights: Array, leverage: Array, relative: Array, *noise: Array
    ) -> tuple[Array, ...]:
        """``relative`` is the cells' noise with each gene in units of its own."""
        energies, lines = self._model.factors.energies, LineNoise(*noise)
        # Factors or components by cells, since NumPy is slow on many short rows.
        squares = squared_columns(places, self._chosen, copies)
        shares = squared_columns(places, np.arange(len(energies)), copies * weights)
        shares /= energies[:, None].astype(shares.dtype)
        return (
            side_sums(lines, squares, self._sigma),
            local.line_sums(lines.total, squares),
            *local.CellSums.of(shares, leverage, relative, squares),
        )

    def _line_sums(self, block: Block, scores: Array, correction: Array) -> tuple[Array, Array]:
        genes, cells = np.zeros((3, block.shape[1])), np.empty((block.shape[0], 5))
        for rows, tile in self._residuals.tiles(block, scores):
            sums = np.zeros(genes.shape, tile.dtype)
            _sum_residuals(tile, correction[rows], self._by_gene, sums, cells[rows])
            genes += sums
        return genes, cells


@kernel
def _sum_residuals(values: Array, by_cell: Array, by_gene: Array, genes: Array, cells: Array) -> None:
    """Add to the genes' ``LineNoise``, given the residuals.

    Each row of ``cells`` gets the squared residuals times the four rows of ``by_gene``, and then the sum of
    squares of the first of these products.
    """
    totals, squares, crossed = genes[0], genes[1], genes[2]
    first, second, third, fourth = by_gene[0], by_gene[1], by_gene[2], by_gene[3]
    for a in range(len(values)):
        row, weight = values[a], by_cell[a]
        s1 = s2 = s3 = s4 = s5 = values.dtype.type(0)
        for j in range(len(row)):
            variance = row[j] ** 2
            s1 += variance * first[j]
            s2 += variance * second[j]
            s3 += variance * third[j]
            s4 += variance * fourth[j]
            s5 += (variance * first[j]) ** 2
        cells[a, 0], cells[a, 1], cells[a, 2], cells[a, 3], cells[a, 4] = s1, s2, s3, s4, s5
        for j in range(len(row)):
            variance = row[j] ** 2 * weight
            totals[j] += variance
            squares[j] += variance * variance
            crossed[j] += variance * (weight * s1)
