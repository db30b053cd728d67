"""The factor model: signal that genes share, and the noise that each is left with."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from .._types import Array
from .rank import last_true
from .spans import whitening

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
    def rank(self) -> int:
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
        unbiased = residual / (1 - self.gene_leverage) * self.n_cells / (self.n_cells - self.rank)
        return np.clip((unbiased + added_noise) / (variances + added_noise), MIN_NOISE_SHARE, 1)


def count_factors(strengths: Array, n_cells: int, n_genes: int) -> int:
    """Count down to the last eigenvalue that is past the edge of unit noise and above a wide gap."""
    edge = (1 + np.sqrt(n_genes / n_cells)) ** 2
    # The edge alone lets in noise that sits in a few cells, whose values trail off without a gap.
    gaps = -np.diff(np.sqrt(np.maximum(strengths, 0)))
    return last_true((strengths[:-1] > edge) & (gaps > 1 / np.sqrt(n_cells)))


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
        return residual / (1 - factors.gene_leverage) * factors.n_cells / (factors.n_cells - factors.rank)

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
