"""Tables of clusters, of their markers, and of the splits between them."""

import numpy as np
import pandas as pd
from anndata import AnnData

from .._checks import check_count
from .._clusters.merging import PAIR_KINDS
from .._store.cluster_inputs import stored_fit, usual_batch_key
from .._store.cluster_names import in_order
from .._store.clusters import CLUSTERS, find_result, known_stability, present_labels, read_clusters
from .._store.inputs import Labels
from .._store.recipes import cell_totals
from ._markers import check_n_genes, read_markers


def clusters(
    adata: AnnData, groupby: str = CLUSTERS, *, n_genes: int = 5, gene_symbols: str | None = None
) -> pd.DataFrame:
    """One row for each cluster, with what you need to name it or to doubt it.

    Parameters
    ----------
    adata
        Holds a result of :func:`scfdrpca.tl.clusters`, or labels of your own.
    groupby
        Any column of labels in ``obs``. Clusters that you have given one name are pooled.
    n_genes
        How many markers to name, up to 20.
    gene_symbols
        A column of ``var`` whose names are shown in place of ``var_names``.

    Returns
    -------
    A table indexed by the clusters' names. A column is left out if nothing is known of it.

    ``cells``
        The number of cells.
    ``stability``
        From 0 to 1, how well the cluster comes back when the cells are resampled. From 0.8 on we call it
        :ref:`stable <stability>`.
    ``markers``
        The best genes of :func:`scfdrpca.get.cluster_markers`, joined by commas.
    ``median_counts``, ``mito_share``
        The median of the cells' total counts, and of their share of mitochondrial counts. Poor cells have
        few counts and a high share, and doublets have many counts.
    ``largest_sample``, ``sample_share``
        With ``batch_key``, the batch that gives the most cells, and its share of them.

    Examples
    --------
    >>> import scanpy as sc, scfdrpca
    >>> adata = sc.datasets.pbmc68k_reduced()
    >>> scfdrpca.tl.clusters(adata)
    >>> int(scfdrpca.get.clusters(adata)["cells"].sum())
    700
    """
    check_n_genes(n_genes)
    marked = read_markers(adata, groupby, gene_symbols)
    labels = Labels.of(adata, marked.column, "groupby")
    names = pd.Index(labels.names, name="cluster", dtype=object)
    table = pd.DataFrame({"cells": np.bincount(labels.codes[labels.codes >= 0])}, names)
    table["stability"] = known_stability(adata, labels, marked.column)
    mito = pd.Series(np.nan, names)
    if marked.markers is not None:
        best = marked.table(n_genes).groupby("cluster", observed=False)["gene"]
        table["markers"] = pd.Series({name: ", ".join(genes) for name, genes in best}, dtype=object)
        mito = pd.Series(marked.markers.mito, marked.names).groupby(level=0).median()

    def medians(values: np.ndarray) -> np.ndarray:
        by_cluster = pd.Series(pd.to_numeric(np.asarray(values), errors="coerce")).groupby(labels.codes)
        return by_cluster.median().drop(-1, errors="ignore").to_numpy()

    fitted = stored_fit(adata, marked.params.get("key"))
    totals = None if fitted is None else cell_totals(adata, fitted.recipe)
    if totals is None and "total_counts" in adata.obs.columns:
        totals = adata.obs["total_counts"]
    table["median_counts"] = np.nan if totals is None else medians(totals)
    # scanpy's own column still holds after the mitochondrial genes have been dropped.
    has_mito = "pct_counts_mt" in adata.obs.columns
    table["mito_share"] = medians(adata.obs["pct_counts_mt"]) / 100 if has_mito else mito

    batch_key = marked.params.get("batch_key") or usual_batch_key(adata, fitted)
    if batch_key in adata.obs.columns:
        samples = np.asarray(adata.obs[batch_key]).astype(str)
        by_sample = pd.crosstab(labels.codes, samples).drop(-1, errors="ignore").set_axis(names)
        table["largest_sample"] = by_sample.idxmax(axis=1)
        table["sample_share"] = by_sample.max(axis=1) / table["cells"]
    return table.dropna(axis=1, how="all").iloc[np.argsort(labels.sort_keys)]


def cluster_level(adata: AnnData, n_clusters: int, groupby: str = CLUSTERS) -> pd.Series:
    """A coarser level of the clusters, as the axis of :func:`scfdrpca.pl.clusters` numbers them.

    Parameters
    ----------
    adata
        Holds a result of :func:`scfdrpca.tl.clusters` or :func:`scfdrpca.tl.distinct_clusters`.
    n_clusters
        How many clusters are to be left. The clusters that touch most are joined first.
    groupby
        The column of ``obs`` that the result belongs to.

    Returns
    -------
    A label for each cell, such as ``"0+3+4"``, to put in a column of ``obs``.

    Examples
    --------
    >>> import scanpy as sc, scfdrpca
    >>> adata = sc.datasets.pbmc68k_reduced()
    >>> scfdrpca.tl.clusters(adata)
    >>> adata.obs["coarse"] = scfdrpca.get.cluster_level(adata, 3)
    >>> adata.obs["coarse"].nunique()
    3
    """
    result = read_clusters(adata, groupby, None)
    if check_count("n_clusters", n_clusters, minimum=1) > len(result.groups):
        raise ValueError(
            f"There are only {len(result.groups)} clusters, but n_clusters is {n_clusters}. To split some of "
            "them further, pass restrict_to to scfdrpca.tl.clusters."
        )
    leaves = {cluster: [cluster] for cluster in range(len(result.names))}
    for _, upper, lower in result.forks()[: len(result.names) - n_clusters]:
        leaves |= dict.fromkeys(upper + lower, upper + lower)
    joined = {}
    for cluster in np.argsort(result.sort_keys):
        members = in_order(leaves[cluster], result.names, result.sort_keys)
        joined[result.names[cluster]] = "+".join(members)
    tested = result.params["groupby"]
    cure = "Cluster again under another key_added, and pass that as groupby."
    if find_result(adata, groupby) is None:
        cure = f"Pass groupby={result.column!r}."
        tested = groupby
    if present_labels(adata, result, tested) is None or len(joined) < len(result.names):
        raise ValueError(f"adata.obs[{tested!r}] no longer tells the tested clusters apart. {cure}")
    labels = Labels.of(adata, tested, "groupby")
    # The last place serves the code -1.
    values = np.array([*(joined[name] for name in labels.names), None], object)[labels.codes]
    return pd.Series(pd.Categorical(values, list(dict.fromkeys(joined.values()))), adata.obs_names)


def cluster_pairs(
    adata: AnnData, groupby: str = CLUSTERS, *, n_genes: int = 5, gene_symbols: str | None = None
) -> pd.DataFrame:
    """The evidence between neighbouring clusters.

    The pairs that :func:`scfdrpca.tl.distinct_clusters` merged come first, in that order.

    Parameters
    ----------
    adata
        Holds a result of :func:`scfdrpca.tl.clusters` or :func:`scfdrpca.tl.distinct_clusters`.
    groupby
        The column of ``obs`` that was written, or the one that was tested.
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
    ``recurrence``
        From 0 to 1, how well Leiden at moderate resolutions repeats the split on resampled cells.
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
    result = read_clusters(adata, groupby, gene_symbols)

    def column(field: str) -> list:
        return [getattr(pair, field) for pair in result.pairs]

    sides = ("first", "second")
    table = {side: pd.Series(map(result.name, column(side)), dtype=object) for side in sides}
    table |= {f"n_{side}": np.array(column(f"n_{side}"), int) for side in sides}
    table |= {
        "verdict": pd.Categorical(column("kind"), PAIR_KINDS),
        "merged": np.array(column("merged"), bool),
    }
    table |= {
        field: np.array(column(field), float)
        for field in ("p", "q", "marker_strength", "variance_share", "recurrence", "gradient_share")
    }
    if "batch_key" in result.params:
        table["batch_share"] = np.array(column("batch_share"), float)
        table["follows_batch"] = np.array(column("follows_batch"), bool)
    for field in ("genes_first", "genes_second"):
        genes = [", ".join(result.gene_names[places[:n_genes]]) for places in column(field)]
        table[field] = pd.Series(genes, dtype=object)
    table |= {f"holds_{side}": pd.Series(map(result.members, column(side)), dtype=object) for side in sides}
    return pd.DataFrame(table).rename_axis("pair")


def cluster_markers(
    adata: AnnData, groupby: str = CLUSTERS, *, n_genes: int = 5, gene_symbols: str | None = None
) -> pd.DataFrame:
    """The best markers of each cluster, or of each of your own labels.

    A gene ranks high if it is higher in the cluster than in each of its neighbours, and low in most other
    clusters. With ``batch_key``, neighbours are compared within batches. The genes help to name the clusters.
    They come from the cells that were clustered, so they carry no p-values.

    Parameters
    ----------
    adata
        Holds a result on clusters, which stores its markers. For other labels the matrix is read once.
    groupby
        Any column of labels in ``obs``. Clusters that you have given one name are pooled. A column that
        :func:`scfdrpca.tl.distinct_clusters` has tested stands for the merged one.
    n_genes
        The most genes for each cluster, up to 20.
    gene_symbols
        A column of ``var`` whose names are shown in place of ``var_names``.

    Returns
    -------
    A row per cluster and gene, the best gene first.

    ``cluster``, ``holds``
        The cluster's present name, and the tested clusters that it holds.
    ``gene``, ``effect``
        The gene, and by how many standard deviations it is higher than in the neighbours, on average.
    ``mean``, ``detected``, ``detected_elsewhere``
        Its mean value in the cluster, the share of the cluster's cells that have it, and the mean of that
        share over the other clusters.

    Examples
    --------
    >>> import scanpy as sc, scfdrpca
    >>> adata = sc.datasets.pbmc68k_reduced()
    >>> markers = scfdrpca.get.cluster_markers(adata, "bulk_labels", n_genes=1)
    >>> markers.set_index("cluster").loc["CD19+ B", "gene"]
    'CD79A'
    """
    check_n_genes(n_genes)
    return read_markers(adata, groupby, gene_symbols).table(n_genes)
