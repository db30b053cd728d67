"""Whether a stored result still describes its AnnData."""

import hashlib
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
from anndata import AnnData

from .._matrix.survey import Survey
from .._model.traits import Traits
from .._stats.selection import Selection
from .._subspace import SubspaceSelection
from .._types import Array
from .._warnings import warn
from . import slots
from .batches import paired_hashes
from .result import Place, Result


def stored_result(adata: Any, key: str | None) -> Result:
    """For plots and tables, which warn where a tool would refuse."""
    result = slots.read(adata, key)
    if result.adata_shape != adata.shape:
        n_cells, n_genes = result.adata_shape
        warn(
            f"This result describes {n_cells} cells and {n_genes} genes, but the AnnData now has "
            f"{adata.n_obs} and {adata.n_vars}, as after a subset. Run scfdrpca.tl.fdr_pca again."
        )
    if is_replaced(adata, result):
        warn(REPLACED)
    return result


def stored_selection(data: Any, key: str | None) -> Selection:
    return (
        data._selection if isinstance(data, SubspaceSelection) else stored_result(data, key).model.selection
    )


REPLACED = (
    "Another PCA, such as sc.pp.pca's, has replaced the one that this result describes. Run "
    "scfdrpca.tl.fdr_pca again, and give one of the two a key_added to keep both."
)


def is_replaced(adata: AnnData, result: Result) -> bool:
    """Whether another PCA has since been written to the slots that scanpy reads."""
    n_comps = result.model.selection.n_comps
    entry, scores = adata.uns.get(result.keys.uns), adata.obsm.get(result.keys.obsm)
    variance = entry.get("variance") if isinstance(entry, Mapping) else None
    return (scores is not None and scores.shape[1:] != (n_comps,)) or (
        variance is not None and not np.array_equal(np.asarray(variance), result.model.variance[:n_comps])
    )


def fingerprint(
    adata: AnnData, place: Place, survey: Survey | None = None, totals: Array | None = None
) -> dict[str, str]:
    """Digests of what a result depends on. Without the matrix, only those of the names."""
    axes = {"cells": adata.obs_names} | ({"genes": adata.var_names} if place.obsm is None else {})
    digests = {axis: _digest(names) for axis, names in axes.items()}
    return digests | (value_digests(survey, totals) if survey else {})


def read_traits(adata: AnnData, place: Place, survey: Survey) -> Traits | None:
    if place.obsm is not None:
        return None
    # sc.pp.scale leaves these two columns.
    noted = [np.asarray(adata.var[name]) for name in ("mean", "std") if name in adata.var.columns]
    if len(noted) < 2 or any(each.dtype.kind != "f" for each in noted):
        return Traits.of(survey, None)
    mean, deviation = (each[survey.columns].astype(float) for each in noted)
    return Traits.of(survey, (mean, deviation))


def value_digests(survey: Survey, totals: Array | None = None) -> dict[str, str]:
    """``rows`` and ``paired_rows`` ignore the order of the cells. Formats 1 and 2 did not store them."""
    digests = {"values": survey.digest, "rows": _unordered_digest(survey.row_hashes)}
    if survey.design is not None:
        digests["covariates"] = survey.design.digest
        # The sum ties each cell's covariates to its values.
        digests["paired_rows"] = _unordered_digest(survey.row_hashes + survey.design.row_hashes)
    if survey.batches is not None:
        digests["batches"] = _unordered_digest(paired_hashes(survey, survey.batches))
    if totals is not None:
        digests["totals"] = _unordered_digest(survey.row_hashes + totals.view(np.uint64))
    return digests


def _unordered_digest(hashes: Array) -> str:
    return hashlib.sha256(np.sort(hashes).astype("<u8").tobytes()).hexdigest()


def _digest(names: pd.Index) -> str:
    try:
        text = "\0".join(np.asarray(names).tolist())
    except TypeError:  # Not all names are strings.
        text = "\0".join(map(str, names.tolist()))
    return hashlib.sha256(text.encode(errors="replace")).hexdigest()
