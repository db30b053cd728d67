"""Another alpha or side for a stored result."""

from dataclasses import replace
from types import EllipsisType

import numpy as np
from anndata import AnnData

from .._method.fit import fit
from .._resources import running
from .._store.formats import read_result
from .._store.inputs import require_writable
from .._store.staleness import reread
from .._types import Side
from .._version import __version__
from ._run import store_result


def reselect(
    adata: AnnData,
    alpha: float | None = None,
    *,
    side: Side | None = None,
    min_comps: int | None = None,
    layer: str | EllipsisType | None = ...,
    key: str | None = None,
    copy: bool = False,
) -> AnnData | None:
    """Change ``alpha``, ``side`` or ``min_comps`` without redoing the decomposition.

    The result is that of a fresh :func:`fdr_pca`. The matrix is read twice, to check that it is unchanged
    and to compute the scores. Only a selection past the stored loadings (at least 50, and those for
    ``alpha=0.5``) needs a new decomposition.

    Parameters
    ----------
    adata
        Holds a result of :func:`fdr_pca`, and the same values as then, under any names and in any order.
    alpha, side, min_comps
        As in :func:`fdr_pca`. What is not given stays as it was.
    layer
        Where the run's matrix is now, if it has moved: a layer, or ``None`` for ``X``.
    key
        The ``key_added`` of the run.
    copy
        Return a copy, and leave ``adata`` as it is.

    Returns
    -------
    ``None``, or the copy if ``copy`` is true. The run's slots are replaced.

    Examples
    --------
    >>> import scanpy as sc, scfdrpca
    >>> adata = sc.datasets.pbmc68k_reduced().raw.to_adata()
    >>> scfdrpca.tl.fdr_pca(adata, alpha=0.1)
    >>> before = adata.uns["fdr_pca"]["n_comps"]
    >>> scfdrpca.tl.reselect(adata, alpha=0.2)
    >>> adata.uns["fdr_pca"]["n_comps"] > before
    True
    """
    require_writable(adata, copy=copy)
    stored = read_result(adata, key).in_layer(layer)
    earlier = stored.model.options
    options = replace(
        earlier,
        alpha=earlier.alpha if alpha is None else alpha,
        side=earlier.side if side is None else side,
        min_comps=earlier.min_comps if min_comps is None else min_comps,
    )
    with running("reselect") as progress:
        stored, matrix = reread(adata, stored, progress)
        dtype = np.dtype(stored.location.dtype)
        model = stored.model.reselected(options)
        if model is not None:
            scores = model.scores(matrix, dtype)
        else:
            model, scores = fit(matrix, options, dtype.name)
            stored = replace(stored, version=__version__)
    return store_result(adata, replace(stored, model=model), scores, copy=copy)
