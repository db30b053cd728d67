"""A selection for plots and tables, from either kind of result."""

from typing import Any

from .._stats.selection import Selection
from .._subspace import SubspaceSelection
from .._warnings import warn
from . import _slots


def stored_result(adata: Any, key: str | None) -> _slots.Result:
    result = _slots.read(adata, key)
    if result.adata_shape != adata.shape:
        n_cells, n_genes = result.adata_shape
        warn(
            f"This result describes {n_cells} cells and {n_genes} genes, but the AnnData now has "
            f"{adata.n_obs} and {adata.n_vars}, as after a subset. Run scfdrpca.tl.fdr_pca again."
        )
    if _slots.is_replaced(adata, result):
        warn(
            "Another PCA, such as sc.pp.pca's, has replaced the one that this result describes. Run "
            "scfdrpca.tl.fdr_pca again, and give one of the two a key_added to keep both."
        )
    return result


def stored_selection(data: Any, key: str | None) -> Selection:
    return data._selection if isinstance(data, SubspaceSelection) else stored_result(data, key).selection
