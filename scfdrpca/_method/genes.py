"""What a model says of single genes: their part in each component, and their signal."""

from functools import partial

import numpy as np
from scipy import special, stats

from .._linalg.blocks import Block, add_into
from .._linalg.centring import Centring, as_fit_matrix
from .._linalg.design import Design
from .._linalg.spectrum import last_true
from .._linalg.survey import Survey
from .._types import Array
from .model import Model


def gene_tests(model: Model, survey: Survey) -> tuple[Array, Array]:
    """z and q, fitted genes by kept components. A constant gene has 0 and 1."""
    matrix = as_fit_matrix(survey.distinct, centre=model.options.zero_center)
    k = model.selection.n_comps
    if not k:
        return np.zeros((len(model.loadings), 0)), np.ones((len(model.loadings), 0))
    if model.is_weighted:
        matrix, _ = matrix.standardised(model.divisors[matrix.kept] * matrix.centring.multipliers)
    sigma = model.selection.estimate.spectrum.values[:k] / matrix.unit
    loadings = model.loadings[matrix.kept, :k] * np.sqrt(matrix.column_copies.sizes)[:, None]
    task = partial(_squares_along, matrix.centring, loadings / sigma)
    along = matrix.source.reduce(task, add_into, matrix.centring.columns, "genes")
    z = z_scores(loadings * sigma, loadings / sigma, matrix.energies, along, matrix.shape[0])
    return matrix.per_gene(z, 0), matrix.per_gene(q_values(z), 1)


def _squares_along(centring: Centring, directions: Array, block: Block) -> Array:
    """``Σ x² u²`` over the cells, for each gene x and each component's unit scores u."""
    weights = centring.times(block, directions) ** 2
    return centring.column_squares(block, weights)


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


def other_genes(model: Model, scores: Array, whole: Survey, rows: Array) -> Array:
    """``rows`` are the fit's. These genes' noise had no part in it, so only their coefficients are shrunk."""
    survey = whole.of_rows(rows)
    count = scores.shape[1]
    mean, effects = survey.baseline
    mean = mean * model.options.zero_center
    fitted = survey.as_fitted(scores[rows] if whole.weights is None else scores)
    values = survey.fitted.source.load(survey.columns)
    products = values.T @ fitted
    if survey.is_plain:
        products -= np.outer(mean, fitted.sum(axis=0, dtype=float))
    coefficients = products / model.selection.estimate.spectrum.values[:count] ** 2
    estimate = scores @ (coefficients * _overlaps(model, "genes", count)).T + mean
    return estimate if whole.design is None else estimate + whole.design.matrix @ effects


def shrinkage(genes: Array, cells: Array) -> Array:
    """The factor on a singular value that gives the least squared error, from the two overlaps.

    The best value is the true one times both cosines. Under equal noise, that is the observed one times this.
    """
    either = 1 - (1 - genes) * (1 - cells)
    return np.divide(genes * cells, either, out=np.zeros_like(either), where=either > 0)
