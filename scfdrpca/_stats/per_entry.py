"""Overlaps when each entry has its own noise variance, from sums over tiles of cells.

This catches noise that sits in a block, some genes in some cells, which a variance per gene takes
for signal. An entry's variance ``S_aj`` is its squared residual under the factor model.
"""

from typing import NamedTuple

import numpy as np

from .._types import Array
from .factors import FactorModel

# Floors for a cell that is a component by itself: they keep its terms large but finite.
_MIN_FREE_SHARE = 1e-3
_MIN_DISTANCE = 0.05


class EntrySums(NamedTuple):
    """Sums over cells ``a``, with a column per component."""

    #: ``s_j = Σ_a S_aj m_a``, and in a last column ``Σ_a S_aj``; before the genes' leverage correction.
    gene_terms: Array
    #: ``Σ_a s_a u_a²``, ``Σ_a (σ - s_a)² u_a²`` and ``Σ_a u_a² Σ_j S_aj``.
    cell_terms: Array


class EntryNoise:
    """The sums for components with singular values ``sigma``, and the overlaps that follow from them."""

    def __init__(
        self, model: FactorModel, sigma: Array, loadings: Array, resolvent: Array, dtype: np.dtype
    ) -> None:
        self._sigma, self._loadings, self._energies = sigma, loadings, model.energies
        self._gene_correction = 1 / (1 - model.gene_leverage)[:, None]
        self._factor_loadings = np.ascontiguousarray(model.loadings.T, dtype)
        self._m_genes = (_with_ones(resolvent * sigma) * self._gene_correction).astype(dtype)
        #: Cells times this give the factor scores, then the unit left singular vectors.
        self.directions = np.hstack([model.weights, loadings / sigma])

    def sums(self, tile: Array, projected: Array) -> EntrySums:
        """Sum over centred cells, given ``tile @ directions``. Overwrites the tile."""
        n_factors = len(self._energies)
        scores, u_squared = projected[:, :n_factors], projected[:, n_factors:] ** 2
        cell_correction = 1 / np.maximum(1 - scores**2 @ (1 / self._energies), _MIN_FREE_SHARE)[:, None]
        tile -= scores.astype(tile.dtype) @ self._factor_loadings
        squares = np.square(tile, out=tile)

        products = squares @ self._m_genes * cell_correction
        s_cells, cell_noise = products[:, :-1], products[:, -1:]
        distance = self._sigma - s_cells
        m_cells = 1 / np.maximum(distance, _MIN_DISTANCE * self._sigma)
        gene_terms = (_with_ones(m_cells) * cell_correction).astype(tile.dtype).T @ squares
        cell_terms = [(term * u_squared).sum(axis=0) for term in (s_cells, distance**2, cell_noise)]
        return EntrySums(gene_terms.T.astype(float), np.array(cell_terms))

    def overlaps(self, total: EntrySums) -> dict[str, Array]:
        gene_terms = total.gene_terms * self._gene_correction
        s_genes, gene_noise = gene_terms[:, :-1], gene_terms[:, -1]
        cell_shift, cell_energy, noise_along_u = total.cell_terms
        v_squared = self._loadings**2

        signal = np.maximum(self._sigma - (s_genes * v_squared).sum(axis=0) - cell_shift, 0) ** 2
        energies = {
            "genes": ((self._sigma - s_genes) ** 2 * v_squared).sum(axis=0) - noise_along_u,
            "cells": cell_energy - gene_noise @ v_squared,
        }
        floor = np.maximum(signal, np.finfo(float).tiny)
        return {side: signal / np.maximum(energy, floor) for side, energy in energies.items()}


def _with_ones(columns: Array) -> Array:
    """Add a column of ones, so that one product also gives the plain sums."""
    return np.hstack([columns, np.ones((len(columns), 1))])
