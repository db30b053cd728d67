"""What a normalisation leaves in an AnnData, and how later steps read it."""

import json
from collections.abc import Mapping
from dataclasses import fields, replace
from typing import Any

import numpy as np
import pandas as pd
from anndata import AnnData

from .._matrix import Matrix
from .._messages import listed, warn
from .._method.counts import Totals, is_other_preparation
from .._method.transforms import Normalisation, common_depth
from .._types import Array, Modality
from .migrations import depth_columns_of_0_4
from .result import Changes, Keys, Location, Recipe, in_memory, without_none

#: The layer in which the recipe keeps the counts.
COUNTS = "counts"
#: The entries of ``uns`` with the last settings of the recipe and of ``normalize_depth``.
RECIPE = "recipe_fdr"
NORMALISED = "normalize_depth"


def totals_key(layer: str | None, modality: Modality) -> str:
    """Runs on other counts of the same cells keep their own totals."""
    suffix = "" if modality == "rna" else f"_{modality}"
    return f"fdr_total_{layer or COUNTS}{suffix}".replace("/", "_")


def depth_keys(layer: str | None) -> tuple[str, str]:
    """The columns of ``obs`` with the depth and the target that ``normalize_depth`` gave this matrix."""
    suffix = "" if layer is None else f"_{layer}".replace("/", "_")
    return f"fdr_depth{suffix}", f"fdr_target_sum{suffix}"


def recipe_changes(
    adata: AnnData, location: Location, normalisation: Normalisation, columns: Array, totals: Totals
) -> tuple[Recipe, Changes]:
    """What the recipe needs to read the counts again."""
    wanted = totals_key(location.layer, normalisation.modality)
    key = _free_totals_key(adata, wanted, totals.cells, Keys.of(location.key_added).result)
    settings = {name: getattr(normalisation, name) for name in ("modality", "depth", "target_sum")}
    changes: Changes = {("obs", key): totals.cells, ("uns", RECIPE): without_none(settings)}
    recipe = Recipe(normalisation, adata.var_names[columns], key)
    if totals.scaled_to is None:
        return recipe, changes
    changes["obs", f"{key}_scaled_to"] = totals.scaled_to
    return replace(recipe, scaled_to=f"{key}_scaled_to"), changes


def _free_totals_key(adata: AnnData, wanted: str, totals: Array, replaced: str) -> str:
    """Another name, if other totals are there that are still needed. ``replaced`` is this run's entry."""
    layers = [None, *adata.layers]
    needed = {totals_key(layer, "rna") for layer in layers if depth_keys(layer)[0] in adata.obs.columns}
    for name, entry in adata.uns.items():
        if name != replaced and isinstance(entry, Mapping) and "format_version" in entry:
            needed.add(in_memory(entry.get("basis", {}).get("recipe", {}).get("totals_key")))
    key = wanted
    number = 1
    while key in needed and key in adata.obs.columns and not np.array_equal(_numbers(adata, key), totals):
        number += 1
        key = f"{wanted}_{number}"
    return key


def _numbers(adata: AnnData, column: str | None) -> Array:
    """NaN for a value that is no number, and for all cells if the column is gone."""
    if column not in adata.obs.columns:
        return np.full(adata.n_obs, np.nan)
    return pd.to_numeric(np.asarray(adata.obs[column]), errors="coerce").astype(float)


def cell_totals(adata: AnnData, recipe: Recipe | None) -> Array | None:
    """From ``obs``, where they outlast the dropping of genes."""
    return None if recipe is None or recipe.totals_key is None else _numbers(adata, recipe.totals_key)


def as_fitted(adata: AnnData, location: Location, recipe: Recipe | None, stored: Matrix) -> Matrix | None:
    """With the transform and the weights of an earlier run, unless what that left in ``obs`` is gone."""
    totals = cell_totals(adata, recipe)
    if recipe is None or totals is None:
        return stored
    scaled_to = _numbers(adata, recipe.scaled_to) if isinstance(recipe.scaled_to, str) else recipe.scaled_to
    if not (totals >= 0).all() or (scaled_to is not None and np.isnan(scaled_to).any()):
        return None
    if not location.stays_counts:
        return recipe.normalisation.weighted(stored, totals)
    features = recipe.renamed(adata.var_names).features(adata.var_names)
    return recipe.normalisation.applied(stored, totals, features, scaled_to)


# --- The values of normalize_depth, which the columns of obs describe ---


def depth_changes(recipe: Recipe, totals: Totals, layer: str | None) -> Changes:
    """``obs`` outlasts a subset and a join, where ``uns`` may not."""
    normalisation = recipe.normalisation
    depth_key, target_key = depth_keys(layer)
    return {
        ("obs", str(recipe.totals_key)): totals.cells,
        ("obs", depth_key): np.full(len(totals.cells), normalisation.depth),
        ("obs", target_key): np.full(len(totals.cells), normalisation.target_sum),
        ("uns", NORMALISED): recipe_entry(recipe),
    }


def with_depth(adata: AnnData, location: Location, values: Matrix) -> tuple[Matrix, Recipe | None]:
    """With the cells' weights and the recipe, if ``normalize_depth`` made this matrix."""
    recipe = read_depth(adata, location, values)
    if recipe is None:
        return values, None
    return recipe.normalisation.weighted(values, _numbers(adata, recipe.totals_key)), recipe


def read_depth(adata: AnnData, location: Location, values: Matrix) -> Recipe | None:
    """How ``normalize_depth`` made this matrix, if it did."""
    if location.obsm is not None:
        return None
    columns = _depth_columns(adata, location.layer)
    if columns is None:
        _warn_if_moved(adata, location.layer, values)
        return None
    key, depths, targets = columns
    if np.isfinite(depths).any() and is_other_preparation(values.head()):
        # The matrix has been replaced since, from the counts.
        return None
    totals = _numbers(adata, key)
    _require_one_normalisation(location.layer, key, totals, depths, targets)

    depth = float(depths[0])
    least_total = min(depth, common_depth(totals))
    normalisation = Normalisation("rna", depth, float(targets[0]), np.empty(0), least_total)
    stored = recipe_from(adata.uns.get(NORMALISED))
    if stored is None or stored.totals_key != key or stored.normalisation.depth != depth:
        # Only a query of counts needs the features.
        return Recipe(normalisation, pd.Index([]), key)
    normalisation = replace(
        normalisation, modality=stored.normalisation.modality, means=stored.normalisation.means
    )
    return Recipe(normalisation, stored.renamed(adata.var_names).names, key)


def _depth_columns(adata: AnnData, layer: str | None) -> tuple[str, Array, Array] | None:
    """The name of the totals' column, and each cell's depth and target."""
    depth_key, target_key = depth_keys(layer)
    if depth_key in adata.obs.columns:
        return totals_key(layer, "rna"), _numbers(adata, depth_key), _numbers(adata, target_key)
    return depth_columns_of_0_4(adata, layer)


def _warn_if_moved(adata: AnnData, layer: str | None, values: Matrix) -> None:
    described = [name for name in adata.obs.columns if str(name).startswith(depth_keys(None)[0])]
    if described and not (head := values.head()).is_signed and not is_other_preparation(head):
        warn(
            f"normalize_depth ran on another matrix than this one, as {listed(described)} in adata.obs says, "
            "so all cells count alike in this fit. If its values were moved here, put the counts here "
            f"instead, and run scfdrpca.pp.normalize_depth with layer={layer!r}."
        )


def _require_one_normalisation(
    layer: str | None, key: str, totals: Array, depths: Array, targets: Array
) -> None:
    if (depths != depths[0]).any() or (targets != targets[0]).any():
        shown = listed(f"{depth:g}" for depth in pd.unique(depths))
        raise ValueError(
            "These cells were normalised apart and then joined, so their samples differ by the normalisation "
            f"alone (common depths: {shown}; see adata.obs[{depth_keys(layer)[0]!r}] and the column of "
            "targets beside it). Join the samples' counts first, and run scfdrpca.pp.normalize_depth or "
            "scfdrpca.pp.recipe_fdr once on all of them."
        )
    if not (totals >= 0).all() or not totals.any():
        raise ValueError(
            f"The fit weights the values of normalize_depth by the cells' totals, but adata.obs[{key!r}] is "
            "gone or damaged. Run scfdrpca.pp.normalize_depth on the counts again. If the matrix no longer "
            f"holds its values, delete adata.obs[{depth_keys(layer)[0]!r}]."
        )


# --- A recipe as a plain entry of uns ---


def recipe_entry(recipe: Recipe) -> dict[str, Any]:
    names = json.dumps(list(map(str, recipe.names.tolist())))
    return without_none(
        vars(recipe.normalisation)
        | {"names": names, "totals_key": recipe.totals_key, "scaled_to": recipe.scaled_to}
    )


def recipe_from(stored: Any) -> Recipe | None:
    entry = in_memory(stored)
    if not isinstance(entry, Mapping) or not {"modality", "depth", "means", "names"} <= entry.keys():
        return None
    settings: dict[str, Any] = {"target_sum": None}  # A CLR has no target.
    settings |= {each.name: entry[each.name] for each in fields(Normalisation) if each.name in entry}
    normalisation = Normalisation(**settings)
    names = pd.Index(json.loads(entry["names"]))
    return Recipe(normalisation, names, entry.get("totals_key"), entry.get("scaled_to"))
