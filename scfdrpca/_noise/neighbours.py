"""Whether neighbouring cells share their noise, as they do after smoothing."""

from dataclasses import dataclass

import numpy as np

from .._matrix.blocks import Block, as_block
from .._matrix.products import Products
from .._matrix.selected import probe_positions
from .._stats.factors import Factors
from .._types import Array
from .squares import square_sums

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


class Probes:
    """A few cells, whose residuals are compared with those of all others."""

    def __init__(self, products: Products, factors: Factors, directions: Array, lengths: Array) -> None:
        """Cells are placed along ``directions``, and a step along each counts as its entry in ``lengths``.

        The first are the factors' weights.
        """
        matrix, selected = products.matrix, products.selected
        is_probe = np.isin(selected.positions, probe_positions(matrix.n_rows))
        # A copy is no neighbour, and without factors no cell is nearer than another.
        is_probe &= (matrix.row_copies.sizes[matrix.row_copies.group_of[selected.positions]] == 1) & (
            factors.rank > 0
        )
        self._positions, self.gene_weights = selected.positions[is_probe], 1 / matrix.energies
        rows = matrix.preparation.dense(selected.block(is_probe))
        places, self._metric = rows @ directions, lengths**2
        self._pulls = -2 * places * self._metric
        residuals = rows - places[:, : factors.rank] @ factors.loadings.T
        residuals /= np.sqrt(residuals**2 @ self.gene_weights + np.finfo(float).tiny)[:, None]
        #: One over the number of genes that hold a probe's residual.
        self.concentration = ((residuals**2 * self.gene_weights) ** 2).sum(axis=1)
        weighted = (residuals * self.gene_weights).T
        # A cell times these gives its residual's product with each probe's.
        along = weighted - factors.weights @ (factors.loadings.T @ weighted)
        self._times = matrix.preparation.multiplier(along.astype(matrix.product_type))

    def nearest(self, block: Block, places: Array, energies: Array) -> Neighbours:
        """Among a block's cells, given their places and residuals' energies. Those with none are out."""
        dtype, probes = places.dtype, np.arange(len(self._positions))
        distances = self._pulls.astype(dtype) @ places.T
        distances += np.where(energies > 0, square_sums(places, self._metric), dtype.type(np.inf))
        cells = np.minimum(np.searchsorted(block.positions, self._positions), len(energies) - 1)
        is_inside = block.positions[cells] == self._positions
        distances[probes[is_inside], cells[is_inside]] = np.inf

        nearest = np.empty((len(probes), min(_N_NEIGHBOURS, len(energies))), int)
        least = np.empty(nearest.shape, dtype)
        for column in range(nearest.shape[1]):
            nearest[:, column] = cells = distances.argmin(axis=1)
            least[:, column], distances[probes, cells] = distances[probes, cells], np.inf
        rows = np.unique(nearest)
        found = as_block(block.as_array()[rows], block.positions[rows], np.arange(block.shape[1]))
        products = self._times(found)[np.searchsorted(rows, nearest), probes[:, None]]
        return Neighbours(least, products / np.sqrt(np.where(energies[nearest] > 0, energies[nearest], 1)))
