"""Weights that keep a noisy cell from becoming a factor by itself."""

import numpy as np

from .._matrix.products import Products
from .._types import Array

#: Each step takes the level most of the way to its fixed point.
_LEVEL_STEPS = 50


class WeightedCells:
    """The matrix with a weight of at most 1 on each of its noisiest cells, and centred again under those.

    Only these cells are read: every sum is the whole matrix's, less what their weights take away.
    """

    def __init__(self, products: Products) -> None:
        matrix, selected = products.matrix, products.selected
        self._products, self._preparation, self.block = products, matrix.preparation, selected.block
        self.n_cells, n_genes = matrix.shape
        #: The first of identical cells has their number here, and the others have 0.
        self.copies = (
            np.ones(len(selected.positions))
            if matrix.row_weights is None
            else matrix.row_weights[selected.positions] ** 2.0
        )
        self._n_distinct = len(matrix.row_copies.firsts)
        self._basis = self._preparation.basis(selected.positions)
        if matrix.centre:
            self._basis = np.column_stack([self._basis, np.full(len(self._basis), matrix.n_rows**-0.5)])
        # A cell with more than this times the noise of the others leaves the bulk (the BBP threshold).
        self._cap = 1 + np.sqrt(self.n_cells / n_genes)
        self.weights = np.ones(len(self.copies))
        self._set_weights(self.weights)

    def totals(self, gene_noise: Array) -> tuple[Array, float]:
        """In units of each gene's noise, the energy of each selected cell and that of all others."""
        totals = self._preparation.row_squares(self.block, 1 / gene_noise) * self.copies
        has_others = np.count_nonzero(self.copies) < self._n_distinct
        return totals, max((self._products.matrix.energies / gene_noise).sum() - totals.sum(), 0) * has_others

    def cap_noise(self, noise: Array, other_noise: float) -> None:
        """Bring each cell's noise down to the cap, which is a multiple of the mean after doing so."""
        limit = np.inf
        for _ in range(_LEVEL_STEPS):
            last, limit = limit, self._cap * (np.minimum(noise, limit).sum() + other_noise) / self._n_distinct
            if limit == last:
                break
        self._set_weights(np.divide(limit, noise, out=np.ones_like(noise), where=noise > limit))

    def _set_weights(self, weights: Array) -> None:
        self.weights, self._noisy = weights, np.flatnonzero(weights < 1)
        energies = raw = self._products.matrix.energies
        if len(self._noisy):
            self._noisy_block = self.block.pick(self._noisy)
            self._removed = ((1 - weights) * self.copies)[self._noisy]
            # The weighted regression on the basis Q moves by (QᵀWQ)⁻¹ QᵀWX, where QᵀX is 0.
            basis = self._basis[self._noisy]
            weighted = basis * self._removed[:, None]
            values, vectors = np.linalg.eigh(np.eye(basis.shape[1]) - basis.T @ weighted)
            self._shifts = self._preparation.transposed_times(self._noisy_block, weighted @ vectors)
            self._shifts /= np.sqrt(np.maximum(values, weights.min()))
            energies = raw - self._preparation.column_squares(self._noisy_block, self._removed)
            energies = np.maximum(energies - (self._shifts**2).sum(axis=1), raw * weights.min())
        self.variances = energies / self.n_cells
        #: A gene seen only in noisy cells would gain the weight that they lose, and make them noisier still.
        self.guarded_variances = np.maximum(energies, np.median(energies / raw) * raw) / self.n_cells

    def covariance_times(self, vectors: Array) -> Array:
        return (self._products.gram_times(vectors) - self.removed_times(vectors)) / self.n_cells

    def removed_times(self, vectors: Array) -> Array | float:
        """What the weights take from ``XᵀX @ vectors``."""
        if not len(self._noisy):
            return 0.0
        scores = self._preparation.times(self._noisy_block, vectors)
        scores *= self._removed[:, None]
        shifts = self._shifts.astype(vectors.dtype)
        moved = np.dot(shifts, shifts.T @ vectors)
        return self._preparation.transposed_times(self._noisy_block, scores) + moved

    def scores(self, directions: Array) -> Array:
        """The scores of the selected cells, before their weights are applied."""
        return self._preparation.times(self.block, directions) * np.sqrt(self.copies)[:, None]
