"""The table of each final cluster's markers."""

import numpy as np
import pandas as pd
from anndata import AnnData

from .._store import clusters as stored


def cluster_markers(
    adata: AnnData, groupby: str, *, n_genes: int = 5, gene_symbols: str | None = None
) -> pd.DataFrame:
    """The best markers of each cluster that :func:`scfdrpca.tl.distinct_clusters` left.

    A gene ranks high if it is higher in the cluster than in each of its neighbours, and low in most other
    clusters. With ``batch_key``, neighbours are compared within batches. The genes help to name the clusters.
    They come from the cells that were clustered, so they carry no p-values.

    Parameters
    ----------
    adata
        Holds that result.
    groupby
        The column of ``obs`` that was tested, or the merged one.
    n_genes
        The most genes for each cluster, up to 20.
    gene_symbols
        A column of ``var`` whose names are shown in place of ``var_names``.

    Returns
    -------
    A row per cluster and gene, the best gene first.

    ``cluster``, ``holds``
        The cluster's present name in the merged column, and the tested clusters that it holds.
    ``gene``, ``effect``
        The gene, and by how many standard deviations it is higher than in the neighbours, on average.
    ``mean``, ``detected``, ``detected_elsewhere``
        Its mean value in the cluster, the share of the cluster's cells that have it, and the mean of that
        share over the other clusters.

    Examples
    --------
    >>> import scanpy as sc, scfdrpca
    >>> adata = sc.datasets.pbmc68k_reduced()
    >>> scfdrpca.tl.distinct_clusters(adata, "louvain")
    >>> "CD79A" in scfdrpca.get.cluster_markers(adata, "louvain")["gene"].tolist()
    True
    """
    clusters = stored.read(adata, groupby, gene_symbols)
    markers, rows = stored.top_markers(clusters, n_genes)
    names = np.array(stored.final_names(adata, clusters), object)
    holds = np.array([clusters.members(group) for group in clusters.groups], object)
    places = markers.groups[rows]
    detected = markers.detected[rows, places]
    return pd.DataFrame(
        {
            "cluster": pd.Categorical(names[places], pd.unique(names)),
            "holds": holds[places],
            "gene": clusters.gene_names[markers.genes[rows]],
            "effect": markers.effects[rows],
            "mean": markers.means[rows, places],
            "detected": detected,
            "detected_elsewhere": (markers.detected[rows].sum(axis=1) - detected) / max(len(names) - 1, 1),
        }
    )
