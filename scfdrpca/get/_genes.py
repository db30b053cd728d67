"""Tables of genes: their loadings and tests, and their signal in each cell."""

from collections.abc import Sequence
from types import EllipsisType
from typing import Literal

import numpy as np
import pandas as pd
from anndata import AnnData

from .._checks import check_choice
from .._messages import listed, warn
from .._method.genes import fitted_genes, other_genes, signal_count
from .._progress import Progress
from .._resources import running
from .._store.formats import lacks_means, read_result
from .._store.genes import find_genes, fitted_names, locate_unambiguously, ranked, read_genes, shown_names
from .._store.inputs import read_design, require_genes
from .._store.result import Result
from .._store.staleness import REPLACED, ChangedError, is_replaced, reread
from .._types import Array


def genes(
    adata: AnnData,
    *,
    rank_by: Literal["z", "weighted_loading"] | None = None,
    wide: Literal["loading", "weighted_loading", "z", "q"] | None = None,
    gene_symbols: str | None = None,
    key: str | None = None,
) -> pd.DataFrame:
    """The loadings of the genes in the mask, with the result of :func:`scfdrpca.tl.significant_genes`.

    To see what a component is, pass ``rank_by="weighted_loading"``. That is the ranking of
    :func:`scfdrpca.pl.genes`, and it needs no test. The square of a weighted loading is the gene's share of
    the component. After ``scale="noise"`` it is ``varm["PCs"]`` times ``var["fdr_pca_scale"]``, so that a
    quiet gene does not lead for its weight alone. Otherwise it is the loading.

    Parameters
    ----------
    adata
        Holds a result of :func:`scfdrpca.tl.fdr_pca`. For ``z`` and ``q`` its genes must have been tested.
    rank_by
        Within a component, the genes with the largest absolute value of this come first. By default ``z``
        if the genes have been tested.
    wide
        Give this one column as a matrix, with rows ``PC1``, ``PC2``, ... and a column per gene.
        ``wide="z"`` is the form that decoupler's methods take as ``data``.
    gene_symbols
        A column of ``var`` whose names are shown in place of ``var_names``. A gene without a symbol keeps
        its name, and genes that share one are shown as ``"symbol (name)"``.
    key
        The ``key_added`` of the run.

    Returns
    -------
    A row per ``component``, numbered from 1, and ``gene``, with its ``loading`` as in ``varm["PCs"]``, and
    ``z`` and ``q`` if it was tested. ``rank_by="weighted_loading"`` adds that column.

    Examples
    --------
    >>> import scanpy as sc, scfdrpca
    >>> adata = sc.datasets.pbmc68k_reduced().raw.to_adata()
    >>> scfdrpca.tl.fdr_pca(adata, alpha=0.2)
    >>> top = scfdrpca.get.genes(adata, rank_by="weighted_loading").groupby("component").head(10)
    >>> scfdrpca.tl.significant_genes(adata)
    >>> list(scfdrpca.get.genes(adata).query("component == 1 and q < 0.1"))
    ['component', 'gene', 'loading', 'z', 'q']
    """
    if rank_by is not None:
        check_choice("rank_by", rank_by, ["z", "weighted_loading"])
    if wide is not None:
        check_choice("wide", wide, ["loading", "weighted_loading", "z", "q"])
    table = read_genes(adata, key)
    rank_by = rank_by or ("weighted_loading" if table.z is None else "z")
    wanted = wide or rank_by
    names = shown_names(adata, gene_symbols)[table.rows]
    n_genes, k = table.loadings.shape
    columns = {"loading": table.loadings}
    if table.z is not None and table.q is not None:
        columns |= {"z": table.z, "q": table.q}
    if wanted == "weighted_loading":
        columns[wanted] = table.weighted_loadings
    if wanted not in columns:
        raise ValueError(
            "This selection's genes have not been tested. Run scfdrpca.tl.significant_genes first. To rank "
            "them without a test, pass rank_by='weighted_loading'."
        )
    if wide is not None:
        return pd.DataFrame(columns[wide].T, index=[f"PC{i + 1}" for i in range(k)], columns=names)
    rows = ranked(columns[rank_by]).T.ravel()
    components = np.repeat(np.arange(k), n_genes)
    values = {name: each[rows, components] for name, each in columns.items()}
    return pd.DataFrame({"component": components + 1, "gene": names[rows], **values})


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
    Cells by the named genes, in the units of the fitted values, and at times a little outside their range.
    After the recipe those are the values of :func:`~scfdrpca.pp.normalize_depth`, and not those in ``X``.

    Examples
    --------
    >>> import scanpy as sc, scfdrpca
    >>> adata = sc.datasets.pbmc68k_reduced().raw.to_adata()
    >>> scfdrpca.tl.fdr_pca(adata, alpha=0.2)
    >>> scfdrpca.get.denoised(adata, ["CD3D", "MS4A1"]).shape
    (700, 2)
    """
    result = read_result(adata, key).in_layer(layer)
    require_genes(result.location)
    wanted = pd.Index([genes] if isinstance(genes, str) else list(genes))
    columns = find_genes(adata, wanted, gene_symbols)
    with running("denoised") as progress:
        try:
            values = _from_matrix(adata, result, columns, progress)
        except ChangedError:
            if lacks_means(result):
                raise
            values = _from_scores(adata, result, adata.var_names[columns])
    if is_replaced(adata, result):
        warn(REPLACED)
    return pd.DataFrame(values, index=adata.obs_names, columns=wanted, copy=False)


def _from_matrix(adata: AnnData, result: Result, columns: Array, progress: Progress) -> Array:
    result, matrix = reread(adata, result, progress)
    model = result.model
    dtype = np.promote_types(result.location.dtype, np.float32)
    scores = model.scores(matrix, dtype, signal_count(model))
    values = np.empty((adata.n_obs, len(columns)), dtype)
    is_fitted = np.isin(columns, matrix.columns)
    values[:, is_fitted] = fitted_genes(
        model, scores, np.searchsorted(matrix.columns, columns[is_fitted]), matrix.covariates
    )
    if not is_fitted.all():
        others, order = np.unique(columns[~is_fitted], return_inverse=True)
        values[:, ~is_fitted] = other_genes(model, scores, matrix, others)[:, order]
    return values


def _from_scores(adata: AnnData, result: Result, wanted: pd.Index) -> Array:
    rows = locate_unambiguously(fitted_names(adata, result), wanted, "The result")
    scores = adata.obsm.get(result.keys.obsm)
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
    return fitted_genes(
        result.model, np.asarray(scores), rows, read_design(adata, result.location, result.model)
    )
