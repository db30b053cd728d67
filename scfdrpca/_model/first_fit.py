"""A quick fit of all genes. It only ranks them, so it states no FDR and needs no exact spectrum."""

from functools import partial

import numpy as np

from .._matrix.prepared import Prepared, prepare
from .._matrix.products import Loaded, load
from .._matrix.survey import Survey
from .._noise.weights import noise_deviations
from .._stats import local
from .._stats.factors import Factors
from .._stats.genes import z_scores
from .._stats.selection import count_within, false_share
from .._types import Array
from .options import RECIPE_FIT

#: Factors that stand clear enough of the noise to be trusted are found within so many rounds.
_ROUNDS = 4
#: If no factor is that clear, the leading ones count as long as this share of them is signal.
_MIN_OVERLAP = 0.5


def first_fit(survey: Survey) -> tuple[Array, Array]:
    """Each gene's share of signal, and its z-score on each trusted factor. A constant gene has zeros."""
    matrix = prepare(survey.distinct, centre=True)
    products = load(matrix)
    count_to_trust = partial(_count_to_trust, matrix)
    with products.iterating():
        _, factors = noise_deviations(products, _ROUNDS, count_to_trust)
        k = count_to_trust(factors)
        sigma = np.sqrt(factors.energies[:k])
        parts = factors.loadings[:, :k] * sigma
        z = _z_scores(products, parts, factors.weights[:, :k] / sigma)
    shares = np.minimum((parts**2).sum(axis=1) / matrix.energies, 1)
    return matrix.per_gene(shares, 0), matrix.per_gene(z, 0)


def _count_to_trust(matrix: Prepared, factors: Factors) -> int:
    """Genes that are chosen for a blurred factor lift its noise with it, which flatters the next FDR."""
    variances = matrix.energies / factors.n_cells
    left = variances * factors.noise_shares(variances)
    noise = {
        "genes": factors.n_cells * (left @ factors.weights**2),
        "cells": np.full(factors.rank, (left / factors.noise).sum()),
    }
    overlaps = local.bounds(np.sqrt(factors.energies), noise)["genes"]
    if count := count_within(false_share(overlaps), RECIPE_FIT.alpha):
        return count
    # A few markers among very many genes leave all loadings blurred, though the cells part clearly.
    return int(np.cumprod(overlaps >= _MIN_OVERLAP).sum())


def _z_scores(products: Loaded, parts: Array, directions: Array) -> Array:
    """``parts`` are the genes' products with the unit scores, which the cells have along ``directions``.

    Each factor is taken out of the gene's noise. Else z would stay below √m in a type of m cells.
    """
    matrix = products.matrix
    if not parts.size:
        return parts
    u = products.times(directions.astype(matrix.product_type))
    squares = u**2
    along = products.column_squares(squares)
    along = along - 2 * parts * products.transposed_times(squares * u)
    along += parts**2 * (squares**2).sum(axis=0)
    return z_scores(parts, directions, matrix.energies, along, matrix.shape[0])
