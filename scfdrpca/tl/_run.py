"""The fit that ``fdr_pca`` and the recipe share, and the storing of a result."""

from dataclasses import replace

import numpy as np
from anndata import AnnData

from .._checks import refuse
from .._matrix.survey import Survey
from .._model.fit import fit_and_score
from .._model.options import Options
from .._scanpy import log_info
from .._store import slots
from .._store.batches import with_batches
from .._store.current import fingerprint, read_traits
from .._store.inputs import names_of
from .._store.labels import Labels
from .._store.recipes import with_weights
from .._store.result import Place, Recipe, Result
from .._types import Array
from .._verdict.preparation import doubt_values
from .._warnings import warn
from . import _notices


def fit_result(
    adata: AnnData,
    place: Place,
    mask: Array | None,
    options: Options,
    values: Survey,
    *,
    stored: Survey,
    recipe: Recipe | None,
    totals: Array | None,
    batches: Labels | None,
    check_values: bool,
) -> tuple[Result, Array]:
    """The result and its scores. ``stored`` is of the matrix at ``place``: the values, or their counts."""
    values = with_batches(with_weights(values, recipe, totals), batches)
    if not options.zero_center:
        values = replace(values, weights=None)
    if recipe is None:
        # What the values alone give away is refused before the fit is waited for.
        _notices.refuse_doubts(
            adata, place, doubt_values(values, is_smoothed=True), check_values=check_values
        )
    model, scores = fit_and_score(values, options, np.dtype(place.dtype))
    doubts = model.selection.doubts
    _notices.refuse_doubts(adata, place, doubts, check_values=check_values)
    spectrum = model.selection.estimate.spectrum
    # A wide bulk leaves the FDR rough, but a low-rank imputation leaves no noise to measure at all.
    if "no_bulk" in doubts and spectrum.n_zero > len(spectrum.values):
        refuse([doubts["no_bulk"]], check_values=check_values)
    if batches is not None:
        warn(*_notices.about_batches(model, scores, values, batches, place))
    result = Result(
        model=model,
        place=place,
        mask=mask,
        names=names_of(adata, place, values.columns),
        fingerprint=fingerprint(adata, place, with_batches(stored, batches), totals),
        adata_shape=adata.shape,
        traits=read_traits(adata, place, values),
        recipe=recipe,
    )
    return result, scores


def store(
    adata: AnnData, result: Result, scores: Array, *, copy: bool, others: slots.Changes | None = None
) -> AnnData | None:
    """Write the result together with the other changes, or nothing."""
    selection = result.model.selection
    # Warnings come first: one that the user has made an error must leave the AnnData as it was.
    warn(*_notices.about_result(adata, result))
    target = adata.copy() if copy else adata
    slots.write(target, result, scores, others or {})
    log_info(
        f"fdr_pca kept {selection.n_comps} components at alpha={selection.alpha:g} "
        f"(side={selection.side}, rank={selection.estimate.outliers.rank})"
    )
    return target if copy else None
