"""Pick the matrix and the genes out of an AnnData."""

import hashlib
from collections.abc import Iterable
from types import EllipsisType
from typing import Any

import numpy as np
import pandas as pd
from anndata import AnnData

from .._progress import Progress
from .._solvers.arrays import as_source
from .._solvers.choice import require_exact_fits
from .._solvers.matrix import Matrix, NonFiniteError
from .._types import Array
from ._settings import Settings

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


def listed(names: Iterable[Any], most: int = 10) -> str:
    names = [name for name in names if name is not None]
    rest = f" and {len(names) - most} more" if len(names) > most else ""
    return ", ".join(repr(str(name)) for name in names[:most]) + rest if names else "none"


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
    if pd.api.types.infer_dtype(values) != "boolean" and len(values):
        raise ValueError(f"{label} must be boolean, but is {values.dtype}. Pass True or False for each gene.")
    if len(values) and not values.any():
        raise ValueError(f"{label} selects no gene, so the matrix is empty. Pass another mask, or None.")
    return name, values.astype(bool)


def read_matrix(adata: AnnData, settings: Settings, mask: Array | None, progress: Progress) -> Matrix:
    x, names = _pick(adata, settings)
    source = as_source(x)
    columns = np.arange(source.shape[1]) if mask is None else np.flatnonzero(mask)
    if source.shape[0] * len(columns) >= _MIN_ENTRIES_FOR_PROGRESS or not source.in_memory:
        source.progress = progress
    if settings.svd_solver == "covariance_eigh":
        require_exact_fits(source, len(columns))
    noun = "genes" if settings.obsm is None else "columns"
    try:
        return Matrix(source, columns, centre=settings.zero_center, axes=("cells", noun))
    except NonFiniteError as error:
        raise ValueError(
            f"The matrix holds NaN or infinity in {len(error.columns)} of its {noun}: "
            f"{listed(error.columns if names is None else names[error.columns])}. An outer join of data "
            "sets leaves NaN in the genes that one of them lacks: join with join='inner', or with "
            f"fill_value=0. Scaling a gene that is constant does it too. Drop those {noun}, leave them out "
            "with mask_var, or fill the values."
        ) from None


def _pick(adata: AnnData, settings: Settings) -> tuple[Any, pd.Index | None]:
    """The matrix and the names of its columns."""
    if settings.layer is not None and settings.obsm is not None:
        raise ValueError("layer and obsm each choose the matrix. Pass only one of them.")
    if settings.layer is not None:
        require_key(adata.layers, settings.layer, "layer", "layers")
        return adata.layers[settings.layer], adata.var_names
    if settings.obsm is None:
        if (x := adata.X) is None:
            raise ValueError(f"adata.X is empty. Pass obsm, or one of the layers: {listed(adata.layers)}.")
        return x, adata.var_names
    require_key(adata.obsm, settings.obsm, "obsm", "obsm")
    x = adata.obsm[settings.obsm]
    x = x.to_memory() if hasattr(x, "to_memory") and hasattr(x, "columns") else x
    if not isinstance(x, pd.DataFrame):
        return x, None
    if others := [name for name, dtype in x.dtypes.items() if dtype.kind not in "biuf"]:
        raise TypeError(
            f"adata.obsm[{settings.obsm!r}] has columns that are not numeric: {listed(others)}. Drop them."
        )
    is_single = (x.dtypes == np.float32).all()
    return x.to_numpy(np.float32 if is_single else float, na_value=np.nan), x.columns


def fingerprint(adata: AnnData, settings: Settings, matrix: Matrix | None = None) -> dict[str, str]:
    """Digests of what a result depends on. Without the matrix, only those of the names."""
    axes = {"cells": adata.obs_names} | ({"genes": adata.var_names} if settings.obsm is None else {})
    digests = {
        axis: hashlib.sha256("\0".join(map(str, names.tolist())).encode(errors="replace")).hexdigest()
        for axis, names in axes.items()
    }
    return digests | ({"values": matrix.digest} if matrix else {})


def reread_matrix(
    adata: AnnData, settings: Settings, mask: Array | None, earlier: dict[str, str], progress: Progress
) -> Matrix:
    """Read the matrix of an earlier run, and refuse if it is no longer the same."""
    changed = [name for name, digest in fingerprint(adata, settings).items() if digest != earlier[name]]
    if not changed:
        matrix = read_matrix(adata, settings, mask, progress)
        if matrix.digest == earlier["values"]:
            return matrix
    what = f"The {' and '.join(changed)}" if changed else "The values in the matrix"
    how = " (subset, reordered or renamed)" if changed else ""
    raise ValueError(
        f"{what} have changed{how} since fdr_pca ran, so its result no longer describes them. "
        "Run scfdrpca.tl.fdr_pca again."
    )
