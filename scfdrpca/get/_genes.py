"""The table of genes."""

from typing import Literal

import numpy as np
import pandas as pd
from anndata import AnnData

from .._checks import check_choice
from .._store.genes import ranked, read_genes
from .._store.symbols import shown_names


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
    names, (n_genes, k) = shown_names(adata, gene_symbols)[table.rows], table.loadings.shape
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
    rows, components = ranked(columns[rank_by]).T.ravel(), np.repeat(np.arange(k), n_genes)
    values = {name: each[rows, components] for name, each in columns.items()}
    return pd.DataFrame({"component": components + 1, "gene": names[rows], **values})
