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


def gene_tests(model: Model, survey: Survey, *, on_residuals: bool = False) -> tuple[Array, Array]:
    """z and q, fitted genes by kept components. A constant gene has 0 and 1.

    A gene's signal counts towards its noise, so that z stays below √m in a type of m cells. With
    ``on_residuals``, each component is taken out of the noise first.
    """
    matrix, k = prepare(survey.distinct, centre=model.options.zero_center), model.selection.n_comps
    z, q = np.zeros((len(model.loadings), k)), np.ones((len(model.loadings), k))
    if k:
        if model.scale is not None:
            matrix, _ = matrix.standardised(model.scale[matrix.kept] * matrix.preparation.scale)
        sigma = model.selection.estimate.spectrum.values[:k] / matrix.unit
        loadings = model.loadings[matrix.kept, :k] * np.sqrt(matrix.column_copies.sizes)[:, None]
        parts = loadings * sigma if on_residuals else None
        task = partial(_squares_along, matrix.preparation, matrix.row_weights, loadings / sigma, parts)
        along = matrix.source.reduce(task, add_into, matrix.preparation.columns, "genes")
        tested = z_scores(sigma, loadings, matrix.energies, along, matrix.shape[0])
        z[matrix.varying] = tested[matrix.column_copies.group_of]
        q[matrix.varying] = q_values(tested)[matrix.column_copies.group_of]
    return z, q


def _squares_along(
    preparation: Preparation, row_weights: Array | None, directions: Array, parts: Array | None, block: Block
) -> Array:
    """``Σ (x - part * u)² u²`` over the cells, for each gene x and each component's unit scores u."""
    u = preparation.times(block, directions)
    weights = u**2
    if row_weights is not None:
        weights *= row_weights[block.positions, None] ** 4
    squares = preparation.column_squares(block, weights)
    if parts is None:
        return squares
    cross = preparation.transposed_times(block, weights * u)
    return squares - 2 * parts * cross + parts**2 * (weights * u**2).sum(axis=0)
