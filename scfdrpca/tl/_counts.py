"""Normalise a query of raw counts as ``pp.recipe_fdr`` normalised its reference."""

import numpy as np
import pandas as pd
from anndata import AnnData
from scipy import sparse

from .._matrix.arrays import Source, as_source
from .._matrix.survey import evenly_spaced
from .._model.normalisation import Totals
from .._store.genes import has_same_genes
from .._store.preprocessing import COUNTS, Recipe, read_recipe
from .._store.result import Result
from .._types import Array
from .._warnings import warn

#: The share of a cell's counts that the query's features must hold, for its total to be known well enough.
_MIN_SHARED = 0.8
#: So many cells show whether a matrix is still the recipe's.
_CHECKED_CELLS = 100


def as_prepared(source: Source, names: pd.Index | None, reference: AnnData, result: Result) -> Source:
    """The query as it is, unless it holds counts and the reference was fitted to the recipe's values."""
    recipe = read_recipe(reference)
    if recipe is None or names is None or result.place.obsm is not None:
        return source
    known = _known_names(reference, result, recipe)
    normalisation, is_present = recipe.normalisation, known.isin(names)
    # Features that the reference lacks were no part of its cells' totals either.
    shared = np.flatnonzero(names.isin(known))
    totals = Totals.of(source, shared, normalisation.modality) if len(shared) else None
    if totals is None or not _describes(recipe, known, reference, result):
        return source
    if (share := normalisation.share(is_present)) < _MIN_SHARED:
        warn(
            f"The query has only {is_present.sum()} of the reference's {len(known)} features, which hold "
            f"{share:.0%} of its counts. Each cell's total is estimated from those, which blurs the scores. "
            "Project the counts of all features, before any are dropped."
        )
    if n_empty := int((totals.cells == 0).sum()):
        warn(f"{n_empty} cells of the query have no counts in the reference's features. Drop them.")
    return normalisation.of_query(source, totals.cells, is_present, _features(known, names))


def _known_names(reference: AnnData, result: Result, recipe: Recipe) -> pd.Index:
    """The recipe's features, under their new names if the reference has only renamed them."""
    is_renamed = reference.n_vars == len(recipe.names) and not reference.var_names.isin(recipe.names).all()
    return reference.var_names if is_renamed and has_same_genes(reference, result) else recipe.names


def _features(known: pd.Index, names: pd.Index) -> Array:
    """The recipe's feature for each name, or -1. Of a repeated name the first is taken."""
    if names.equals(known):
        return np.arange(len(known))
    is_first = ~known.duplicated()
    return np.append(np.flatnonzero(is_first), -1)[known[is_first].get_indexer(names)]


def _describes(recipe: Recipe, known: pd.Index, reference: AnnData, result: Result) -> bool:
    """Whether the result is the recipe's own, or of a later run on values that are still the recipe's."""
    if result.fingerprint["values"] == recipe.digest:
        return True
    x = reference.X if result.place.layer is None else reference.layers.get(result.place.layer)
    if x is None or COUNTS not in reference.layers or not reference.var_names.equals(known):
        return False
    rows, columns = evenly_spaced(reference.n_obs, _CHECKED_CELLS), np.arange(reference.n_vars)
    counts, values = (as_source(each).take_rows(rows).load(columns) for each in (reference.layers[COUNTS], x))
    totals = Totals.of(as_source(counts), columns, recipe.normalisation.modality)
    if totals is None:
        return False
    expected = recipe.normalisation.of_reference(counts, totals.cells)
    return bool(abs(sparse.csr_array(expected) - sparse.csr_array(values)).max() < 1e-4)
