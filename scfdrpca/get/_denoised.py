"""The low-rank estimate of some genes."""

from collections.abc import Sequence
from dataclasses import replace
from types import EllipsisType

import numpy as np
import pandas as pd
from anndata import AnnData

from .._checks import listed
from .._matrix.threads import thread_budget
from .._model import denoising
from .._progress import Progress
from .._store import slots
from .._store.current import REPLACED, is_replaced
from .._store.genes import fitted_names, positions
from .._store.inputs import read_design, read_matrix, require_genes
from .._store.rereading import ChangedError, reread
from .._store.result import Result
from .._store.symbols import find_genes
from .._types import Array
from .._warnings import warn


def denoised(
    adata: AnnData,
    genes: str | Sequence[str],
    *,
    gene_symbols: str | None = None,
    layer: str | EllipsisType | None = ...,
    key: str | None = None,
) -> pd.DataFrame:
    """The estimated signal in some genes, for plots.

    **Do not test on these values, or run a second PCA on them.** They are a few components' worth of
    numbers spread over all cells, so their noise is gone and any difference looks significant.

    Every component that holds signal is used, whatever ``alpha`` was, and is shrunk by its two overlaps::

        estimate = mean + sum of  score * loading / (1 / overlap_genes + 1 / overlap_cells - 1)

    The effects of ``covariates`` are added back, and a gene outside the mask is regressed on the scores.
    After a subset or a change of values, only the stored scores of the kept components are used, with a
    warning.

    Parameters
    ----------
    adata
        Holds a result of :func:`scfdrpca.tl.fdr_pca`.
    genes
        Names from ``var_names``. Only these columns are built.
    gene_symbols
        A column of ``var`` whose names are accepted too. Ask for a symbol that genes share by its ID.
    layer
        Where the run's matrix is now, if it has moved: a layer, or ``None`` for ``X``.
    key
        The ``key_added`` of the run.

    Returns
    -------
    Cells by the named genes, in the units of the input. Values can lie a little outside its range.

    Examples
    --------
    >>> import scanpy as sc, scfdrpca
    >>> adata = sc.datasets.pbmc68k_reduced().raw.to_adata()
    >>> scfdrpca.tl.fdr_pca(adata, alpha=0.2)
    >>> scfdrpca.get.denoised(adata, ["CD3D", "MS4A1"]).shape
    (700, 2)
    """
    result = slots.read(adata, key).in_layer(layer)
    require_genes(result.place)
    wanted = pd.Index([genes] if isinstance(genes, str) else list(genes))
    columns = find_genes(adata, wanted, gene_symbols)
    with thread_budget(), Progress("denoised") as progress:
        try:
            values = _from_matrix(adata, result, columns, progress)
        except ChangedError:
            if result.model.mean is None:
                raise
            values = _from_scores(adata, result, adata.var_names[columns])
    if is_replaced(adata, result):
        warn(REPLACED)
    return pd.DataFrame(values, index=adata.obs_names, columns=wanted, copy=False)


def _from_matrix(adata: AnnData, result: Result, columns: Array, progress: Progress) -> Array:
    result, survey = reread(adata, result, progress)
    model, dtype = result.model, np.promote_types(result.place.dtype, np.float32)
    scores = model.scores(survey, dtype, denoising.signal_count(model))
    values, is_fitted = np.empty((adata.n_obs, len(columns)), dtype), np.isin(columns, survey.columns)
    values[:, is_fitted] = denoising.fitted_genes(
        model, scores, np.searchsorted(survey.columns, columns[is_fitted]), survey.design
    )
    if not is_fitted.all():
        others, order = np.unique(columns[~is_fitted], return_inverse=True)
        surveyed = read_matrix(adata, result.place, survey.source, others, progress, survey.design)
        surveyed = replace(surveyed, weights=survey.weights, batches=survey.batches)
        values[:, ~is_fitted] = denoising.other_genes(model, scores, surveyed, survey.distinct_rows)[:, order]
    return values


def _from_scores(adata: AnnData, result: Result, wanted: pd.Index) -> Array:
    rows, scores = (
        positions(fitted_names(adata, result), wanted, "The result"),
        adata.obsm.get(result.keys.obsm),
    )
    changed = "The cells, genes or values have changed since fdr_pca ran"
    if scores is None or is_replaced(adata, result):
        raise ValueError(f"{changed}, and its scores are gone. Run scfdrpca.tl.fdr_pca again.")
    if (rows < 0).any():
        raise ValueError(
            f"{changed}, so genes outside its mask cannot be estimated: {listed(wanted[rows < 0])}. Run "
            "scfdrpca.tl.fdr_pca again."
        )
    warn(
        f"{changed}, so the estimate rests on the {scores.shape[1]} components in "
        f"obsm[{result.keys.obsm!r}] alone. If the matrix of that run is now elsewhere, pass it as layer."
    )
    return denoising.fitted_genes(
        result.model, np.asarray(scores), rows, read_design(adata, result.place, result.model)
    )
