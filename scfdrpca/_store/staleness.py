"""Whether a stored result still describes its AnnData, and where its matrix is now."""

import hashlib
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
from anndata import AnnData

from .._matrix import Matrix
from .._messages import warn
from .._method.query import Preprocessing
from .._method.selection import Selection
from .._progress import Progress
from .._subspace import SubspaceSelection
from .._types import Array
from .formats import lacks_means, read_result
from .inputs import column_names, open_matrix
from .migrations import ordered_digests
from .recipes import as_fitted, cell_totals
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


# --- What a result keeps of its matrix ---


def describe(adata: AnnData, location: Location, matrix: Matrix, totals: Array | None) -> dict[str, Any]:
    """The fields of a result that tie it to this AnnData."""
    digests = value_digests(matrix, totals)
    return {
        "names": None if matrix.names is None else list(map(str, matrix.names[matrix.columns].tolist())),
        "fingerprint": digests if location.obsm else digests | {"genes": names_digest(adata.var_names)},
        "adata_shape": adata.shape,
    }


def read_preprocessing(adata: AnnData, location: Location, matrix: Matrix) -> Preprocessing | None:
    if location.obsm is not None:
        return None
    # sc.pp.scale leaves these two columns. They never describe the counts that the recipe reads.
    noted = [np.asarray(adata.var[name]) for name in ("mean", "std") if name in adata.var.columns]
    if len(noted) < 2 or any(each.dtype.kind != "f" for each in noted) or location.stays_counts:
        return Preprocessing.of(matrix, None)
    mean, deviation = (each[matrix.columns].astype(float) for each in noted)
    return Preprocessing.of(matrix, (mean, deviation))


def value_digests(matrix: Matrix, totals: Array | None = None) -> dict[str, str]:
    """Of the cells' stored values, alone and with what else the fit knew of each. No order counts."""
    of_rows = matrix.sums.stored_hashes
    hashes = {"rows": of_rows}
    if matrix.covariates is not None:
        hashes["paired_rows"] = of_rows + matrix.covariates.row_hashes
    if matrix.batches is not None:
        # A batch is known by its cells, and not by its name.
        of_batches = np.zeros(matrix.batches.max() + 1, np.uint64)
        np.add.at(of_batches, matrix.batches, of_rows)
        hashes["batches"] = of_rows + of_batches[matrix.batches]
    if totals is not None:
        hashes["totals"] = of_rows + totals.view(np.uint64)
    return {
        name: hashlib.sha256(np.sort(each).astype("<u8").tobytes()).hexdigest()
        for name, each in hashes.items()
    }


def names_digest(names: pd.Index) -> str:
    return hashlib.sha256("\0".join(map(str, names.tolist())).encode(errors="replace")).hexdigest()


# --- Finding the matrix of a run again, under whatever names and in whatever order ---


_CHANGES = {
    "paired_rows": "The covariates have changed",
    "batches": "The batches have changed",
    "totals": "The cells' totals in obs have changed or gone",
}


class ChangedError(ValueError):
    """The cells, the genes or the values are no longer those of the run."""

    def __init__(self, what: str, hint: str = "") -> None:
        super().__init__(
            f"{what} since fdr_pca ran, so its result no longer describes them. {hint}Run "
            "scfdrpca.tl.fdr_pca again, or the recipe."
        )


def open_values(adata: AnnData, result: Result, stored: Matrix) -> Matrix:
    """The stored matrix as the run read it: normalised if it holds counts, and with the cells' weights."""
    stored = replace(stored, centre=result.model.options.zero_center)
    values = as_fitted(adata, result.location, result.recipe, stored)
    if values is None:
        raise ChangedError(_CHANGES["totals"])
    return values


def reread(adata: AnnData, result: Result, progress: Progress) -> tuple[Result, Matrix]:
    """Read the matrix of an earlier run, and refuse if its values are no longer the same.

    The result comes back for the genes' present names and order, and with what an earlier format lacks.
    """
    if adata.n_obs != result.adata_shape[0]:
        raise ChangedError(f"The cells have changed ({result.adata_shape[0]} have become {adata.n_obs})")
    whole = open_values(adata, result, open_matrix(adata, result.location, progress, fitted=result.model))
    totals = cell_totals(adata, result.recipe)
    stored = result.fingerprint
    for columns in _possible_columns(adata, result, len(whole.columns)):
        matrix = replace(whole, columns=columns)
        digests = ordered_digests(matrix) if "is_ordered" in stored else value_digests(matrix, totals)
        if digests["rows"] == stored["rows"]:
            break
    else:
        raise _refusal(adata, result)
    for name, change in _CHANGES.items():
        if digests.get(name) != stored.get(name):
            raise ChangedError(change)

    if (np.diff(columns) < 0).any():
        order = np.argsort(columns)
        preprocessing = result.preprocessing and result.preprocessing.of_genes(order)
        result = replace(result, model=result.model.of_genes(order), preprocessing=preprocessing)
        matrix = replace(whole, columns=np.sort(columns))
    if lacks_means(result):
        result = replace(
            result, model=replace(result.model, mean=matrix.baseline[0], is_signed=matrix.is_signed)
        )
    mask = np.isin(whole.columns, columns)
    updated = replace(
        result,
        mask=None if result.mask is None and mask.all() else mask,
        preprocessing=result.preprocessing or read_preprocessing(adata, result.location, matrix),
        recipe=result.recipe and result.recipe.renamed(adata.var_names),
        **describe(adata, result.location, matrix, totals),
    )
    return updated, matrix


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


def _refusal(adata: AnnData, result: Result) -> ChangedError:
    hint = "" if result.location.obsm else "If the matrix of that run is now elsewhere, pass it as layer. "
    if result.location.obsm is None and names_digest(adata.var_names) != result.fingerprint["genes"]:
        return ChangedError(
            "The genes have changed (some are gone, have other values, or were both renamed and moved)", hint
        )
    if "is_ordered" in result.fingerprint:
        hint += "This older result can be checked only with the cells in their first order. "
    return ChangedError("The values in the matrix have changed", hint)
