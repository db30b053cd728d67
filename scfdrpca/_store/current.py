"""Whether a stored result still describes its AnnData."""

import hashlib
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
from anndata import AnnData

from .._matrix.survey import Survey
from .._progress import Progress
from .._stats.selection import Selection
from .._subspace import SubspaceSelection
from .._warnings import warn
from . import slots
from .inputs import names_of, open_matrix, read_design, read_matrix
from .result import Place, Result


class ChangedError(ValueError):
    """The cells, the genes or the values are no longer those of the run."""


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


def fingerprint(adata: AnnData, place: Place, survey: Survey | None = None) -> dict[str, str]:
    """Digests of what a result depends on. Without the matrix, only those of the names."""
    axes = {"cells": adata.obs_names} | ({"genes": adata.var_names} if place.obsm is None else {})
    digests = {axis: _digest(names) for axis, names in axes.items()}
    if survey is not None and survey.design is not None:
        digests["covariates"] = survey.design.digest
    return digests | ({"values": survey.digest} if survey else {})


def _digest(names: pd.Index) -> str:
    try:
        text = "\0".join(np.asarray(names).tolist())
    except TypeError:  # Not all names are strings.
        text = "\0".join(map(str, names.tolist()))
    return hashlib.sha256(text.encode(errors="replace")).hexdigest()


def reread(adata: AnnData, result: Result, progress: Progress) -> tuple[Result, Survey]:
    """Read the matrix of an earlier run, and refuse if it is no longer the same.

    The result comes back with what an earlier format lacks.
    """
    earlier = result.fingerprint
    changed = [name for name, digest in fingerprint(adata, result.place).items() if digest != earlier[name]]
    what = f"The {' and '.join(changed)} have changed (subset, reordered or renamed)"
    if not changed:
        design, what = read_design(adata, result.place, result.model), "The covariates have changed"
        if design is None or design.digest == earlier["covariates"]:
            source, columns = open_matrix(adata, result.place, result.mask)
            survey = read_matrix(adata, result.place, source, columns, progress, design)
            if survey.digest == earlier["values"]:
                return _completed(adata, result, survey), survey
            what = "The values in the matrix have changed"
    raise ChangedError(
        f"{what} since fdr_pca ran, so its result no longer describes them. Run scfdrpca.tl.fdr_pca again."
    )


def _completed(adata: AnnData, result: Result, survey: Survey) -> Result:
    if result.model.mean is not None:
        return result
    mean = survey.summary.mean * result.model.options.zero_center
    model = replace(result.model, mean=mean, is_signed=survey.is_signed)
    return replace(result, model=model, names=names_of(adata, result.place, survey.columns))
