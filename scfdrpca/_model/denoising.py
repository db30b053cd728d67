"""A model's estimate of the signal in some genes."""

import numpy as np

from .._matrix.design import Design
from .._matrix.survey import Survey
from .._stats.rank import last_true
from .._stats.shrinkage import shrinkage
from .._types import Array
from .model import Model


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
    values += model.require_mean()[rows]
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
