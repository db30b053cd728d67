"""From a matrix to a model, in the order of docs/method.md."""

from dataclasses import replace

import numpy as np

from .._matrix.arrays import Source
from .._matrix.prepared import Prepared, prepare
from .._matrix.products import Products
from .._matrix.survey import MIN_SIZE, Survey
from .._noise.batches import measure_batches
from .._noise.estimate import NoisePass, estimate, map_blocks, with_outliers
from .._noise.weights import noise_deviations
from .._solvers.choice import choose_solver, decompose, products_for, require_exact_fits
from .._solvers.decomposition import Decomposition
from .._solvers.eigen import with_fixed_signs
from .._stats.selection import Selection, count_within, select
from .._types import Array
from .._verdict.notices import notices
from .._verdict.preparation import doubt_values
from .model import Covariates, Model
from .options import Options
from .scoring import Scorer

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
    matrix = prepare(survey, centre=options.zero_center, min_size=min_size)
    options = options.for_shape(matrix.shape)
    solver = choose_solver(matrix, options.svd_solver, max(options.min_comps, options.rank or 0))
    products = products_for(matrix, solver)
    batch_offsets = _weight_genes(products, survey, options)
    decomposition = with_outliers(decompose(products, solver, options.rule, options.rng), options.rule)
    found = estimate(decomposition, options.rule, options.noise, noise_pass)
    if survey.weights is None:
        found = found.with_doubts(doubt_values(survey, is_smoothed="smoothed" in found.doubts))
    else:
        # Only our own normalisation gives weights, so no step of the preparation can be missing.
        found = found.with_noisier_scores(survey.weights.noise_inflation)
    selection = select(found, options.alpha, options.side, options.min_comps)
    model = _model(survey, decomposition, selection, options, _count_to_hold(selection, n_loadings))
    return replace(model, notices=notices(whole, matrix), batch_offsets=batch_offsets)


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
    return Model(
        options=options,
        selection=replace(selection, estimate=replace(selection.estimate, spectrum=spectrum)),
        solver=decomposition.solver,
        variance=variance,
        variance_ratio=variance / total,
        loadings=loadings,
        mean=survey.baseline[0] * options.zero_center,
        scale=matrix.divisors if options.scale or survey.batches is not None else None,
        covariates=Covariates.of(survey),
        is_signed=survey.is_signed,
        n_fitted_cells=matrix.n_rows,
    )


def _count_to_hold(selection: Selection, wanted: int) -> int:
    outliers, spectrum = selection.estimate.outliers, selection.estimate.spectrum
    within = (count_within(outliers.fdr(side, len(selection.fdr)), _HELD_ALPHA) for side in outliers.overlaps)
    return max(min(max(wanted, *within), spectrum.n_computed), selection.n_comps)


def _variances(matrix: Prepared, values: Array, loadings: Array) -> tuple[Array, float]:
    """The variance of the scores for each singular value, and of the whole matrix, as scanpy has them."""
    summary, n_rows = matrix.survey.summary, matrix.n_rows
    squares, divisors = values**2, matrix.divisors
    if matrix.centre or matrix.survey.design is not None:
        return squares / (n_rows - 1), float(matrix.energies.sum()) * matrix.unit**2 / (n_rows - 1)
    # Past the given loadings the scores' means are unknown, and small.
    squares[: loadings.shape[1]] -= n_rows * (summary.mean / divisors @ loadings) ** 2
    return np.maximum(squares, 0) / n_rows, float((summary.spread / divisors**2).sum()) / n_rows


def require_room(source: Source, n_columns: int, options: Options) -> None:
    """Refuse a solver that cannot fit, before the matrix is read."""
    if options.svd_solver == "covariance_eigh":
        require_exact_fits(source, n_columns)
