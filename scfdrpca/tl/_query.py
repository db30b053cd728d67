"""Prepare a query as the reference was, if this package normalised that."""

from dataclasses import replace

import numpy as np
from anndata import AnnData

from .._matrix.arrays import Source
from .._matrix.survey import Survey, survey
from .._model.counts import Totals, is_logged, with_own_totals
from .._model.traits import is_plain_logarithm
from .._store import recipes
from .._store.genes import has_same_genes
from .._store.inputs import open_matrix
from .._store.recipes import COUNTS
from .._store.result import Place, Recipe, Result
from .._verdict.counts import HIGHEST_LOG
from .._warnings import warn

#: The share of a cell's counts that the query's features must hold, for its total to be known well enough.
_MIN_SHARED = 0.8
#: Below this share of the common depth, cells are drawn noticeably towards the shallow end.
_SHALLOW = 0.25


def reference_recipe(reference: AnnData, result: Result) -> Recipe | None:
    """With the features' present names, if the reference has only renamed them."""
    recipe = result.recipe or _recipe_of_old_refit(reference, result)
    if recipe is not None and has_same_genes(reference, result):
        return recipe.renamed(reference.var_names)
    return recipe


def _recipe_of_old_refit(reference: AnnData, result: Result) -> Recipe | None:
    """Release 0.3 stored a recipe beside its results, so only the matrix ties a later fit to it."""
    recipe = recipes.last_recipe(reference)
    x = reference.X if result.place.layer is None else reference.layers.get(result.place.layer)
    if recipe is None or recipe.totals_key is not None or x is None or result.place.obsm is not None:
        return None
    source, _ = open_matrix(reference, result.place, None)
    return recipes.recognise(reference, result.place, survey(source))[0]


def normalised(query: AnnData, place: Place, source: Source, recipe: Recipe) -> Source | None:
    """The query's values, or None if it has no counts. Beside logarithms, those are sought in a layer."""
    names = query.var_names
    # Features that the reference lacks were no part of its cells' totals either.
    shared = np.flatnonzero(names.isin(recipe.names))
    if not len(shared):
        return None
    found = Totals.of(source, shared)
    is_marked = (
        place.layer is None and "log1p" in query.uns and not found.is_whole and found.highest <= HIGHEST_LOG
    )
    if not found.is_in_range or is_marked or is_logged(source, shared, found):
        if place.layer is not None or COUNTS not in query.layers:
            return None
        counts_place = replace(place, layer=COUNTS)
        return normalised(query, counts_place, open_matrix(query, counts_place, None)[0], recipe)
    if recipe.normalisation.is_clr:
        found = Totals.of(source, shared, for_clr=True)
    elif found.highest > 0:
        found = with_own_totals(source, shared, found)
    normalisation = replace(recipe.normalisation, scaled_to=found.scaled_to)
    recipe = replace(recipe, normalisation=normalisation)
    is_present = recipe.names.isin(names)
    if (share := normalisation.share(is_present)) < _MIN_SHARED:
        warn(
            f"The query has only {is_present.sum()} of the reference's {len(is_present)} features, which "
            f"hold {share:.0%} of its counts. Each cell's total is estimated from those, which blurs the "
            "scores. Project the counts of all features, before any are dropped."
        )
    if n_empty := int((found.cells == 0).sum()):
        warn(f"{n_empty} cells of the query have no counts in the reference's features. Drop them.")
    totals = normalisation.completed(found.cells, is_present)
    if np.isfinite(normalisation.depth) and np.median(totals) < _SHALLOW * normalisation.depth:
        warn(
            f"The query's median total, {np.median(totals):.0f}, is far below the reference's common depth, "
            f"{normalisation.depth:.0f}, so its scores show its depth as well as its types. Run the recipe "
            f"on the reference again with depth={max(np.quantile(totals, 0.1), 1):.0f}."
        )
    return recipes.normalised(source, names, recipe, totals)


def compare(recipe: Recipe, query: AnnData, place: Place, values: Survey) -> tuple[bool, list[str]]:
    """Whether a normalised query is known to match the reference, and the fault if it is known not to."""
    ours = recipe.normalisation
    own, _ = recipes.recognise(query, replace(place, holds_counts=False), values)
    if own is not None:
        theirs = own.normalisation
        if (theirs.depth, theirs.target_sum) == (ours.depth, ours.target_sum):
            return not ours.is_tf_idf or np.array_equal(theirs.means, ours.means), []
        fault = f"was normalised at a depth of {theirs.depth:g}, or to another target_sum"
    elif np.isfinite(ours.depth) and is_plain_logarithm(values.sample):
        fault = "holds plain logarithms"
    else:
        return False, []
    return False, [
        f"The query {fault}, and the reference was normalised at a common depth of {ours.depth:g}. Pass the "
        "query's raw counts, in X or by naming their layer, and they are prepared as the reference's were."
    ]
