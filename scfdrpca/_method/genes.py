"""What a model says of single genes: their part in each component, and their signal."""

from dataclasses import replace
from functools import partial
from operator import add

import numpy as np
from scipy import special, stats

from .._linalg.spectrum import last_true
from .._matrix import Design, Matrix
from .._matrix.blocks import Block
from .._matrix.centring import Centring
from .._types import Array
from .model import Model


def gene_tests(model: Model, whole: Matrix) -> tuple[Array, Array]:
    """z and q, fitted genes by kept components. A constant gene has 0 and 1."""
    k = model.selection.n_comps
    if not k:
        return np.zeros((len(model.loadings), 0)), np.ones((len(model.loadings), 0))
    matrix = whole.distinct
    effects, _, energies = (each[..., matrix.kept] for each in matrix.regression)
    roots = np.sqrt(matrix.n_copies)
    multipliers = roots / model.divisors[matrix.kept]
    centring = Centring(matrix.design, effects, multipliers, np.dtype(float))
    sigma = model.selection.estimate.spectrum.values[:k]
    loadings = model.loadings[matrix.kept, :k] * roots[:, None]
    along = matrix.run(
        partial(_squares_along, matrix, centring, loadings / sigma), "genes", add, rows=matrix.rows
    )
    z = z_scores(loadings * sigma, loadings / sigma, energies * multipliers**2, along, matrix.shape[0])
    return matrix.per_gene(z, 0), matrix.per_gene(q_values(z), 1)


def _squares_along(matrix: Matrix, centring: Centring, directions: Array, stored: Block) -> Array:
    """``Σ x² u²`` over the cells, for each gene x and each component's unit scores u."""
    block = matrix.fitted(matrix.values(stored))
    return centring.column_squares(block, centring.times(block, directions) ** 2)


def z_scores(parts: Array, directions: Array, energies: Array, along: Array, n_cells: int) -> Array:
    """Genes by components.

    The unit scores u are ``x @ directions``, and ``parts`` are each gene's ``x_jᵀu``. ``along`` holds
    ``Σ_a x_aj² u_a²``, the variance of that product for a gene of noise.
    """
    # A gene's own values help to form u, which would make every gene look involved.
    products = parts - energies[:, None] * directions
    # For a rare gene, ``along`` is small just when its few cells miss the component.
    return products / np.sqrt(np.maximum(along, energies[:, None] / n_cells))


def q_values(z: Array) -> Array:
    """Two-sided, by Benjamini and Hochberg within each component."""
    return stats.false_discovery_control(special.erfc(np.abs(z) / np.sqrt(2)), axis=0) if z.size else z.copy()


# --- Denoising ---


def _overlaps(model: Model, side: str, count: int) -> Array:
    selection = model.selection
    return selection.estimate.outliers.padded_overlaps(side, len(selection.fdr))[:count]


def signal_count(model: Model) -> int:
    """How many of the top components have a part in the estimate."""
    return last_true(_overlaps(model, "genes", model.loadings.shape[1]) > 0)


def fitted_genes(model: Model, scores: Array, rows: Array, design: Design | None) -> Array:
    """``rows`` are the genes' places among the fitted ones, and ``scores`` those of the top components."""
    count = scores.shape[1]
    factors = shrinkage(_overlaps(model, "genes", count), _overlaps(model, "cells", count))
    values = scores @ (model.loadings[rows, :count] * factors * model.divisors[rows, None]).T.astype(
        scores.dtype
    )
    values += model.mean[rows]
    if design is not None and model.effects is not None:
        values += design.matrix @ model.effects[:, rows]
    return values


def other_genes(model: Model, scores: Array, whole: Matrix, columns: Array) -> Array:
    """The noise of these columns had no part in the fit, so only their coefficients are shrunk."""
    matrix = replace(whole.distinct, columns=columns)
    count = scores.shape[1]
    mean, effects = matrix.baseline
    task = partial(_products_with, matrix, matrix.as_fitted(scores))
    products = matrix.run(task, "genes", add, rows=matrix.rows)
    coefficients = products / model.selection.estimate.spectrum.values[:count] ** 2
    estimate = scores @ (coefficients * _overlaps(model, "genes", count)).T + mean
    return estimate if matrix.covariates is None else estimate + matrix.covariates.matrix @ effects


def _products_with(matrix: Matrix, scores: Array, stored: Block) -> Array:
    block = matrix.weighted(matrix.values(stored))
    return block.values.T @ scores[block.positions]


def shrinkage(genes: Array, cells: Array) -> Array:
    """The factor on a singular value that gives the least squared error, from the two overlaps.

    The best value is the true one times both cosines. Under equal noise, that is the observed one times this.
    """
    either = 1 - (1 - genes) * (1 - cells)
    return np.divide(genes * cells, either, out=np.zeros_like(either), where=either > 0)
