"""The table of what the columns of ``obs`` explain."""

from collections.abc import Sequence

import pandas as pd
from anndata import AnnData

from .._store.associations import association_table


def associations(
    adata: AnnData, keys: str | Sequence[str] | None = None, *, key: str | None = None
) -> pd.DataFrame:
    """The share of each kept component's variance that each column of ``obs`` explains.

    It is the R² of a regression of the component's scores on that column alone, so the shares of related
    columns overlap. Numbers get one slope, and anything else a mean for each level. Whole numbers under a
    batch's name, such as ``batch`` or ``donor_id``, are levels too. Under another name, a few whole numbers
    could be either, which is an error. Cells with a missing or infinite value are left out for that column.

    A large share is no proof of an artefact: cell types differ in depth, and donors in their cell types.

    Parameters
    ----------
    adata
        Holds a result of :func:`scfdrpca.tl.fdr_pca`.
    keys
        Columns of ``obs``. By default those of quality and batches that vary, under the names that scanpy,
        Seurat and CELLxGENE give them, such as ``total_counts``, ``pct_counts_mt``, ``nCount_RNA``,
        ``percent.mt``, ``batch``, ``sample``, ``orig.ident``, ``donor_id`` and ``assay``; and the run's
        ``batch_key``.
    key
        The ``key_added`` of the run.

    Returns
    -------
    A row per ``component``, numbered from 1, and a column per key, with shares from 0 to 1. A constant
    column has 0, and one without any value has NaN. ``attrs["overall"]`` holds each key's share of all
    components together.

    Examples
    --------
    >>> import scanpy as sc, scfdrpca
    >>> adata = sc.datasets.pbmc68k_reduced().raw.to_adata()
    >>> scfdrpca.tl.fdr_pca(adata, alpha=0.2)
    >>> shares = scfdrpca.get.associations(adata)
    >>> list(shares)
    ['n_genes', 'percent_mito', 'n_counts', 'S_score', 'G2M_score', 'phase']

    To leave components out of the neighbour graph, give scanpy the others under a new name:

    >>> keep = (shares["n_counts"] < 0.3).to_numpy()  # Or, by number: shares.index != 3
    >>> adata.obsm["X_pca_kept"] = adata.obsm["X_pca"][:, keep]
    >>> sc.pp.neighbors(adata, use_rep="X_pca_kept")
    """
    return association_table(adata, keys, key)
