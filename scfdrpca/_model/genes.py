"""Test every gene against every kept component, in one pass."""

from functools import partial

import numpy as np

from .._backend import Block
from .._backend.base import add_into
from .._matrix.preparation import Preparation
from .._matrix.prepared import prepare
from .._matrix.survey import Survey
from .._stats.genes import q_values, z_scores
from .._types import Array
from .model import Model


def gene_tests(model: Model, survey: Survey) -> tuple[Array, Array]:
    """z and q, fitted genes by kept components. A constant gene has 0 and 1."""
    matrix = prepare(survey.distinct, centre=model.options.zero_center)
    k = model.selection.n_comps
    if not k:
        return np.zeros((len(model.loadings), 0)), np.ones((len(model.loadings), 0))
    if model.scale is not None:
        matrix, _ = matrix.standardised(model.scale[matrix.kept] * matrix.preparation.scale)
    sigma = model.selection.estimate.spectrum.values[:k] / matrix.unit
    loadings = model.loadings[matrix.kept, :k] * np.sqrt(matrix.column_copies.sizes)[:, None]
    task = partial(_squares_along, matrix.preparation, matrix.row_weights, loadings / sigma)
    along = matrix.source.reduce(task, add_into, matrix.preparation.columns, "genes")
    z = z_scores(loadings * sigma, loadings / sigma, matrix.energies, along, matrix.shape[0])
    return matrix.per_gene(z, 0), matrix.per_gene(q_values(z), 1)


def _squares_along(
    preparation: Preparation, row_weights: Array | None, directions: Array, block: Block
) -> Array:
    """``Σ x² u²`` over the cells, for each gene x and each component's unit scores u."""
    weights = preparation.times(block, directions) ** 2
    if row_weights is not None:
        weights *= row_weights[block.positions, None] ** 4
    return preparation.column_squares(block, weights)
