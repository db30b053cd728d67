"""The factor model: what genes share, found with genes and cells weighted by their noise.

The leading principal components cannot serve as the signal here: a noisy gene or cell makes a component of
its own, and would then seem to have no noise. The weights remove such components.
"""

import numpy as np

from .._solvers.decomposition import FIRST_BATCH, Decomposition
from .._stats.factors import MAX_LEVERAGE, FactorModel
from .._stats.rank import SPARE_DIRECTIONS
from .cells import WeightedCells
from .rounds import factor_round

#: Each round removes most of what single genes and cells still hold of the factors.
_ROUNDS = 4
#: Rounds on the variances alone, after which no cell dominates them.
_BALANCING_ROUNDS = 2
#: A cell that supplies over half of its own prediction cannot be told from noise.
_OWN_FACTOR_LEVERAGE = 0.5


def factor_model(decomposition: Decomposition, n_outliers: int) -> FactorModel:
    spectrum, products = decomposition.spectrum, decomposition.products
    count = min(n_outliers + SPARE_DIRECTIONS, spectrum.n_computed, len(spectrum.values) - 1)
    images, cells = decomposition.loadings[:, :count], WeightedCells(products)
    dtype = products.matrix.product_type
    for _ in range(_BALANCING_ROUNDS):
        cells.cap_noise(*cells.totals(cells.guarded_variances))

    # The share of each gene's and cell's energy that is noise. At first, all of it.
    gene_shares, cell_shares, other_share = np.ones(len(images)), np.ones(len(cells.weights)), 1.0
    for _ in range(_ROUNDS):
        gene_noise = cells.guarded_variances * gene_shares
        totals, other_total = cells.totals(gene_noise)
        cells.cap_noise(totals * cell_shares, other_total * other_share)
        factors = factor_round(cells.covariance_times, images, gene_noise, cells.n_cells, dtype)
        # Most outliers of unscaled data are noisy genes, whose directions need no further rounds.
        images = factors.images[:, : max(2 * factors.rank + SPARE_DIRECTIONS, FIRST_BATCH)]

        guard = cells.guarded_variances - cells.variances
        gene_shares = factors.noise_shares(cells.variances, guard)
        squares = cells.scores(factors.weights.astype(dtype)) ** 2
        explained, energies = squares.sum(axis=1), factors.energies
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
        noisy_cells=products.selected.positions[is_noisy],
        noisy_weights=cells.weights[is_noisy],
    )
