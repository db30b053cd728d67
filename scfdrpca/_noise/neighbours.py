"""Whether neighbouring cells share their noise, as they do after smoothing."""

import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from .._matrix.blocks import Block
from .._matrix.compiling import subroutine
from .._matrix.lanes import any_below, entry, load, padded, store, sum_of, width, zeros
from .._matrix.products import Products
from .._matrix.selected import probe_positions
from .._matrix.strips import by_lanes, empty_strip, write_product
from .._stats.factors import Factors
from .._types import Array

#: The nearest few are those most likely to have been mixed into a cell.
_N_NEIGHBOURS = 3


@dataclass(frozen=True, eq=False)
class Neighbours:
    """Probes by neighbours: their distance, and the correlation of their residuals."""

    distances: Array
    correlations: Array

    def merge(self, other: "Neighbours") -> "Neighbours":
        distances = np.hstack([self.distances, other.distances])
        kept = np.argsort(distances, axis=1, kind="stable")[:, :_N_NEIGHBOURS]
        correlations = np.hstack([self.correlations, other.correlations])
        return Neighbours(*(np.take_along_axis(each, kept, 1) for each in (distances, correlations)))

    @property
    def per_probe(self) -> Array:
        return self.correlations[np.isfinite(self.distances).all(axis=1)].mean(axis=1)


class Search(NamedTuple):
    """For the probes' neighbours in one block."""

    #: The square of a step along each direction.
    metric: Array
    #: A cell's place times these, plus its squared length, is its distance from each probe.
    pulls: Array
    #: A cell's residual times one of these rows is its product with that probe's.
    residuals: Array
    #: Where each probe is in the block, or -1.
    own_rows: Array
    room: Array
    #: Neighbours by probes, the nearest first.
    distances: Array
    correlations: Array

    def found(self) -> Neighbours:
        return Neighbours(*(each.T[: len(self.own_rows)] for each in (self.distances, self.correlations)))


class Probes:
    """A few cells, whose residuals are compared with those of all others."""

    def __init__(
        self, products: Products, factors: Factors, directions: Array, lengths: Array, dtype: np.dtype
    ) -> None:
        """Cells are placed along ``directions``, and a step along each counts as its entry in ``lengths``.

        The first are the factors' weights. Those without an entry do not count.
        """
        matrix, selected = products.matrix, products.selected
        is_probe = np.isin(selected.positions, probe_positions(matrix.n_rows))
        # A copy is no neighbour, and without factors no cell is nearer than another.
        is_probe &= (matrix.row_copies.sizes[matrix.row_copies.group_of[selected.positions]] == 1) & (
            factors.rank > 0
        )
        self._positions, self.gene_weights = selected.positions[is_probe], 1 / matrix.energies
        rows = matrix.preparation.dense(selected.block.pick(np.flatnonzero(is_probe)))
        places = rows @ directions[:, : len(lengths)]
        residuals = rows - places[:, : factors.rank] @ factors.loadings.T
        residuals /= np.sqrt(residuals**2 @ self.gene_weights + np.finfo(float).tiny)[:, None]
        #: One over the number of genes that hold a probe's residual.
        self.concentration = ((residuals**2 * self.gene_weights) ** 2).sum(axis=1)
        self._residuals = padded(-residuals * self.gene_weights, dtype)
        self._metric = padded(np.pad(lengths**2, (0, directions.shape[1] - len(lengths))), dtype)
        # A probe's own length is the same in all its distances, and is left out.
        self._pulls = by_lanes(np.vstack([np.zeros(len(places)), (-2 * places * lengths**2).T]), dtype)

    def search(self, block: Block) -> Search:
        n_probes, dtype = len(self._positions), self._metric.dtype
        own_rows, (inside, rows) = np.full(n_probes, -1, np.int64), block.locate(self._positions)
        own_rows[inside] = rows
        room = empty_strip(n_probes, dtype)
        distances, correlations = np.zeros((2, _N_NEIGHBOURS, room.shape[1]), dtype)
        distances[:, :n_probes], distances[:, n_probes:] = np.inf, -np.inf
        return Search(self._metric, self._pulls, self._residuals, own_rows, room, distances, correlations)


@subroutine
def keep_nearest(search: Search, top: int, count: int, places: Array, residuals: Array, sizes: Array) -> None:
    """Go on with a strip of the block's cells. ``sizes`` are their places' and residuals' energies."""
    _, pulls, probes, own_rows, room, distances, correlations = search
    n_probes, n_genes = room.shape[1], residuals.shape[1]
    last = (_N_NEIGHBOURS - 1) * n_probes
    write_product(room, places, pulls)
    for a in range(count):
        length, energy, is_near = entry(sizes, 2 * a), entry(sizes, 2 * a + 1), False
        for j in range(0, n_probes, width(room)):
            is_near |= any_below(load(room, a * n_probes + j) + length, load(distances, last + j))
        for j in range(len(own_rows) if is_near and energy > 0 else 0):
            distance, at = entry(room, a * n_probes + j) + length, last + j
            if distance < entry(distances, at) and entry(own_rows, j) != top + a:
                while at >= n_probes and distance < entry(distances, at - n_probes):
                    store(distances, at, entry(distances, at - n_probes))
                    store(correlations, at, entry(correlations, at - n_probes))
                    at -= n_probes
                product = zeros(room)
                for gene in range(0, n_genes, width(room)):
                    product += load(residuals, a * n_genes + gene) * load(probes, j * n_genes + gene)
                store(distances, at, distance)
                store(correlations, at, sum_of(product) / math.sqrt(energy))
