"""Tables of the tested pairs of clusters, and of the final clusters' markers."""

import numpy as np
import pandas as pd
from anndata import AnnData

from .._clusters.merging import PAIR_KINDS
from .._store.clusters import check_n_genes, final_names, read_clusters, top_markers


def cluster_pairs(
    adata: AnnData, groupby: str, *, n_genes: int = 5, gene_symbols: str | None = None
) -> pd.DataFrame:
    """The pairs that :func:`scfdrpca.tl.distinct_clusters` merged, in that order, then those it left apart.

    Parameters
    ----------
    adata
        Holds that result.
    groupby
        The column of ``obs`` that was tested, or the merged one.
    n_genes
        How many genes to name for each side, up to 20.
    gene_symbols
        A column of ``var`` whose names are shown in place of ``var_names``.

    Returns
    -------
    A row per pair, whose number :func:`scfdrpca.pl.clusters` takes as ``pair``.

    ``first``, ``second``, ``n_first``, ``n_second``
        The two sides and their numbers of cells, the larger first. A side can be an earlier merge.
    ``holds_first``, ``holds_second``
        The tested clusters on each side.
    ``verdict``, ``merged``
        ``"distinct"`` for a gap, and ``"markers"`` for markers on both sides. Else ``"gradient"``,
        ``"noise"`` or ``"too few cells"``, or ``"no gap"`` if there were no genes to tell those apart. And
        whether the sides were merged.
    ``p``, ``q``
        The gap's p-value, and its q-value when the pair was decided. A pair is distinct if that is at most
        the run's ``q``.
    ``marker_strength``, ``variance_share``
        How far the weaker side's three best markers are raised, in standard deviations; and what the split
        holds of the variance between all clusters.
    ``gradient_share``
        For a pair with neither a gap nor markers: the share of the cut that real components explain.
    ``batch_share``, ``follows_batch``
        With ``batch_key``: the share of the cut that the batches explain, and whether it is half or more.
    ``genes_first``, ``genes_second``
        The genes that best mark each side against the other, joined by commas. They describe the cut,
        and are no evidence for it: a cut through noise has such genes too.

    Examples
    --------
    >>> import scanpy as sc, scfdrpca
    >>> adata = sc.datasets.pbmc68k_reduced()
    >>> scfdrpca.tl.distinct_clusters(adata, "louvain")
    >>> pairs = scfdrpca.get.cluster_pairs(adata, "louvain")
    >>> bool(pairs.query("verdict == 'distinct'")["q"].max() <= 0.05)
    True
    """
    check_n_genes(n_genes)
    clusters = read_clusters(adata, groupby, gene_symbols)

    def column(field: str) -> list:
        return [getattr(pair, field) for pair in clusters.pairs]

    sides = ("first", "second")
    table = {side: pd.Series(map(clusters.name, column(side)), dtype=object) for side in sides}
    table |= {f"n_{side}": np.array(column(f"n_{side}"), int) for side in sides}
    table |= {
        "verdict": pd.Categorical(column("kind"), PAIR_KINDS),
        "merged": np.array(column("merged"), bool),
    }
    table |= {
        field: np.array(column(field), float)
        for field in ("p", "q", "marker_strength", "variance_share", "gradient_share")
    }
    if "batch_key" in clusters.params:
        table["batch_share"] = np.array(column("batch_share"), float)
        table["follows_batch"] = np.array(column("follows_batch"), bool)
    for field in ("genes_first", "genes_second"):
        genes = [", ".join(clusters.gene_names[places[:n_genes]]) for places in column(field)]
        table[field] = pd.Series(genes, dtype=object)
    table |= {f"holds_{side}": pd.Series(map(clusters.members, column(side)), dtype=object) for side in sides}
    return pd.DataFrame(table).rename_axis("pair")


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
    clusters = read_clusters(adata, groupby, gene_symbols)
    markers, rows = top_markers(clusters, n_genes)
    names = np.array(final_names(adata, clusters), object)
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
