"""The factor model: what genes share, found with genes and cells weighted by their noise.

The leading principal components cannot serve as the signal here: a noisy gene or cell makes a component of
its own, and would then seem to have no noise. The weights remove such components.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from .._linalg.eigen import ritz_pairs
from .._linalg.products import Products
from .._linalg.spectrum import FIRST_BATCH, SPARE_DIRECTIONS, Decomposition, last_true
from .._matrix.design import whitening
from .._types import Array

#: Keeps the correction for a gene or cell that is a factor by itself finite.
MAX_LEVERAGE = 0.99
#: Below this share of a gene's variance, a residual is the rounding error of single precision.
MIN_NOISE_SHARE = 1e-6


@dataclass(frozen=True, eq=False)
class Factors:
    """The signal in prepared cells ``x`` is predicted as ``(x @ weights) @ loadings.T``."""

    weights: Array
    loadings: Array
    #: The variance of each factor's scores.
    strengths: Array
    n_cells: int
    #: The covariance times more directions than there are factors. The next round starts from these.
    images: Array
    #: Each gene was divided by the root of this.
    noise: Array

    @property
    def count(self) -> int:
        return len(self.strengths)

    @cached_property
    def gene_leverage(self) -> Array:
        return np.clip(np.einsum("jk,jk->j", self.loadings, self.weights), 0, MAX_LEVERAGE)

    @cached_property
    def loading_products(self) -> Array:
        return self.loadings.T @ self.loadings

    @property
    def energies(self) -> Array:
        return self.strengths * self.n_cells

    def noise_shares(self, variances: Array, added_noise: Array | float = 0) -> Array:
        """The share of each gene's variance that the factors leave."""
        residual = np.maximum(variances - self.loadings**2 @ self.strengths, 0)
        # A gene helps to predict itself, which shrinks its residual by its leverage.
        unbiased = residual / (1 - self.gene_leverage) * self.n_cells / (self.n_cells - self.count)
        return np.clip((unbiased + added_noise) / (variances + added_noise), MIN_NOISE_SHARE, 1)


def count_factors(strengths: Array, n_cells: int, n_genes: int) -> int:
    """Count down to the last eigenvalue that is past the edge of unit noise and above a wide spacing."""
    edge = (1 + np.sqrt(n_genes / n_cells)) ** 2
    # The edge alone lets in noise that sits in a few cells, whose values trail off without a spacing.
    spacings = -np.diff(np.sqrt(np.maximum(strengths, 0)))
    return last_true((strengths[:-1] > edge) & (spacings > 1 / np.sqrt(n_cells)))


@dataclass(frozen=True, eq=False)
class FactorModel:
    factors: Factors
    #: ``XᵀX @ weights``, with every cell at its full weight.
    gram_weights: Array
    #: The cells that had a weight below 1 in the fit, in ascending order.
    noisy_cells: Array
    noisy_weights: Array

    @cached_property
    def _score_products(self) -> Array:
        return self.factors.weights.T @ self.gram_weights

    def gene_noise(self, energies: Array) -> Array:
        """Each gene's sum of squared residuals, corrected for leverage."""
        factors = self.factors
        fitted, shared = (
            np.einsum("jk,jk->j", factors.loadings, each)
            for each in (factors.loadings @ self._score_products, self.gram_weights)
        )
        residual = np.maximum(energies + fitted - 2 * shared, 0)
        return residual / (1 - factors.gene_leverage) * factors.n_cells / (factors.n_cells - factors.count)

    def bounds(self, sigma: Array, loadings: Array) -> dict[str, Array]:
        """The share of each principal component that lies in the factors' subspace, on each side.

        The factors hold noise too, so this is an upper bound. It catches what the formula for a lone
        outlier misses: a group of noisy genes or cells whose values form a second bulk above the first.
        """
        factors = self.factors
        genes = ((whitening(factors.loading_products).T @ (factors.loadings.T @ loadings)) ** 2).sum(axis=0)
        along = sigma * (factors.weights.T @ loadings)
        cells = (along * np.linalg.solve(self._score_products, along)).sum(axis=0)
        return {"genes": genes, "cells": cells}


# --- The search, which alternates between the factors and the noise ---


#: Each round removes most of what single genes and cells still hold of the factors.
_ROUNDS = 4
#: Rounds on the variances alone, after which no cell dominates them.
_BALANCING_ROUNDS = 2
#: A cell that supplies over half of its own prediction cannot be told from noise.
_OWN_FACTOR_LEVERAGE = 0.5


def factor_model(decomposition: Decomposition, n_outliers: int) -> FactorModel:
    spectrum = decomposition.spectrum
    products = decomposition.products
    count = min(n_outliers + SPARE_DIRECTIONS, spectrum.n_computed, len(spectrum.values) - 1)
    images = decomposition.loadings[:, :count]
    cells = WeightedCells(products)
    dtype = products.product_type
    for _ in range(_BALANCING_ROUNDS):
        cells.cap_noise(*cells.totals(cells.guarded_variances))

    # The share of each gene's and cell's energy that is noise. At first, all of it.
    gene_shares = np.ones(len(images))
    cell_shares = np.ones(len(cells.weights))
    other_share = 1.0
    for _ in range(_ROUNDS):
        gene_noise = cells.guarded_variances * gene_shares
        totals, other_total = cells.totals(gene_noise)
        cells.cap_noise(totals * cell_shares, other_total * other_share)
        factors = factor_round(cells.covariance_times, images, gene_noise, cells.n_cells, dtype)
        # Most outliers of unscaled data are noisy genes, whose directions need no further rounds.
        images = factors.images[:, : max(2 * factors.count + SPARE_DIRECTIONS, FIRST_BATCH)]

        guard = cells.guarded_variances - cells.variances
        gene_shares = factors.noise_shares(cells.variances, guard)
        squares = cells.scores(factors.weights.astype(dtype)) ** 2
        explained = squares.sum(axis=1)
        energies = factors.energies
        leverage = np.minimum(cells.weights * (squares @ (1 / energies)), MAX_LEVERAGE)
        cell_shares = (1 - explained / np.maximum(totals, np.finfo(float).tiny)) / (1 - leverage)
        cell_shares = np.where(leverage > _OWN_FACTOR_LEVERAGE, 1, np.clip(cell_shares, 1 - MAX_LEVERAGE, 1))
        other_share = (
            max(1 - (energies.sum() - cells.weights @ explained) / other_total, 0) if other_total else 1
        )

    is_noisy = cells.weights < 1
    return FactorModel(
        factors=factors,
        gram_weights=factors.loadings * energies + cells.removed_times(factors.weights.astype(dtype)),
        noisy_cells=cells.block.positions[is_noisy],
        noisy_weights=cells.weights[is_noisy],
    )


# --- One round of the search ---


def factor_round(
    covariance_times: Callable[[Array], Array], start: Array, noise: Array, n_cells: int, dtype: np.dtype
) -> Factors:
    """One step from the span of ``start`` towards the top directions of the genes divided by their noise.

    ``dtype`` is the precision of the products.
    """
    weight = 1 / np.sqrt(noise)[:, None]
    weighted = start * weight
    basis = (weighted @ whitening(weighted.T @ weighted) * weight).astype(dtype)
    images = covariance_times(basis).astype(dtype, copy=False)
    strengths, rotation = ritz_pairs(basis.T @ images, np.eye(basis.shape[1]))
    rotation = rotation.astype(dtype)
    k = count_factors(strengths, n_cells, len(noise))
    images = images @ rotation
    weights = (basis @ rotation[:, :k]).astype(float)
    return Factors(weights, images[:, :k] / strengths[:k], strengths[:k], n_cells, images, noise)


# --- Weights that keep a noisy cell from becoming a factor by itself ---


#: Each step takes the level most of the way to its fixed point.
_LEVEL_STEPS = 50


class WeightedCells:
    """The matrix with a weight of at most 1 on each of its noisiest cells, and centred again under those.

    Only these cells are read: every sum is the whole matrix's, less what their weights take away.
    """

    def __init__(self, products: Products) -> None:
        matrix = products.matrix
        self._products = products
        self._centring = products.centring
        self.block = products.noisiest.block
        self.n_cells, n_genes = matrix.shape
        self._n_rows = len(matrix.rows)
        self._basis = matrix.design[self.block.positions] @ matrix.to_basis
        # A cell with more than this times the noise of the others leaves the bulk (the BBP threshold).
        self._cap = 1 + np.sqrt(self.n_cells / n_genes)
        self.weights = np.ones(self.block.shape[0])
        self._set_weights(self.weights)

    def totals(self, gene_noise: Array) -> tuple[Array, float]:
        """In units of each gene's noise, the energy of each selected cell and that of all others."""
        totals = self._centring.row_squares(self.block, 1 / gene_noise)
        has_others = len(totals) < self._n_rows
        return totals, max((self._products.energies / gene_noise).sum() - totals.sum(), 0) * has_others

    def cap_noise(self, noise: Array, other_noise: float) -> None:
        """Bring each cell's noise down to the cap, which is a multiple of the mean after doing so."""
        limit = np.inf
        for _ in range(_LEVEL_STEPS):
            last = limit
            limit = self._cap * (np.minimum(noise, last).sum() + other_noise) / self._n_rows
            if limit == last:
                break
        self._set_weights(np.divide(limit, noise, out=np.ones_like(noise), where=noise > limit))

    def _set_weights(self, weights: Array) -> None:
        self.weights = weights
        self._noisy = np.flatnonzero(weights < 1)
        energies = raw = self._products.energies
        if len(self._noisy):
            self._noisy_block = self.block.pick(self._noisy)
            self._removed = 1 - weights[self._noisy]
            # The weighted regression on the basis Q moves by (QᵀWQ)⁻¹ QᵀWX, where QᵀX is 0.
            basis = self._basis[self._noisy]
            weighted = basis * self._removed[:, None]
            values, vectors = np.linalg.eigh(np.eye(basis.shape[1]) - basis.T @ weighted)
            self._shifts = self._centring.transposed_times(self._noisy_block, weighted @ vectors)
            self._shifts /= np.sqrt(np.maximum(values, weights.min()))
            energies = raw - self._centring.column_squares(self._noisy_block, self._removed[:, None])[:, 0]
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
        scores = self._centring.times(self._noisy_block, vectors)
        scores *= self._removed[:, None]
        shifts = self._shifts.astype(vectors.dtype)
        moved = np.dot(shifts, shifts.T @ vectors)
        return self._centring.transposed_times(self._noisy_block, scores) + moved

    def scores(self, directions: Array) -> Array:
        """The scores of the selected cells, before their weights are applied."""
        return self._centring.times(self.block, directions).astype(float)
