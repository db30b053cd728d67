"""Pick out of an AnnData the matrix, its features and the columns of ``obs`` that a run needs."""

from dataclasses import dataclass, replace
from types import EllipsisType
from typing import Any

import numpy as np
import pandas as pd
from anndata import AnnData

from .._matrix import Design, Matrix
from .._messages import listed
from .._method.model import Model
from .._progress import Progress
from .._types import Array
from .result import Location, locate


def require_anndata(adata: Any) -> None:
    if not isinstance(adata, AnnData):
        raise TypeError(
            f"Expected an AnnData, but got {type(adata).__name__}. For a MuData, pass one modality, such as "
            "mdata['rna']; for a plain matrix, use AnnData(x) or scfdrpca.select_subspace."
        )


def require_writable(adata: AnnData, *, copy: bool) -> None:
    require_anndata(adata)
    if adata.isbacked and adata.is_view:
        raise ValueError(
            "A view of a backed AnnData cannot hold a result. Choose genes with mask_var on the whole "
            "object, or load the view with .to_memory()."
        )
    if adata.isbacked and copy:
        raise ValueError("A backed AnnData cannot be copied. Use copy=False, or load it with .to_memory().")


def require_key(mapping: Any, key: Any, argument: str, location: str) -> None:
    keys = list(mapping.columns if hasattr(mapping, "columns") else mapping)
    if not isinstance(key, str) or key not in keys:
        raise ValueError(
            f"{argument}={key!r} is not in adata.{location}. Choose one that is: {listed(keys)}."
        )


def resolve_mask(adata: AnnData, mask_var: Any, obsm: str | None) -> tuple[str | None, Array | None]:
    """The mask's name, if it has one, and its values."""
    if isinstance(mask_var, EllipsisType):
        mask_var = "highly_variable" if obsm is None and "highly_variable" in adata.var.columns else None
    if mask_var is None:
        return None, None
    if obsm is not None:
        raise ValueError("mask_var chooses genes, so it cannot go with obsm. Pass only one of them.")
    name = mask_var if isinstance(mask_var, str) else None
    if name is not None:
        require_key(adata.var, name, "mask_var", "var")
    if isinstance(mask_var, pd.Series):
        # A Series that names all the genes may be in another order.
        places = locate(mask_var.index, adata.var_names)
        mask_var = mask_var.iloc[places] if (places >= 0).all() else mask_var
    values = np.asarray(mask_var if name is None else adata.var[name])
    label = "mask_var" if name is None else f"The mask adata.var[{name!r}]"
    if values.shape != (adata.n_vars,):
        raise ValueError(
            f"{label} must have one value per gene, {adata.n_vars}, but has shape {values.shape}."
        )
    if pd.isna(values).any():
        raise ValueError(f"{label} has missing values. Decide on those genes, as with .fillna(False).")
    # R and loom store a mask as 0s and 1s.
    if not set(values.tolist()) <= {False, True}:
        raise ValueError(
            f"{label} must be boolean, but holds {listed(pd.unique(values), 4)}. Pass True or False, or 1 or "
            "0, for each gene."
        )
    if len(values) and not values.any():
        raise ValueError(f"{label} selects no gene, so the matrix is empty. Pass another mask, or None.")
    return name, values.astype(bool)


def open_matrix(
    adata: AnnData,
    location: Location,
    progress: Progress,
    mask: Array | None = None,
    fitted: Model | None = None,
) -> Matrix:
    """With its covariates and batches, and not yet read. The covariates are coded as in ``fitted``."""
    batches = read_batches(adata, location.batch_key)
    matrix = Matrix.of(
        pick_matrix(adata, location),
        covariates=read_design(adata, location, fitted),
        batches=None if batches is None else batches.codes,
        axes=("cells", "genes" if location.obsm is None else "columns"),
        names=column_names(adata, location),
        progress=progress,
    )
    return matrix if mask is None else replace(matrix, columns=np.flatnonzero(mask))


def column_names(adata: AnnData, location: Location) -> pd.Index | None:
    return adata.var_names if location.obsm is None else getattr(adata.obsm[location.obsm], "columns", None)


def require_genes(location: Location) -> None:
    if location.obsm is not None:
        raise ValueError(
            f"This PCA ran on obsm[{location.obsm!r}], which has no genes. Run it on X or a layer."
        )


def covariate_names(covariates: Any) -> tuple[str, ...] | None:
    names = (
        () if covariates is None else covariates if pd.api.types.is_list_like(covariates) else [covariates]
    )
    if not all(isinstance(name, str) for name in names) or isinstance(names, pd.Series | pd.DataFrame):
        raise TypeError(
            "covariates takes the names of columns of adata.obs. Put the values there, and name them."
        )
    return tuple(dict.fromkeys(names)) or None


def read_design(adata: AnnData, location: Location, fitted: Model | None = None) -> Design | None:
    """With ``fitted``, the covariates are coded as they were in that fit."""
    if location.covariates is None:
        return None
    for name in location.covariates:
        require_key(adata.obs, name, "covariates", "obs")
    # A lazily read obs holds other kinds of column.
    columns = {name: adata.obs[name] for name in location.covariates}
    table = pd.DataFrame(
        {n: c.array if isinstance(c, pd.Series) else _lazy_values(c) for n, c in columns.items()}
    )
    return Design.of(table, fitted.covariates.terms if fitted and fitted.covariates else None)


def _lazy_values(column: Any) -> Array:
    """Numbers that name categories stay names."""
    return np.asarray(column, object) if str(column.dtype) == "category" else np.asarray(column)


def pick_matrix(adata: AnnData, location: Location) -> Any:
    if location.layer is not None and location.obsm is not None:
        raise ValueError("layer and obsm each choose the matrix. Pass only one of them.")
    if location.layer is not None:
        require_key(adata.layers, location.layer, "layer", "layers")
        return adata.layers[location.layer]
    if location.obsm is None:
        if (x := adata.X) is None:
            raise ValueError(f"adata.X is empty. Pass obsm, or one of the layers: {listed(adata.layers)}.")
        return x
    require_key(adata.obsm, location.obsm, "obsm", "obsm")
    x = adata.obsm[location.obsm]
    x = x.to_memory() if hasattr(x, "to_memory") and hasattr(x, "columns") else x
    if not isinstance(x, pd.DataFrame):
        return x
    if others := [name for name, dtype in x.dtypes.items() if dtype.kind not in "biuf"]:
        raise TypeError(
            f"adata.obsm[{location.obsm!r}] has columns that are not numeric: {listed(others)}. Drop them."
        )
    is_single = (x.dtypes == np.float32).all()
    return x.to_numpy(np.float32 if is_single else float, na_value=np.nan)


# --- Labels and batches ---


@dataclass(frozen=True, eq=False)
class Labels:
    """Clusters are numbered as their first cells come, so nothing that is computed depends on their names."""

    #: Each cell's cluster, or -1.
    codes: Array
    names: list[str]
    #: Each cluster's place in the order of the column's categories.
    sort_keys: Array

    @classmethod
    def of(cls, adata: AnnData, column: str, argument: str) -> "Labels":
        require_key(adata.obs, column, argument, "obs")
        values = adata.obs[column]
        # A lazily read obs holds other kinds of column.
        values = values if isinstance(values, pd.Series) else pd.Series(np.asarray(values, object))
        codes, levels = pd.factorize(values)
        # The conversion keeps numbers whole where missing values have made them floats.
        names = [str(name) for name in pd.Series(np.asarray(levels, object)).infer_objects().convert_dtypes()]
        if len(set(names)) < len(names):
            # A number and its text are one label.
            places, texts = pd.factorize(pd.Series(names))
            codes = np.append(places, -1)[codes]
            names = list(texts)
        elif isinstance(levels, pd.CategoricalIndex):
            return cls(codes, names, np.argsort(np.argsort(levels.codes)))
        keys = [(len(name) if name.isdigit() else np.inf, name) for name in names]
        return cls(codes, names, np.argsort(sorted(range(len(keys)), key=keys.__getitem__)))

    def digests(self, cell_names: pd.Index) -> Array:
        """One per cluster, which changes with its cells, and not with their order or its name."""
        sums = np.zeros(len(self.names) + 1, np.uint64)
        np.add.at(sums, self.codes, name_hashes(cell_names))
        return sums[:-1]


def name_hashes(names: pd.Index) -> Array:
    return pd.util.hash_array(np.asarray(names, object), categorize=False)


#: The fit holds a few tables of batches by batches.
_MAX_BATCHES = 5000


def read_batches(adata: AnnData, batch_key: str | None) -> Labels | None:
    """Its values are labels, even if they are numbers."""
    if batch_key is None:
        return None
    batches = Labels.of(adata, batch_key, "batch_key")
    if n_missing := int((batches.codes < 0).sum()):
        raise ValueError(
            f"adata.obs[{batch_key!r}] has missing values, in {n_missing} of {adata.n_obs} cells. Give those "
            "cells a batch, such as 'unknown', or drop them."
        )
    if len(batches.names) > min(_MAX_BATCHES, adata.n_obs // 2):
        raise ValueError(
            f"adata.obs[{batch_key!r}] has {len(batches.names)} different values for {adata.n_obs} cells. "
            f"Pass as batch_key a column of at most {_MAX_BATCHES:,} batches or donors."
        )
    return batches
