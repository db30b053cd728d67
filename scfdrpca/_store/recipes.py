"""Find the normalisation that made a matrix, and read counts through it."""

import json
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
from anndata import AnnData

from .._linalg.arrays import as_source
from .._linalg.sources import Source
from .._linalg.survey import NonFiniteError, Survey, survey
from .._method.counts import Totals
from .._method.transforms import Normalisation
from .._types import Array, Modality
from .result import Changes, Location, Recipe, in_memory, without_none

#: The entry of ``uns`` with the recipe's settings.
RECIPE = "recipe_fdr"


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
        changes["uns", NORMALISED] = recipe_entry(recipe)
        # scanpy writes a base of None, which anndata before 0.12 cannot read. It takes a missing one alike.
        changes["uns", "log1p"] = {}
    return changes


def last_recipe(adata: AnnData) -> Recipe | None:
    """The one that wrote values last. They may have been replaced since."""
    return recipe_from(adata.uns.get(NORMALISED)) or recipe_from(adata.uns.get(RECIPE))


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


def recognise(adata: AnnData, location: Location, values: Survey) -> tuple[Recipe, Array] | tuple[None, None]:
    """The recipe and the cells' totals, if these values are the recipe's, for any subset of its data."""
    recipe = last_recipe(adata) if location.obsm is None else None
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
        return survey(normalised_source(counts, adata.var_names, recipe, totals), values.columns)
    except NonFiniteError:
        return None


def _agree(found: Survey, expected: Survey | None) -> bool:
    """Another machine may round a few values differently, so the digests are not compared."""
    if expected is None:
        return False
    slack = 1e-3 / found.summary.n_rows
    has_same_sums = np.allclose(found.summary.mean, expected.summary.mean, rtol=1e-7, atol=slack)
    return has_same_sums and np.allclose(found.sample, expected.sample)


def normalised_source(counts: Source, names: pd.Index, recipe: Recipe, totals: Array) -> Source:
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


def recipe_entry(recipe: Recipe) -> dict[str, Any]:
    names = json.dumps(list(map(str, recipe.names.tolist())))
    return without_none(vars(recipe.normalisation) | {"names": names, "totals_key": recipe.totals_key})


def recipe_from(stored: Any) -> Recipe | None:
    entry = in_memory(stored)
    if not isinstance(entry, Mapping) or not {"modality", "means", "names"} <= entry.keys():
        return None
    # Release 0.3 stored no depth, and thinned no cell.
    depth = entry.get("depth", np.inf)
    normalisation = Normalisation(
        entry["modality"], depth, entry.get("target_sum"), entry["means"], entry.get("scaled_to")
    )
    return Recipe(normalisation, pd.Index(json.loads(entry["names"])), entry.get("totals_key"))
