"""The table of genes."""

from typing import Literal

import numpy as np
import pandas as pd
from anndata import AnnData

from .._checks import check_choice
from .._store.genes import read_gene_tests


def genes(
    adata: AnnData, *, wide: Literal["loading", "z", "q"] | None = None, key: str | None = None
) -> pd.DataFrame:
    """The result of :func:`scfdrpca.tl.significant_genes`, for the genes in the mask.

    Parameters
    ----------
    adata
        Holds that result.
    wide
        Give this one column as a matrix, with rows ``PC1``, ``PC2``, ... and a column per gene.
        ``wide="z"`` is the form that decoupler's methods take as ``data``.
    key
        The ``key_added`` of the run.

    Returns
    -------
    A row per ``component``, numbered from 1, and ``gene``, with its ``loading`` as in ``varm["PCs"]``, ``z``
    and ``q``. Within a component the most significant come first, so a filter on ``q`` gives a ranked list.

    Examples
    --------
    >>> import scanpy as sc, scfdrpca
    >>> adata = sc.datasets.pbmc68k_reduced().raw.to_adata()
    >>> scfdrpca.tl.fdr_pca(adata, alpha=0.2)
    >>> scfdrpca.tl.significant_genes(adata)
    >>> list(scfdrpca.get.genes(adata).query("component == 1 and q < 0.1"))
    ['component', 'gene', 'loading', 'z', 'q']
    """
    tests = read_gene_tests(adata, key)
    columns, (n_genes, k) = {"loading": tests.loadings, "z": tests.z, "q": tests.q}, tests.z.shape
    if wide is not None:
        check_choice("wide", wide, list(columns))
        return pd.DataFrame(columns[wide].T, index=[f"PC{i + 1}" for i in range(k)], columns=tests.names)
    rows, components = (
        np.argsort(-np.abs(tests.z), axis=0, kind="stable").T.ravel(),
        np.repeat(np.arange(k), n_genes),
    )
    values = {name: each[rows, components] for name, each in columns.items()}
    return pd.DataFrame({"component": components + 1, "gene": tests.names[rows], **values})
