"""The stated FDR against the true one, on planted draws."""

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from .._matrix.arrays import as_source
from .._matrix.design import Design
from .._matrix.survey import Survey, survey
from .._model.fit import fit
from .._model.gene_choice import Choice, choose_features
from .._model.normalisation import Normalisation
from .._model.options import Options
from .._stats.selection import count_within
from .._types import Array
from ._counts import PlantedCounts
from ._planted import PlantedDraw


def survey_like(x: Any, like: Survey) -> Survey:
    """Of other values for the same cells, with their covariates, weights and batches."""
    return replace(survey(as_source(x), design=like.design), weights=like.weights, batches=like.batches)


def draw_from_counts(
    truth: PlantedCounts,
    normalisation: Normalisation,
    genes: Array | Choice,
    like: Survey,
    centre: bool,
    rng: np.random.Generator,
) -> PlantedDraw:
    """Draw counts, and take them through the recipe. ``genes`` are fixed, or say how to choose them anew."""
    totals = truth.totals.cells
    features = np.arange(truth.pooled.shape[1])
    values = normalisation.matrix(truth.draw(rng), totals, features)
    if isinstance(genes, Choice):
        mask, _ = choose_features(survey_like(values, like), "rna", genes)
        genes = np.flatnonzero(mask)
    # A type's pooled counts are one very deep cell, whose values are the means of the type's cells.
    means = normalisation.matrix(truth.pooled, truth.pooled.sum(axis=1), features).astype(float)
    return PlantedDraw.of(values[:, genes], truth.types, means[:, genes], centre=centre, design=like.design)


def measure(
    draw: PlantedDraw,
    options: Options,
    like: Survey,
    levels: list[float],
) -> list[list[float]]:
    """Per level: the realised and the estimated FDR, the number selected and the best number."""
    surveyed = survey_like(draw.x, like)
    # The true curve passes no level beyond this.
    reach = int(draw.rank / (1 - levels[-1])) + 1
    model = fit(surveyed, replace(options, alpha=levels[-1], min_comps=0), n_loadings=reach)
    scores = model.scores(surveyed, np.dtype(float), model.loadings.shape[1])
    if not like.is_plain:
        scores = _orthonormal(scores, like.design)
    stated, true = (
        model.selection.fdr,
        draw.scaled(model.divisors).true_fdr(model.loadings, scores, model.options.side),
    )
    counts = [(count_within(stated, level), count_within(true, level)) for level in levels]
    return [[true[k - 1] if k else 0, stated[k - 1] if k else 0, k, best] for k, best in counts]


def _orthonormal(scores: Array, design: Design | None) -> Array:
    """With weights or batches, the scores as they are given are neither centred nor orthogonal."""
    scores = scores - scores.mean(axis=0)
    if design is not None:
        basis = design.matrix @ design.whitening
        scores -= basis @ (basis.T @ scores)
    return np.linalg.qr(scores)[0]


def tabulate(outcomes: Array, levels: list[float], side: str) -> pd.DataFrame:
    n_draws = len(outcomes)
    realised, estimated, n_comps, best = outcomes.mean(axis=0).T
    error = outcomes[..., 0].std(axis=0) / np.sqrt(max(n_draws - 1, 1))
    return pd.DataFrame(
        {
            "alpha": levels,
            "side": side,
            "realised_fdr": realised,
            "standard_error": error,
            "estimated_fdr": estimated,
            "n_comps": n_comps,
            "best_n_comps": best,
        }
    )
