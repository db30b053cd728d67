"""Each gene's noise variance, from a factor model.

The leading principal components cannot serve as the signal here: a noisy gene makes a component of
its own, and would then seem to have no noise. Weighting genes by their noise removes such components.
"""

from collections.abc import Callable

import numpy as np

from .._solvers.decomposition import Decomposition
from .._stats.factors import FactorModel
from .._stats.rank import SPARE_DIRECTIONS, last_true
from .._types import Array

#: Each round removes most of what single genes still hold of the factors.
_ROUNDS = 4
#: Keeps the correction for a gene that is a factor by itself finite.
_MAX_LEVERAGE = 0.99
#: Below this share of a gene's variance, a residual is the rounding error of single precision.
_MIN_NOISE_SHARE = 1e-6


def factor_model(decomposition: Decomposition, n_outliers: int) -> FactorModel:
    spectrum = decomposition.spectrum
    count = min(n_outliers + SPARE_DIRECTIONS, spectrum.n_computed, len(spectrum.values) - 1)
    start, n_cells = decomposition.with_loadings(count).loadings[:, :count], spectrum.degrees_of_freedom[0]
    return fit_factors(decomposition.gram_times, decomposition.matrix.energies, start, n_cells)


def fit_factors(
    gram_times: Callable[[Array], Array], gene_energies: Array, start: Array, n_cells: int
) -> FactorModel:
    """Alternate between the factors of the noise-weighted genes and the noise that they leave.

    ``gram_times(b)`` is ``XᵀX @ b``, ``gene_energies`` the diagonal of ``XᵀX``, and the columns of
    ``start`` span the first guess of the signal.
    """
    variances = gene_energies / n_cells
    noise, images = variances, start
    for _ in range(_ROUNDS):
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
