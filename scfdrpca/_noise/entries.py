"""The pass that gives each entry its own noise variance: its squared residual under the factor model."""

from collections.abc import Callable, Generator
from contextlib import closing
from dataclasses import dataclass
from functools import reduce
from typing import NamedTuple

import numpy as np

from .._matrix.blocks import Block
from .._matrix.lanes import padded, whole_lanes
from .._matrix.residuals import Residuals
from .._solvers.decomposition import Decomposition
from .._stats import local
from .._stats.factors import MIN_NOISE_SHARE, FactorModel
from .._stats.per_entry import LineNoise
from .._types import Array
from .lines import LineSums
from .neighbours import Neighbours, Probes
from .squares import Cells, Columns, Genes, Room, Sums, add_block


@dataclass(frozen=True, eq=False)
class EntrySums:
    #: The rows of a ``LineNoise`` for the genes, before their leverage is corrected for.
    genes: Array
    cells: LineSums
    on_factors: local.CellSums
    neighbours: Neighbours

    def merge(self, other: "EntrySums") -> "EntrySums":
        return EntrySums(
            self.genes + other.genes,
            LineSums(*map(np.add, self.cells, other.cells)),
            local.CellSums(*map(np.add, self.on_factors, other.on_factors)),
            self.neighbours.merge(other.neighbours),
        )


class EntryNoise(NamedTuple):
    genes: LineNoise
    #: By side, for the given components: their ``LineSums.side``, local noise and chance shares.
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
    with closing(walk(task)) as parts:
        total = reduce(EntrySums.merge, parts)
    genes = LineNoise(*(total.genes * task.gene_correction ** np.array([[1], [2], [1]])))
    sigma, squares = decomposition.spectrum.values[chosen], decomposition.loadings.take(chosen, 1)
    squares **= 2
    on_genes = LineSums.of(genes, squares, sigma, task.dtype)
    weighed = local.WeighedFactors(model.factors, genes.total, squares.T, total.on_factors)
    own = {
        "genes": local.own_noise(on_genes.where, genes.total.mean()),
        "cells": local.own_noise(total.cells.where, genes.total.sum() / model.factors.n_cells),
    }
    return EntryNoise(
        genes,
        {"genes": on_genes.side, "cells": total.cells.side},
        {side: own[side] + missing for side, missing in weighed.missing_noise().items()},
        weighed.chance_shares(),
        (total.neighbours.per_probe, task.probes.concentration),
    )


class _Task:
    def __init__(self, decomposition: Decomposition, model: FactorModel, chosen: Array, n_axes: int) -> None:
        products, factors, sigma = decomposition.products, model.factors, decomposition.spectrum.values
        matrix, used = products.matrix, np.union1d(chosen, np.arange(n_axes))
        self._row_weights, self._model = matrix.row_weights, model
        self._chosen = factors.rank + np.searchsorted(used, chosen)
        self._residuals = Residuals(matrix, factors.loadings)
        self.dtype = dtype = self._residuals.dtype

        kind, count = matrix.product_type, factors.rank + len(used)
        directions = np.zeros((matrix.shape[1], whole_lanes(count, kind)), kind)
        directions[:, : factors.rank] = factors.weights
        np.divide(decomposition.loadings.take(used, 1), sigma[used], out=directions[:, factors.rank : count])
        self._times = matrix.preparation.multiplier(directions)
        lengths = sigma[:n_axes] / np.sqrt(matrix.energies.mean() / matrix.shape[0])
        self.probes = Probes(products, factors, directions, np.append(np.ones(factors.rank), lengths), dtype)
        per_energy, is_component, energies = np.zeros((3, directions.shape[1]), dtype)
        per_energy[: factors.rank], is_component[factors.rank :] = 1 / factors.energies, 1
        energies[:], energies[self._chosen] = 1, sigma[chosen] ** 2
        self._columns = Columns(per_energy, is_component, energies)

        self.gene_correction = correction = 1 / (1 - factors.gene_leverage)
        noise = np.maximum(model.gene_noise(matrix.energies), MIN_NOISE_SHARE * matrix.energies)
        by_gene = (
            correction,
            correction * noise,
            correction * factors.n_cells / noise,
            self.probes.gene_weights,
        )
        self._genes = Genes(*padded(np.array(by_gene), dtype))

    def __call__(self, block: Block) -> EntrySums:
        rank, search = self._model.factors.rank, self.probes.search(block)
        n_columns, n_genes = len(self._columns.energies), len(self._genes.corrected)
        room, sums = Room.of(n_columns, n_genes, self.dtype), Sums.of(rank, n_columns, n_genes)
        add_block(
            self._cells(block), self._residuals.of(block), self._columns, self._genes, search, room, sums
        )
        noise, on_factors = sums.on_factors[0, :rank], sums.on_factors[1 : 1 + rank]
        return EntrySums(
            sums.genes[:, : block.shape[1]],
            LineSums.from_rows(sums.lines[:, self._chosen]),
            local.CellSums(noise, on_factors[:, :rank], on_factors[:, self._chosen]),
            search.found(),
        )

    def _cells(self, block: Block) -> Cells:
        copies, weights = np.ones((2, block.shape[0]), self.dtype)
        if self._row_weights is not None:
            copies[:] = self._row_weights[block.positions] ** 2
        inside, loud = block.locate(self._model.loud_cells)
        weights[loud] = self._model.loud_weights[inside]
        return Cells(np.ascontiguousarray(self._times(block), self.dtype), copies, weights)
