"""Whether a stored result still describes its AnnData, and where its matrix is now."""

import hashlib
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
from anndata import AnnData

from .._linalg.arrays import MappedSource
from .._linalg.sources import Source
from .._linalg.survey import Survey
from .._messages import warn
from .._method.query import Preprocessing
from .._method.selection import Selection
from .._progress import Progress
from .._subspace import SubspaceSelection
from .._types import Array
from .formats import lacks_means, read_result
from .inputs import column_names, names_of, open_matrix, read_batches, read_design, read_matrix, with_batches
from .recipes import cell_totals, stored_transform, with_weights
from .result import Location, Result, locate


def stored_result(adata: Any, key: str | None) -> Result:
    """For plots and tables, which warn where a tool would refuse."""
    result = read_result(adata, key)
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
    entry = adata.uns.get(result.keys.uns)
    scores = adata.obsm.get(result.keys.obsm)
    variance = entry.get("variance") if isinstance(entry, Mapping) else None
    return (scores is not None and scores.shape[1:] != (n_comps,)) or (
        variance is not None and not np.array_equal(np.asarray(variance), result.model.variance[:n_comps])
    )


def fingerprint(
    adata: AnnData, location: Location, survey: Survey | None = None, totals: Array | None = None
) -> dict[str, str]:
    """Digests of what a result depends on. Without the matrix, only those of the names."""
    axes = {"cells": adata.obs_names} | ({"genes": adata.var_names} if location.obsm is None else {})
    digests = {axis: _digest(names) for axis, names in axes.items()}
    return digests | (value_digests(survey, totals) if survey else {})


def read_preprocessing(adata: AnnData, location: Location, survey: Survey) -> Preprocessing | None:
    if location.obsm is not None:
        return None
    # sc.pp.scale leaves these two columns.
    noted = [np.asarray(adata.var[name]) for name in ("mean", "std") if name in adata.var.columns]
    if len(noted) < 2 or any(each.dtype.kind != "f" for each in noted):
        return Preprocessing.of(survey, None)
    mean, deviation = (each[survey.columns].astype(float) for each in noted)
    return Preprocessing.of(survey, (mean, deviation))


def value_digests(survey: Survey, totals: Array | None = None) -> dict[str, str]:
    """``rows`` and ``paired_rows`` ignore the order of the cells."""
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


def paired_hashes(survey: Survey, batches: Array) -> Array:
    """One for each cell, which changes with its values and its batch's cells, but not its name."""
    sums = np.zeros(batches.max() + 1, np.uint64)
    np.add.at(sums, batches, survey.row_hashes)
    return survey.row_hashes + sums[batches]


# --- Finding the matrix of a run again, under whatever names and in whatever order ---


_RUN_AGAIN = "Run scfdrpca.tl.fdr_pca again."
_TOTALS = "The cells' totals in obs have changed or gone"


class ChangedError(ValueError):
    """The cells, the genes or the values are no longer those of the run."""


def _changed(what: str, cure: str = _RUN_AGAIN) -> ChangedError:
    return ChangedError(f"{what} since fdr_pca ran, so its result no longer describes them. {cure}")


def reread(adata: AnnData, result: Result, progress: Progress) -> tuple[Result, Survey]:
    """Read the matrix of an earlier run, and refuse if its values are no longer the same.

    The result comes back for the genes' present names and order, and with what an earlier format lacks.
    """
    if adata.n_obs != result.adata_shape[0]:
        raise _changed(f"The cells have changed ({result.adata_shape[0]} have become {adata.n_obs})")
    location = result.location
    design = read_design(adata, result.location, result.model)
    batches = read_batches(adata, location.batch_key)
    source, _ = open_matrix(adata, location, None)
    for columns in _possible_columns(adata, result, source.shape[1]):
        survey = with_batches(read_matrix(adata, location, source, columns, progress, design), batches)
        digests = value_digests(survey)
        if _agree(result, digests, "values", "covariates") or _agree(result, digests, "rows", "paired_rows"):
            break
        if _agree(result, digests, "values") or _agree(result, digests, "rows"):
            raise _changed("The covariates have changed")
    else:
        raise _refusal(adata, result)
    if not _agree(result, digests, "batches"):
        raise _changed("The batches have changed")
    totals = None
    if result.recipe is not None and "totals" in result.fingerprint:
        totals = cell_totals(adata, result.recipe)
        if not _agree(result, value_digests(survey, totals), "totals"):
            raise _changed(_TOTALS)
    if (np.diff(columns) < 0).any():
        order = np.argsort(columns)
        preprocessing = result.preprocessing and result.preprocessing.of_genes(order)
        result = replace(result, model=result.model.of_genes(order), preprocessing=preprocessing)
        survey = with_batches(
            read_matrix(adata, location, source, np.sort(columns), progress, design), batches
        )
    return _updated(adata, result, survey, totals), _as_fitted(adata, result, survey, totals, progress)


def _as_fitted(
    adata: AnnData, result: Result, stored: Survey, totals: Array | None, progress: Progress
) -> Survey:
    """The values as the fit saw them: normalised if the matrix holds counts, and with the cells' weights."""
    values = stored
    if result.location.stays_counts:
        source = open_values(adata, result)
        values = read_matrix(adata, result.location, source, stored.columns, progress, stored.design)
        values = replace(values, batches=stored.batches)
    return with_weights(values, result.recipe, totals) if result.model.options.zero_center else values


def open_values(adata: AnnData, result: Result) -> Source:
    """The run's matrix, not yet read. Counts are normalised as they were then."""
    source, _ = open_matrix(adata, result.location, None)
    if result.recipe is None or not result.location.stays_counts:
        return source
    transform = stored_transform(adata, result.recipe)
    if transform is None:
        raise _changed(_TOTALS)
    return MappedSource(source, transform, np.dtype(np.float32))


def _possible_columns(adata: AnnData, result: Result, n_columns: int) -> list[Array]:
    """Where the fitted genes may be: under their names if they were moved, or in place if renamed."""
    found = []
    names = column_names(adata, result.location)
    if names is not None and result.names is not None:
        places = locate(names.astype(str), pd.Index(result.names))
        if (places >= 0).all():
            found.append(places)
    mask = np.ones(len(result.model.loadings), bool) if result.mask is None else result.mask
    if len(mask) == n_columns and not any(np.array_equal(each, np.flatnonzero(mask)) for each in found):
        found.append(np.flatnonzero(mask))
    return found


def _agree(result: Result, digests: dict[str, str], *names: str) -> bool:
    return all(digests.get(name) == result.fingerprint.get(name) for name in names)


def _refusal(adata: AnnData, result: Result) -> ChangedError:
    names = fingerprint(adata, result.location)
    moved = "" if result.location.obsm else "If the matrix of that run is now elsewhere, pass it as layer. "
    if "genes" in names and not _agree(result, names, "genes"):
        return _changed(
            "The genes have changed (some are gone, have other values, or were both renamed and moved)",
            moved + _RUN_AGAIN,
        )
    if "rows" not in result.fingerprint and not _agree(result, names, "cells"):
        return _changed(
            "The cells have changed (in their order or their values)",
            f"This older result can be checked only with the cells in their first order. {_RUN_AGAIN}",
        )
    return _changed("The values in the matrix have changed", moved + _RUN_AGAIN)


def _updated(adata: AnnData, result: Result, survey: Survey, totals: Array | None) -> Result:
    model = result.model
    mask = np.isin(np.arange(survey.source.shape[1]), survey.columns)
    if lacks_means(result):
        mean = survey.summary.mean * model.options.zero_center
        model = replace(model, mean=mean, is_signed=survey.is_signed)
    return replace(
        result,
        model=model,
        mask=None if result.mask is None and mask.all() else mask,
        names=names_of(adata, result.location, survey.columns),
        fingerprint=fingerprint(adata, result.location, survey, totals),
        adata_shape=adata.shape,
        preprocessing=result.preprocessing
        or (None if result.location.stays_counts else read_preprocessing(adata, result.location, survey)),
        recipe=result.recipe and result.recipe.renamed(adata.var_names),
    )
