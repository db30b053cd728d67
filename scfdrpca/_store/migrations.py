"""Bring what earlier releases stored into today's format. No other file knows those formats."""

import hashlib
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
from anndata import AnnData

from .._matrix import Matrix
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
    """Its digests depend on the order of the cells, so ``ordered_digests`` must give those to compare."""
    digests = entry["basis"]["fingerprint"]
    digests |= {"rows": digests["values"], "is_ordered": "yes"}
    if "covariates" in digests:
        digests["paired_rows"] = digests["covariates"]


def ordered_digests(matrix: Matrix) -> dict[str, str]:
    hashes = {"rows": matrix.sums.stored_hashes}
    if matrix.covariates is not None:
        hashes["paired_rows"] = matrix.covariates.row_hashes
    return {name: hashlib.sha256(each.astype("<u8").tobytes()).hexdigest() for name, each in hashes.items()}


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


def upgraded_clusters(entry: dict[str, Any]) -> dict[str, Any]:
    for step in (_clusters_from_format_1, _clusters_from_format_2)[entry["format_version"] - 1 :]:
        entry = step(entry)
    return entry


def _clusters_from_format_1(entry: dict[str, Any]) -> dict[str, Any]:
    """It has no markers, and its final groups and their names follow from the pairs."""
    pairs = entry["pairs"]
    names = np.array(entry["clusters"]["names"], str)
    ranks = entry["clusters"]["ranks"]
    leaders = ranks.copy()
    for sides in pairs["sides"][pairs["merged"]]:
        leaders[sides > 0] = leaders[sides > 0].min()
    homes = np.unique(leaders, return_inverse=True)[1]

    order = np.argsort(ranks)
    written_names = []
    for home in range(homes.max() + 1):
        members = names[order][homes[order] == home]
        shortened = f"{'+'.join(members[:3])} and {len(members) - 3} more"
        written_names.append("+".join(members) if len(members) <= 6 else shortened)
    unknown = np.full(len(pairs["merged"]), np.nan)
    pairs = pairs | {"marker_strength": unknown, "variance_share": unknown}
    return entry | {"pairs": pairs, "homes": homes, "written_names": written_names}


def _clusters_from_format_2(entry: dict[str, Any]) -> dict[str, Any]:
    """No cells were resampled. ``params`` has no number of runs, which tells the report so."""
    n_clusters = len(entry["clusters"]["sizes"])
    entry["clusters"]["stability"] = np.full(n_clusters, np.nan)
    entry["cells"] = {"hashes": np.empty(0, np.uint64), "codes": np.empty(0, np.int16)}
    entry["pairs"]["recurrence"] = np.full(len(entry["pairs"]["merged"]), np.nan)
    if "markers" in entry:
        entry["markers"]["mito"] = np.full(len(entry["written_names"]), np.nan)
    return entry
