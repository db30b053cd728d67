"""Whether neighbouring cells share their noise, as they do after smoothing.

A few evenly spaced cells, the *probes*, are compared with their nearest neighbours.
"""

from dataclasses import dataclass

import numpy as np

from .._backend import Block
from .._matrix.products import Products
from .._matrix.selected import probe_positions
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


class Probes:
    def __init__(
        self, products: Products, factors: Factors, gene_noise: Array, directions: Array, lengths: Array
    ) -> None:
        """Distances are along ``directions``, each times its length: the factors, then components."""
        matrix, selected = products.matrix, products.selected
        self._preparation, self._lengths, dtype = matrix.preparation, lengths, matrix.preparation.dtype
        self._weights, self._loadings = factors.weights.astype(dtype), factors.loadings.astype(dtype)
        # In units of their whole variance, a few genes without signal would hold a deep cell's residual.
        self._gene_weights = (gene_noise**-0.5).astype(dtype)
        self._row_weights = matrix.row_weights
        axes = directions[:, factors.rank :]
        self._axes = (axes / np.linalg.norm(axes, axis=0)).astype(dtype)
        # A copy is no neighbour, and without factors no cell is nearer than another.
        is_unique = matrix.row_copies.sizes[matrix.row_copies.group_of[selected.positions]] == 1
        is_probe = np.isin(selected.positions, probe_positions(matrix.n_rows)) & is_unique
        is_probe &= factors.rank > 0
        self._positions = selected.positions[is_probe]
        rows = self._preparation.dense(selected.block.pick(np.flatnonzero(is_probe)))
        self._coordinates, self._residuals = rows @ directions * lengths, self._unit_residuals(rows)
        #: One over the number of genes that hold a probe's residual.
        self.concentration = (self._residuals**4).sum(axis=1)

    def _unit_residuals(self, rows: Array) -> Array:
        """What the factors leave of these prepared rows, with all genes counting alike."""
        residuals = rows - rows @ self._weights @ self._loadings.T
        # Neighbours agree along the components that they were sought on, even where those are noise.
        residuals -= residuals @ self._axes @ self._axes.T
        residuals *= self._gene_weights
        return residuals / np.sqrt((residuals**2).sum(axis=1, keepdims=True) + np.finfo(rows.dtype).tiny)

    def nearest(self, block: Block, scores: Array) -> Neighbours:
        """The probes' neighbours in this block, whose cells have these scores along the directions."""
        coordinates = scores * self._lengths
        # A probe's own length is the same in all its distances, and is left out.
        distances = (coordinates**2).sum(axis=1) - 2 * self._coordinates @ coordinates.T
        distances[block.locate(self._positions)] = np.inf
        if self._row_weights is not None:
            distances[:, self._row_weights[block.positions] == 0] = np.inf
        count = min(_N_NEIGHBOURS, block.shape[0])
        nearest = np.argpartition(distances, count - 1, axis=1)[:, :count]
        cells = np.unique(nearest)
        cosines = self._residuals @ self._unit_residuals(self._preparation.dense(block.pick(cells))).T
        return Neighbours(
            np.take_along_axis(distances, nearest, 1),
            np.take_along_axis(cosines, np.searchsorted(cells, nearest), 1),
        )
