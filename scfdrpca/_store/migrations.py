"""Bring what earlier releases stored into today's format. No other file knows those formats."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
from anndata import AnnData

from .._types import Array
from .result import in_memory


def upgraded_result(entry: dict[str, Any], adata: AnnData) -> dict[str, Any]:
    """Each step takes an entry one format further."""
    steps = (_from_format_1, _from_format_2, _from_format_3, _from_format_4)
    for step in steps[entry["format_version"] - 1 :]:
        step(entry, adata)
    return entry


def _from_format_1(entry: dict[str, Any], adata: AnnData) -> None:
    basis = entry["basis"]
    # Only the matrix can give these two, which it does when it is next read.
    basis["mean"] = np.full(len(basis["loadings"]), np.nan)
    basis["is_signed"] = False
    # The data's doubts are stored only among those of the selection, which could add one.
    doubts = entry["verdict"].get("doubts", {})
    basis["doubts"] = {name: text for name, text in doubts.items() if name != "unstable"}


def _from_format_2(entry: dict[str, Any], adata: AnnData) -> None:
    """Format 3 only added entries that a result can do without."""


def _from_format_3(entry: dict[str, Any], adata: AnnData) -> None:
    entry["n_fitted_cells"] = int(entry["adata_shape"][0])
    # The recipe lies beside the results, and thinned no cell. It describes X while that has no sign.
    recipe = in_memory(adata.uns.get("recipe_fdr"))
    if not isinstance(recipe, Mapping) or "fingerprint" not in recipe:
        return
    is_own_run = recipe["fingerprint"] == entry["basis"]["fingerprint"]["values"]
    is_on_x = not {"layer", "obsm"} & entry["params"].keys() and not entry["basis"]["is_signed"]
    if is_own_run or is_on_x:
        entry["basis"]["recipe"] = {"depth": np.inf, **recipe}


def _from_format_4(entry: dict[str, Any], adata: AnnData) -> None:
    """The cells' weights had no floor, and a tenth of the cells could count as nearly empty."""
    recipe = entry["basis"].get("recipe")
    if recipe is None:
        return
    recipe["least_weight"] = 0.0
    recipe["least_total"] = recipe["depth"]
    if recipe.get("totals_key") in adata.obs.columns:
        totals = pd.to_numeric(np.asarray(adata.obs[recipe["totals_key"]]), errors="coerce")
        if len(totals := totals[totals > 0]):
            lowest = totals[totals >= 0.25 * np.quantile(totals, 0.1)].min()
            recipe["least_total"] = min(recipe["depth"], float(lowest))


def depth_columns_of_0_4(adata: AnnData, layer: str | None) -> tuple[str, Array, Array] | None:
    """Release 0.4 described its values in ``uns``, and named their matrix only through the totals."""
    entry = in_memory(adata.uns.get("normalize_depth"))
    if not isinstance(entry, Mapping) or "least_weight" in entry or "target_sum" not in entry:
        return None
    key = entry["totals_key"]
    name = (layer or "counts").replace("/", "_")
    if key not in adata.obs.columns or key not in {
        f"fdr_total_{name}{each}" for each in ("", "_atac", "_protein")
    }:
        return None
    return key, np.full(adata.n_obs, entry["depth"]), np.full(adata.n_obs, entry["target_sum"])
