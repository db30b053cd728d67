"""Pick the matrix and the genes out of an AnnData."""

from types import EllipsisType
from typing import Any

import numpy as np
import pandas as pd
from anndata import AnnData

from .._checks import listed
from .._matrix.arrays import Source, as_source
from .._matrix.design import Design
from .._matrix.survey import NonFiniteError, Survey, survey
from .._model.model import Model
from .._progress import Progress
from .._types import Array
from .result import Place

#: Smaller matrices take long only on the first call, while the kernels compile.
_MIN_ENTRIES_FOR_PROGRESS = 2 * 10**7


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


def require_key(mapping: Any, key: Any, argument: str, place: str) -> None:
    keys = list(mapping.columns if hasattr(mapping, "columns") else mapping)
    if not isinstance(key, str) or key not in keys:
        raise ValueError(f"{argument}={key!r} is not in adata.{place}. Choose one that is: {listed(keys)}.")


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


def open_matrix(adata: AnnData, place: Place, mask: Array | None) -> tuple[Source, Array]:
    """The matrix, not yet read, and the chosen columns."""
    source = as_source(pick_matrix(adata, place))
    return source, np.arange(source.shape[1]) if mask is None else np.flatnonzero(mask)


def column_names(adata: AnnData, place: Place) -> pd.Index | None:
    return adata.var_names if place.obsm is None else getattr(adata.obsm[place.obsm], "columns", None)


def require_genes(place: Place) -> None:
    if place.obsm is not None:
        raise ValueError(f"This PCA ran on obsm[{place.obsm!r}], which has no genes. Run it on X or a layer.")


def covariate_names(covariates: Any) -> tuple[str, ...] | None:
    names = (
        () if covariates is None else covariates if pd.api.types.is_list_like(covariates) else [covariates]
    )
    if not all(isinstance(name, str) for name in names) or isinstance(names, pd.Series | pd.DataFrame):
        raise TypeError(
            "covariates takes the names of columns of adata.obs. Put the values there, and name them."
        )
    return tuple(dict.fromkeys(names)) or None


def read_design(adata: AnnData, place: Place, fitted: Model | None = None) -> Design | None:
    """With ``fitted``, the covariates are coded as they were in that fit."""
    if place.covariates is None:
        return None
    for name in place.covariates:
        require_key(adata.obs, name, "covariates", "obs")
    # A lazily read obs holds other kinds of column.
    columns = {name: adata.obs[name] for name in place.covariates}
    table = pd.DataFrame({n: c.array if isinstance(c, pd.Series) else _loaded(c) for n, c in columns.items()})
    return Design.of(table, fitted.covariates.terms if fitted and fitted.covariates else None)


def _loaded(column: Any) -> Array:
    """Numbers that name categories stay names."""
    return np.asarray(column, object) if str(column.dtype) == "category" else np.asarray(column)


def names_of(adata: AnnData, place: Place, columns: Array) -> list[str] | None:
    names = column_names(adata, place)
    return None if names is None else list(map(str, names[columns].tolist()))


def show_progress(source: Source, n_columns: int, progress: Progress) -> None:
    if source.shape[0] * n_columns >= _MIN_ENTRIES_FOR_PROGRESS or not source.in_memory:
        source.progress = progress


def read_matrix(
    adata: AnnData, place: Place, source: Source, columns: Array, progress: Progress, design: Design | None
) -> Survey:
    show_progress(source, len(columns), progress)
    noun, names = "genes" if place.obsm is None else "columns", column_names(adata, place)
    try:
        return survey(source, columns, ("cells", noun), design)
    except NonFiniteError as error:
        raise ValueError(
            f"The matrix holds NaN or infinity in {len(error.columns)} of its {noun}: "
            f"{listed(error.columns if names is None else names[error.columns])}. An outer join of data "
            "sets leaves NaN in the genes that one of them lacks: join with join='inner', or with "
            f"fill_value=0. Scaling a gene that is constant does it too. Drop those {noun}, leave them out "
            "with mask_var, or fill the values."
        ) from None


def pick_matrix(adata: AnnData, place: Place) -> Any:
    if place.layer is not None and place.obsm is not None:
        raise ValueError("layer and obsm each choose the matrix. Pass only one of them.")
    if place.layer is not None:
        require_key(adata.layers, place.layer, "layer", "layers")
        return adata.layers[place.layer]
    if place.obsm is None:
        if (x := adata.X) is None:
            raise ValueError(f"adata.X is empty. Pass obsm, or one of the layers: {listed(adata.layers)}.")
        return x
    require_key(adata.obsm, place.obsm, "obsm", "obsm")
    x = adata.obsm[place.obsm]
    x = x.to_memory() if hasattr(x, "to_memory") and hasattr(x, "columns") else x
    if not isinstance(x, pd.DataFrame):
        return x
    if others := [name for name, dtype in x.dtypes.items() if dtype.kind not in "biuf"]:
        raise TypeError(
            f"adata.obsm[{place.obsm!r}] has columns that are not numeric: {listed(others)}. Drop them."
        )
    is_single = (x.dtypes == np.float32).all()
    return x.to_numpy(np.float32 if is_single else float, na_value=np.nan)
