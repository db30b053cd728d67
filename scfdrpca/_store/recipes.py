"""Find the normalisation that made a matrix, and read counts through it."""

from dataclasses import replace

import numpy as np
import pandas as pd
from anndata import AnnData

from .._matrix.arrays import Source, as_source
from .._matrix.survey import NonFiniteError, Survey, survey
from .._model.counts import Totals
from .._types import Array, Modality
from . import layout
from .result import Place, Recipe
from .slots import Changes

COUNTS = "counts"
#: The entry of ``uns`` that describes the values which were written last.
NORMALISED = "normalize_depth"


def totals_key(layer: str | None, modality: Modality) -> str:
    """Runs on other counts of the same cells keep their own totals."""
    suffix = "" if modality == "rna" else f"_{modality}"
    return f"fdr_total_{layer or COUNTS}{suffix}".replace("/", "_")


def recipe_changes(recipe: Recipe, totals: Array, *, writes_values: bool) -> Changes:
    changes: Changes = {("obs", str(recipe.totals_key)): totals}
    if writes_values:
        changes["uns", NORMALISED] = layout.recipe_entry(recipe)
        # scanpy writes a base of None, which anndata before 0.12 cannot read. It takes a missing one alike.
        changes["uns", "log1p"] = {}
    return changes


def last_recipe(adata: AnnData) -> Recipe | None:
    """The one that wrote values last. They may have been replaced since."""
    return layout.recipe_from(adata.uns.get(NORMALISED)) or layout.recipe_from(adata.uns.get(layout.RECIPE))


def cell_totals(adata: AnnData, recipe: Recipe) -> Array | None:
    """From ``obs``, where they outlast the dropping of genes; else from the counts, if those are whole."""
    if recipe.totals_key in adata.obs.columns:
        totals = pd.to_numeric(np.asarray(adata.obs[recipe.totals_key]), errors="coerce").astype(float)
        return totals if np.isfinite(totals).all() and totals.min(initial=0) >= 0 else None
    if COUNTS not in adata.layers or adata.n_vars != len(recipe.names):
        return None
    counts = as_source(adata.layers[COUNTS])
    found = Totals.of(counts, np.arange(adata.n_vars), for_clr=recipe.normalisation.is_clr)
    return found.cells if found.is_in_range and found.is_whole else None


def recognise(adata: AnnData, place: Place, values: Survey) -> tuple[Recipe, Array] | tuple[None, None]:
    """The recipe and the cells' totals, if these values are the recipe's, for any subset of its data."""
    recipe = last_recipe(adata) if place.obsm is None else None
    totals = None if recipe is None else cell_totals(adata, recipe)
    if recipe is None or totals is None:
        return None, None
    recipe = recipe.renamed(adata.var_names)
    if recipe.normalisation.gave(values, totals, recipe.features(adata.var_names)):
        return recipe, totals
    # Fractional counts leave no mark on the values, so those can be told only beside their counts.
    if (
        COUNTS in adata.layers
        and not values.is_signed
        and _agree(values, _expected(adata, recipe, totals, values))
    ):
        return recipe, totals
    return None, None


def _expected(adata: AnnData, recipe: Recipe, totals: Array, values: Survey) -> Survey | None:
    counts = as_source(adata.layers[COUNTS])
    try:
        return survey(normalised(counts, adata.var_names, recipe, totals), values.columns)
    except NonFiniteError:
        return None


def _agree(found: Survey, expected: Survey | None) -> bool:
    """Another machine may round a few values differently, so the digests are not compared."""
    if expected is None:
        return False
    slack = 1e-3 / found.summary.n_rows
    has_same_sums = np.allclose(found.summary.mean, expected.summary.mean, rtol=1e-7, atol=slack)
    return has_same_sums and np.allclose(found.sample, expected.sample)


def normalised(counts: Source, names: pd.Index, recipe: Recipe, totals: Array) -> Source:
    return recipe.normalisation.source(counts, totals, recipe.features(names))


def with_weights(values: Survey, recipe: Recipe | None, totals: Array | None) -> Survey:
    if recipe is None or totals is None:
        return values
    return replace(values, weights=recipe.normalisation.weights(totals))


def is_x_from_counts(adata: AnnData) -> bool:
    """Whether all of ``X`` is what this package made of ``layers["counts"]``, and so is no loss."""
    recipe = last_recipe(adata)
    if recipe is None or COUNTS not in adata.layers or (totals := cell_totals(adata, recipe)) is None:
        return False
    found = survey(as_source(adata.X))
    return _agree(found, _expected(adata, recipe.renamed(adata.var_names), totals, found))
