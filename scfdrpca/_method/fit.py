"""From a prepared matrix to a model and its scores, in the order of docs/method.md."""

from collections.abc import Mapping
from dataclasses import replace

import numpy as np

from .._linalg.products import Products
from .._linalg.solvers import choose_solver, decompose, products_for, require_exact_fits
from .._linalg.spectrum import Decomposition
from .._matrix import MIN_SIZE, Matrix
from .._matrix.scores import stacked_scores
from .._types import Array
from .counts import shows_counts
from .doubts import input_notices, without_smoothing
from .gene_weights import measure_batches, noise_deviations
from .missed_steps import doubt_values
from .model import Covariates, Model, Options
from .overlaps import estimate_overlaps, with_outliers
from .selection import Selection, count_within, select

#: The loadings that a model holds for a later selection: scanpy's default count, and enough for this alpha.
_HELD_COMPS = 50
_HELD_ALPHA = 0.5


def fit(
    whole: Matrix,
    options: Options,
    dtype: str = "float64",
    *,
    doubts: Mapping[str, str] | None = None,
    n_loadings: int = _HELD_COMPS,
    min_size: int = MIN_SIZE,
) -> tuple[Model, Array]:
    """``doubts`` are those that the counts have raised already."""
    require_room(whole, options)
    matrix = whole.distinct
    matrix.require_fit(min_size)
    options = options.for_shape(matrix.shape)
    solver = choose_solver(matrix, options.svd_solver, max(options.min_comps, options.rank or 0))
    products = products_for(matrix, solver)
    batch_offsets = _weight_genes(products, options)
    decomposition = with_outliers(decompose(products, solver, options.rule, options.rng), options.rule)

    found, pieces = estimate_overlaps(decomposition, options, np.dtype(dtype))
    if matrix.weights is not None:
        found = found.with_noisier_scores(matrix.weights.noise_inflation)
    if "smoothed" in found.doubts and shows_counts(matrix):
        found = replace(found, doubts=without_smoothing(found.doubts))
    found = found.with_doubts(doubt_values(matrix, may_be_smoothed="smoothed" in found.doubts))
    selection = select(found.with_doubts(doubts or {}), options.alpha, options.side, options.min_comps)

    decomposition = decomposition.with_loadings(_count_to_hold(selection, n_loadings), selection.n_comps)
    model = _model(decomposition, selection, options, n_loadings, input_notices(whole), batch_offsets)
    model.require_range(np.dtype(dtype))
    if pieces and pieces[0].shape[1] >= selection.n_comps:
        return model, stacked_scores(pieces, selection.n_comps)
    return model, model.scores(whole, np.dtype(dtype))


def require_room(matrix: Matrix, options: Options) -> None:
    """Refuse a solver that cannot fit, before the matrix is read."""
    if options.svd_solver == "covariance_eigh":
        require_exact_fits(matrix, len(matrix.columns))


def _weight_genes(products: Products, options: Options) -> Array | None:
    """By their noise, and by how far they tell batches apart. Gives each batch's unexplained shift."""
    has_batches = products.matrix.batches is not None
    if options.scale is None and not has_batches:
        return None
    with products.iterating():
        deviations, factors = noise_deviations(products)
        effects = measure_batches(products, deviations, factors) if has_batches else None
    if options.scale == "noise":
        products.standardise(deviations)
    if effects is None:
        return None
    products.rescale(1 / effects.divisors)
    return effects.offsets


def _model(
    decomposition: Decomposition,
    selection: Selection,
    options: Options,
    n_loadings: int,
    notices: tuple[str, ...],
    batch_offsets: Array | None,
) -> Model:
    products = decomposition.products
    matrix = products.matrix
    # The truncated solver has computed more values if the selection reaches into its estimated bulk.
    spectrum = decomposition.spectrum.times(products.unit)
    loadings = products.gene_loadings(decomposition.loadings[:, : _count_to_hold(selection, n_loadings)])
    variance, total = _variances(products, spectrum.values[: spectrum.n_computed], loadings)
    is_weighted = options.scale is not None or matrix.batches is not None
    mean, effects = matrix.baseline
    return Model(
        options=options,
        selection=replace(selection, estimate=replace(selection.estimate, spectrum=spectrum)),
        solver=decomposition.solver,
        variance=variance,
        variance_ratio=variance / total,
        loadings=loadings,
        mean=mean,
        divisors=products.divisors if is_weighted else np.ones(len(loadings)),
        is_weighted=is_weighted,
        covariates=None
        if matrix.covariates is None or effects is None
        else Covariates(matrix.covariates.terms, effects),
        is_signed=matrix.is_signed,
        n_fitted_cells=len(matrix.rows),
        notices=notices,
        batch_offsets=batch_offsets,
    )


def _count_to_hold(selection: Selection, wanted: int) -> int:
    outliers = selection.estimate.outliers
    spectrum = selection.estimate.spectrum
    within = (count_within(outliers.fdr(side, len(selection.fdr)), _HELD_ALPHA) for side in outliers.overlaps)
    return max(min(max(wanted, *within), spectrum.n_computed), selection.n_comps)


def _variances(products: Products, values: Array, loadings: Array) -> tuple[Array, float]:
    """The variance of the scores for each singular value, and of the whole matrix, as scanpy has them."""
    moments = products.matrix.moments
    n_rows = moments.n_rows
    squares = values**2
    if products.matrix.centre:
        return squares / (n_rows - 1), float(products.energies.sum()) * products.unit**2 / (n_rows - 1)
    # Past the given loadings the scores' means are unknown, and small.
    divisors = products.divisors
    squares[: loadings.shape[1]] -= n_rows * (moments.mean / divisors @ loadings) ** 2
    return np.maximum(squares, 0) / n_rows, float((moments.spread / divisors**2).sum()) / n_rows
