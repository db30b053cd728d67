"""The pass that gives each entry its own noise variance: its squared residual under the factor model."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from .._matrix.blocks import Block
from .._matrix.products import Products
from .._stats.chance import CellSums, chance_shares
from .._stats.factors import MAX_LEVERAGE, MIN_NOISE_SHARE, FactorModel
from .._stats.per_entry import LineNoise, side_sums
from .._types import Array
from .neighbours import Neighbours, Probes


@dataclass(frozen=True, eq=False)
class EntrySums:
    #: The rows of a ``LineNoise`` for the genes, before their leverage is corrected for.
    genes: Array
    #: The cells' ``side_sums``.
    cells: Array
    on_factors: CellSums
    neighbours: Neighbours

    def merge(self, other: "EntrySums") -> "EntrySums":
        return EntrySums(
            self.genes + other.genes,
            self.cells + other.cells,
            CellSums(*map(np.add, self.on_factors, other.on_factors)),
            self.neighbours.merge(other.neighbours),
        )


class EntryNoise(NamedTuple):
    genes: LineNoise
    #: By side, for the given components: the ``side_sums`` and the ``chance_shares``.
    sums: dict[str, Array]
    chance: dict[str, Array]
    #: What ``doubt_independence`` takes.
    neighbours: tuple[Array, Array]


def entry_pass(
    products: Products, model: FactorModel, sigma: Array, loadings: Array, top: Array
) -> EntryNoise:
    matrix, task = products.matrix, _Task(products, model, sigma, loadings, top)
    total = matrix.source.reduce(task, EntrySums.merge, matrix.preparation.columns, "noise")
    genes = LineNoise(*(total.genes * task.gene_correction ** np.array([[1], [2], [1]])))
    return EntryNoise(
        genes,
        {"genes": side_sums(genes, loadings, sigma), "cells": total.cells},
        chance_shares(model.factors, genes.total, loadings, total.on_factors),
        (total.neighbours.per_probe, task.probes.concentration),
    )


class _Task:
    def __init__(
        self, products: Products, model: FactorModel, sigma: Array, loadings: Array, top: Array
    ) -> None:
        matrix, factors = products.matrix, model.factors
        self._preparation, self._row_weights, self._model = matrix.preparation, matrix.row_weights, model
        self._sigma, self.probes, dtype = sigma, Probes(products, factors, top), matrix.preparation.dtype
        directions = np.hstack([factors.weights, loadings / sigma, self.probes.directions])
        self._directions, self._cuts = (
            directions.astype(matrix.product_type),
            np.cumsum([factors.rank, len(sigma)]),
        )
        self.gene_correction = correction = 1 / (1 - factors.gene_leverage)
        noise = np.maximum(model.gene_noise(matrix.energies), MIN_NOISE_SHARE * matrix.energies)
        by_gene = [
            correction,
            correction * noise,
            self.probes.gene_weights,
            correction * factors.n_cells / noise,
        ]
        self._by_gene, self._by_gene_squared = np.array(by_gene, dtype).T, (correction**2).astype(dtype)

    def __call__(self, block: Block) -> EntrySums:
        n_rows, dtype = block.shape[0], self._preparation.dtype
        scores, vectors, along_probes = np.split(
            self._preparation.times(block, self._directions), self._cuts, axis=1
        )
        copies = np.ones(n_rows) if self._row_weights is None else self._row_weights[block.positions] ** 2.0
        weights = self._model.cell_weights(block.positions)
        shares = scores**2 * (copies * weights)[:, None] / self._model.factors.energies
        leverage = np.minimum(shares.sum(axis=1), MAX_LEVERAGE)
        correction = (copies / (1 - leverage)).astype(dtype)

        genes, cells, cell_squares = np.zeros((3, block.shape[1])), np.empty((n_rows, 4)), np.empty(n_rows)
        for rows, tile in self._preparation.tiles(block, less=(scores, self._model.factors.loadings)):
            variances, weight = np.square(tile, out=tile), correction[rows]
            cells[rows] = sums = variances @ self._by_gene
            genes[::2] += np.array([weight, weight**2 * sums[:, 0]]) @ variances
            squares = np.square(tile, out=tile)
            cell_squares[rows] = squares @ self._by_gene_squared
            genes[1] += weight**2 @ squares
        noise = LineNoise(cells[:, 0] * correction, cell_squares * correction**2, cells[:, 1] * correction)
        vectors = vectors * np.sqrt(copies)[:, None]
        return EntrySums(
            genes,
            side_sums(noise, vectors, self._sigma),
            CellSums.of(shares, leverage, cells[:, 3] * correction * weights, vectors**2),
            self.probes.nearest(block.positions, scores, along_probes, cells[:, 2] * (copies > 0)),
        )
