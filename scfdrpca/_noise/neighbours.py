"""Whether neighbouring cells share their noise, as they do after smoothing."""

from dataclasses import dataclass

import numpy as np

from .._matrix.products import Products
from .._matrix.selected import probe_positions
from .._stats.factors import Factors
from .._types import Array

#: The nearest few are those most likely to have been mixed into a cell.
_N_NEIGHBOURS = 3
#: As many components as neighbour graphs commonly use.
_N_AXES = 30


@dataclass(frozen=True, eq=False)
class Neighbours:
    """Probes by neighbours: their distance, and the correlation of their residuals."""

    distances: Array
    correlations: Array

    def _nearest(self) -> "Neighbours":
        distances, probes = self.distances.copy(), np.arange(len(self.distances))
        kept = np.empty((len(distances), min(_N_NEIGHBOURS, distances.shape[1])), int)
        for column in kept.T:
            column[:] = distances.argmin(axis=1)
            distances[probes, column] = np.inf
        return Neighbours(
            *(np.take_along_axis(each, kept, 1) for each in (self.distances, self.correlations))
        )

    def merge(self, other: "Neighbours") -> "Neighbours":
        both = (
            np.hstack([self.distances, other.distances]),
            np.hstack([self.correlations, other.correlations]),
        )
        return Neighbours(*both)._nearest()

    @property
    def per_probe(self) -> Array:
        return self.correlations[np.isfinite(self.distances).all(axis=1)].mean(axis=1)


class Probes:
    """A few cells, whose residuals are compared with those of all others."""

    def __init__(self, products: Products, factors: Factors, top: Array) -> None:
        """``top`` holds loadings.

        Smoothing found its neighbours in a PCA, so these count beside the factors.
        """
        matrix, selected = products.matrix, products.selected
        is_probe = np.isin(selected.positions, probe_positions(matrix.n_rows))
        # A copy is no neighbour, and without factors no cell is nearer than another.
        is_probe &= (matrix.row_copies.sizes[matrix.row_copies.group_of[selected.positions]] == 1) & (
            factors.rank > 0
        )
        self._positions, self.gene_weights = selected.positions[is_probe], 1 / matrix.energies
        rows = matrix.preparation.dense(selected.block(is_probe))
        axes = top[:, :_N_AXES] / np.sqrt(matrix.energies.mean() / matrix.shape[0])
        self._places = rows @ np.hstack([factors.weights, axes])
        residuals = rows - self._places[:, : factors.rank] @ factors.loadings.T
        lengths = np.sqrt(residuals**2 @ self.gene_weights + np.finfo(float).tiny)
        #: One over the number of genes that hold a probe's residual.
        self.concentration = (((residuals / lengths[:, None]) ** 2 * self.gene_weights) ** 2).sum(axis=1)
        weighted = (residuals * self.gene_weights).T / lengths
        #: A cell times these gives its residual's product with each probe's, then its place on the axes.
        self.directions = np.hstack([weighted - factors.weights @ (factors.loadings.T @ weighted), axes])

    def nearest(self, positions: Array, scores: Array, products: Array, energies: Array) -> Neighbours:
        """Among some cells, given their residuals' energies. A cell with none is passed over."""
        products, on_axes = np.split(products, [len(self._positions)], axis=1)
        scores = np.hstack([scores, on_axes])
        distances = (-2 * self._places).astype(scores.dtype) @ scores.T
        distances += np.where(energies > 0, np.einsum("ak,ak->a", scores, scores), np.inf).astype(
            scores.dtype
        )
        _, probes, cells = np.intersect1d(self._positions, positions, assume_unique=True, return_indices=True)
        distances[probes, cells] = np.inf
        return Neighbours(
            distances, products.T / np.sqrt(np.where(energies > 0, energies, 1)).astype(scores.dtype)
        )._nearest()
