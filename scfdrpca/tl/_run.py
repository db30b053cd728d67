"""The last step of ``fdr_pca`` and ``reselect``."""

from anndata import AnnData

from .._scanpy import log_info
from .._store import slots
from .._store.result import Result
from .._types import Array
from .._warnings import warn
from . import _notices


def store(adata: AnnData, result: Result, scores: Array, *, copy: bool) -> AnnData | None:
    selection = result.model.selection
    # Warnings come first: one that the user has made an error must leave the AnnData as it was.
    warn(*_notices.about_result(adata, result))
    target = adata.copy() if copy else adata
    slots.write(target, result, scores)
    log_info(
        f"fdr_pca kept {selection.n_comps} components at alpha={selection.alpha:g} "
        f"(side={selection.side}, rank={selection.estimate.outliers.rank})"
    )
    return target if copy else None
