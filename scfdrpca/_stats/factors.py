"""Each gene's noise variance, from a factor model.

The leading principal components cannot serve as the signal here: a noisy gene makes a component of
its own, and would then seem to have no noise. Weighting genes by their noise removes such components.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from .._types import Array
from .rank import last_true

#: Directions searched beyond the outliers, since weighting can lift signal out of the bulk.
SPARE_DIRECTIONS = 10
_ITERATIONS = 4
_MAX_LEVERAGE = 0.99
_MIN_NOISE_SHARE = 1e-6


@dataclass(frozen=True, eq=False)
class FactorModel:
    """The signal in centred cells ``x`` is predicted as ``(x @ weights) @ loadings.T``."""

    weights: Array
    loadings: Array
    #: Per factor, the sum of its squared scores.
    energies: Array
    gene_leverage: Array
    noise_variances: Array

    @property
    def rank(self) -> int:
        return len(self.energies)

    def overlaps(self, sigma: Array, loadings: Array) -> dict[str, Array]:
        """The share of each principal component that lies in the factors' subspace, on each side.

        The factors hold noise too, so this is an upper bound. It catches what the formulas for a lone
        outlier miss: a group of noisy genes whose values form a second bulk above the first.
        """
        genes = ((np.linalg.qr(self.loadings)[0].T @ loadings) ** 2).sum(axis=0)
        cells = sigma**2 * ((loadings.T @ self.weights) ** 2 @ (1 / self.energies))
        return {"genes": genes, "cells": cells}


def fit_factors(
    gram_times: Callable[[Array], Array], gene_energies: Array, start: Array, n_cells: int
) -> FactorModel:
    """Alternate between the factors of the noise-weighted genes and the noise that they leave.

    ``gram_times(b)`` is ``XᵀX @ b``, ``gene_energies`` the diagonal of ``XᵀX``, and the columns of
    ``start`` span the first guess of the signal.
    """
    variances = gene_energies / n_cells
    noise, images = variances, start
    for _ in range(_ITERATIONS):
        weight = 1 / np.sqrt(noise)[:, None]
        basis = np.linalg.qr(images * weight)[0]
        images = gram_times(basis * weight) / n_cells
        strengths, rotation = np.linalg.eigh(basis.T @ (images * weight))
        strengths, rotation = strengths[::-1], rotation[:, ::-1]
        k = _count_factors(strengths, n_cells, len(variances))

        strengths, rotation = strengths[:k], rotation[:, :k]
        weights, loadings = (basis @ rotation) * weight, images @ rotation / strengths
        residual = np.maximum(variances - loadings**2 @ strengths, 0)
        # A gene helps to predict itself, which shrinks its residual by its leverage.
        leverage = np.clip((loadings * weights).sum(axis=1), 0, _MAX_LEVERAGE)
        unbiased = residual / (1 - leverage) * n_cells / (n_cells - k)
        noise = np.clip(unbiased, _MIN_NOISE_SHARE * variances, variances)
    return FactorModel(weights, loadings, strengths * n_cells, leverage, noise)


def _count_factors(strengths: Array, n_cells: int, n_genes: int) -> int:
    """Count down to the last eigenvalue that is past the edge of unit noise and above a wide gap."""
    edge = (1 + np.sqrt(n_genes / n_cells)) ** 2
    # The edge alone lets in noise that sits in a few cells, whose values trail off without a gap.
    gaps = -np.diff(np.sqrt(np.maximum(strengths, 0)))
    return last_true((strengths[:-1] > edge) & (gaps > 1 / np.sqrt(n_cells)))
