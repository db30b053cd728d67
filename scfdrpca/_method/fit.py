"""From a matrix to a model, in the order of docs/method.md."""

from collections.abc import Callable, Generator
from contextlib import closing
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from .._linalg.blocks import Block
from .._linalg.centring import FitMatrix, as_fit_matrix, projector
from .._linalg.eigen import with_fixed_signs
from .._linalg.products import Products
from .._linalg.solvers import choose_solver, decompose, products_for, require_exact_fits
from .._linalg.sources import Source, lifted
from .._linalg.spectrum import Decomposition
from .._linalg.survey import MIN_SIZE, Survey
from .._types import Array
from .doubts import input_notices
from .gene_weights import measure_batches, noise_deviations
from .missed_steps import doubt_values
from .model import Covariates, Model, Options
from .overlaps import NoisePass, estimate_overlaps, map_blocks, with_outliers
from .selection import Selection, count_within, false_share, select

#: The loadings that a model holds for a later selection: scanpy's default count, and enough for this alpha.
_HELD_COMPS = 50
_HELD_ALPHA = 0.5


def fit(
    whole: Survey,
    options: Options,
    *,
    n_loadings: int = _HELD_COMPS,
    min_size: int = MIN_SIZE,
    noise_pass: NoisePass = map_blocks,
) -> Model:
    survey = whole.distinct
    matrix = as_fit_matrix(survey, centre=options.zero_center, min_size=min_size)
    options = options.for_shape(matrix.shape)
    solver = choose_solver(matrix, options.svd_solver, max(options.min_comps, options.rank or 0))
    products = products_for(matrix, solver)
    batch_offsets = _weight_genes(products, survey, options)
    decomposition = with_outliers(decompose(products, solver, options.rule, options.rng), options.rule)
    found = estimate_overlaps(decomposition, options.rule, options.noise, noise_pass)
    if survey.weights is None:
        found = found.with_doubts(doubt_values(survey, may_be_smoothed="smoothed" in found.doubts))
    else:
        # Only our own normalisation gives weights, so no step of the preparation can be missing.
        found = found.with_noisier_scores(survey.weights.noise_inflation)
    selection = select(found, options.alpha, options.side, options.min_comps)
    model = _model(survey, decomposition, selection, options, _count_to_hold(selection, n_loadings))
    return replace(model, notices=input_notices(whole, matrix), batch_offsets=batch_offsets)


def _weight_genes(products: Products, survey: Survey, options: Options) -> Array | None:
    """By their noise, and by how far they tell batches apart. Gives each batch's unexplained shift."""
    if options.scale is None and survey.batches is None:
        return None
    matrix = products.matrix
    with products.iterating():
        deviations, factors = noise_deviations(products)
        if options.scale == "noise":
            products.standardise(deviations)
        if survey.batches is None:
            return None
        effects = measure_batches(matrix, survey.fit_design, deviations, factors)
        products.rescale(1 / effects.divisors)
    return effects.offsets


def fit_and_score(survey: Survey, options: Options, dtype: np.dtype) -> tuple[Model, Array]:
    scorer = Scorer(survey, options, dtype)
    model = fit(survey, options, noise_pass=map_blocks if survey.source.in_memory else scorer.map_blocks)
    return model, scorer.scores(model)


def _model(
    survey: Survey, decomposition: Decomposition, selection: Selection, options: Options, count: int
) -> Model:
    matrix = decomposition.products.matrix
    # The truncated solver computes more values if the selection reaches into its estimated bulk.
    decomposition = decomposition.with_loadings(count, selection.n_comps)
    spectrum = decomposition.spectrum.times(matrix.unit)
    loadings = with_fixed_signs(matrix.expand(decomposition.loadings[:, :count]))
    variance, total = _variances(matrix, spectrum.values[: spectrum.n_computed], loadings)
    is_weighted = options.scale is not None or survey.batches is not None
    return Model(
        options=options,
        selection=replace(selection, estimate=replace(selection.estimate, spectrum=spectrum)),
        solver=decomposition.solver,
        variance=variance,
        variance_ratio=variance / total,
        loadings=loadings,
        mean=survey.baseline[0] * options.zero_center,
        divisors=matrix.divisors if is_weighted else np.ones(len(loadings)),
        is_weighted=is_weighted,
        covariates=Covariates.of(survey),
        is_signed=survey.is_signed,
        n_fitted_cells=matrix.n_rows,
    )


def _count_to_hold(selection: Selection, wanted: int) -> int:
    outliers = selection.estimate.outliers
    spectrum = selection.estimate.spectrum
    within = (count_within(outliers.fdr(side, len(selection.fdr)), _HELD_ALPHA) for side in outliers.overlaps)
    return max(min(max(wanted, *within), spectrum.n_computed), selection.n_comps)


def _variances(matrix: FitMatrix, values: Array, loadings: Array) -> tuple[Array, float]:
    """The variance of the scores for each singular value, and of the whole matrix, as scanpy has them."""
    summary = matrix.survey.summary
    n_rows = matrix.n_rows
    squares = values**2
    divisors = matrix.divisors
    if matrix.centre or matrix.survey.design is not None:
        return squares / (n_rows - 1), float(matrix.energies.sum()) * matrix.unit**2 / (n_rows - 1)
    # Past the given loadings the scores' means are unknown, and small.
    squares[: loadings.shape[1]] -= n_rows * (summary.mean / divisors @ loadings) ** 2
    return np.maximum(squares, 0) / n_rows, float((summary.spread / divisors**2).sum()) / n_rows


def require_room(source: Source, n_columns: int, options: Options) -> None:
    """Refuse a solver that cannot fit, before the matrix is read."""
    if options.svd_solver == "covariance_eigh":
        require_exact_fits(source, n_columns)


# --- Scores that the noise pass takes along, so that a file is read once less ---


class Scorer:
    """It computes the scores of all components that could still be kept, before their number is known."""

    def __init__(self, survey: Survey, options: Options, dtype: np.dtype) -> None:
        self._survey = survey
        self._options = options
        self._dtype = dtype
        self._directions: Array | None = None
        self._pieces: list[Array] = []

    def map_blocks(
        self, decomposition: Decomposition, bounds: Array, task: Callable[[Block], Any]
    ) -> Generator[Any, None, None]:
        """The task's result for each block. ``bounds`` are the most that the top overlaps can be."""
        survey = self._survey
        options = self._options
        matrix = decomposition.products.matrix
        count = max(count_within(false_share(bounds), options.alpha), options.min_comps)
        loadings = with_fixed_signs(matrix.expand(decomposition.loadings[:, :count]))
        self._directions = loadings / matrix.divisors[:, None]
        mean, effects = survey.distinct.baseline
        variances = (decomposition.spectrum.values[:count] * matrix.unit) ** 2 / (matrix.n_rows - 1)
        score = projector(
            survey.source,
            survey.columns,
            mean * options.zero_center,
            self._directions,
            self._dtype,
            survey.design,
            effects,
            variances,
        )
        # The noise is measured on the fitted rows with their weights, and all rows are scored as they are.
        measure = lifted(task, matrix.centring.columns, matrix.source, survey.source)
        with closing(
            survey.source.map(partial(_both, measure, matrix.kept, score), survey.columns, "noise")
        ) as both:
            for found, scores in both:
                self._pieces.append(scores)
                yield from found

    def scores(self, model: Model) -> Array:
        count = model.selection.n_comps
        # There may have been no noise pass, or the solver may since have added or refined loadings.
        if self._directions is None or not np.array_equal(self._directions[:, :count], model.components):
            self._pieces.clear()
            return model.scores(self._survey, self._dtype)
        model.require_range(self._dtype)
        scores = np.empty((self._survey.source.shape[0], count), self._dtype)
        stop = len(scores)
        # Each piece is let go once it is copied, so that the scores are not held twice.
        while self._pieces:
            piece = self._pieces.pop()
            scores[stop - len(piece) : stop] = piece[:, :count]
            stop -= len(piece)
        return scores


def _both(
    task: Callable[[Block], Any], kept: Array, score: Callable[[Block], Array], block: Block
) -> tuple[Any, Array]:
    with np.errstate(over="ignore"):  # The model explains that, once there is one.
        scores = score(block)
    is_whole = len(kept) == block.shape[1]
    return task(block if is_whole else block.take(kept)), scores
