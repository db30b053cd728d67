"""The merging of clusters that are not distinct."""

from dataclasses import replace
from numbers import Real
from typing import get_args

import numpy as np
from anndata import AnnData
from scipy import sparse

from .._checks import check_choice
from .._clusters.markers import group_markers
from .._clusters.merging import DISTINCT, MIN_SIDE, N_GENES, Merger
from .._clusters.partition import CellSample, Partition
from .._matrix import Matrix
from .._messages import listed, warn
from .._method.fit import fit
from .._method.model import RECIPE_FIT
from .._resources import running
from .._scanpy import log_info
from .._store.cluster_inputs import (
    graph_settings,
    open_embedding,
    open_expression,
    read_graph,
    stored_fit,
)
from .._store.clusters import (
    Clusters,
    default_column,
    merged_column,
    merged_names,
    require_free,
    write_clusters,
)
from .._store.inputs import Labels, require_writable
from .._types import Array, Merge

#: Each merge looks at all pairs again, so the time grows faster than the number of clusters.
_MAX_CLUSTERS = 500
#: Each test inverts a covariance matrix of the embedding.
_MAX_DIMENSIONS = 1000
#: A graph that was built on more genes than this is tested on their top components.
_MATRIX_COMPS = 100
_PLAIN_PCA = replace(RECIPE_FIT, scale=None, noise="equal", rank=0, min_comps=30)
#: Ribosomal and mitochondrial genes and MALAT1 differ between most clusters, and name none.
_UNINFORMATIVE = r"RP[LS]P?\d+[AXYL]?\d?$|RPSA$|MT-|MALAT1$"


def distinct_clusters(
    adata: AnnData,
    groupby: str,
    *,
    q: float = 0.05,
    merge: Merge = "unmarked",
    use_rep: str | None = None,
    neighbors_key: str | None = None,
    batch_key: str | None = None,
    layer: str | None = None,
    key: str | None = None,
    key_added: str | None = None,
    copy: bool = False,
) -> AnnData | None:
    """Merge neighbouring clusters, unless there is a gap between them or each has markers of its own.

    Cluster too finely, and let this take back the cuts that the data do not support. The least different
    pair merges first. A fresh fit on the cells of each merged pair then tells whether its cut followed a
    *gradient* or *noise*, or had *too few cells* to tell. Nothing is random, and nothing depends on the
    clusters' names. See :doc:`/clusters`.

    Parameters
    ----------
    adata
        Holds an embedding and scanpy's neighbour graph. The matrix, which may be backed or a Dask array, is
        read once, for the markers and the fresh fits. Without one, only gaps keep clusters apart.
    groupby
        The column of ``obs`` with the clusters, from any method. Cells with no label are left out.
    q
        The highest share of the splits at gaps that may be false, and so cut through one cloud of cells.
    merge
        ``"unmarked"`` merges the pairs that have neither a gap nor markers. ``"all"`` gives the coarse level
        of gaps alone. ``"noise"`` gives the finest, which also keeps the stages of a gradient apart, and the
        clusters that have too few cells to tell. A few cells with clear markers stay apart at every level.
    use_rep
        The entry of ``obsm`` in which to look for gaps, such as Harmony's. By default the scores of ``key``
        if that is given, else what the graph was built on.
    neighbors_key
        The ``key_added`` of ``sc.pp.neighbors``.
    batch_key
        A column of ``obs``; by default that of the PCA. Markers must hold within its batches. Gaps that
        mostly follow it are reported, and it does not count as a gradient.
    layer
        The normalised values, for the markers and the fresh fits.
        By default what ``fdr_pca`` ran on, or ``X``. Both take its
        genes and covariates too, or else ``var["highly_variable"]``. Counts are log-normalised first.
    key
        The ``key_added`` of ``fdr_pca``.
    key_added
        The name of the merged column and of its entry in ``uns``. By default ``f"{groupby}_distinct"``. An
        earlier result is replaced, unless you have edited its column.
    copy
        Return a copy, and leave ``adata`` as it is.

    Returns
    -------
    ``None``, or the copy if ``copy`` is true. For ``groupby="leiden"``, which stays, these slots are set:

    ``obs["leiden_distinct"]``
        The merged labels, such as ``"0+4+7"``, or ``"0+"`` for a longer list.
    ``uns["leiden_distinct"]``
        The pairs and the markers, for :func:`scfdrpca.get.cluster_pairs`,
        :func:`scfdrpca.get.cluster_markers` and their plots.

    Warns
    -----
    FDRWarning
        If a split mostly follows the batches, or a cluster of under 10 cells was merged.

    Examples
    --------
    >>> import scanpy as sc, scfdrpca
    >>> adata = sc.datasets.pbmc68k_reduced()
    >>> scfdrpca.tl.distinct_clusters(adata, "louvain")
    >>> adata.obs["louvain_distinct"].nunique() < adata.obs["louvain"].nunique()
    True
    """
    require_writable(adata, copy=copy)
    check_choice("merge", merge, get_args(Merge))
    if not isinstance(q, Real) or not 0 < float(q) < 1:
        raise ValueError(
            f"q must lie strictly between 0 and 1, but is {q!r}. It is the share of the splits that may be "
            "false, such as 0.05."
        )
    labels = _read_clusters(adata, groupby)
    column = default_column(groupby) if key_added is None else key_added
    if not isinstance(column, str) or column in {"", groupby}:
        raise ValueError(f"key_added must be a name other than groupby, but is {key_added!r}.")
    require_free(adata, column)
    fitted = stored_fit(adata, key)
    if batch_key is None and fitted is not None and fitted.location.batch_key in adata.obs.columns:
        batch_key = fitted.location.batch_key
    batches = None if batch_key is None else _read_batches(adata, batch_key)

    with running("distinct_clusters") as progress:
        layer, expression = open_expression(adata, fitted, layer, progress)
        if expression is None and merge == "noise":
            raise ValueError(
                "merge='noise' needs the genes, to tell noise from gradients, but adata.X is empty or has "
                "too few. Pass a layer that holds them, or leave out merge."
            )
        use_rep, embedding = open_embedding(adata, use_rep, key, neighbors_key, progress)
        scores = _scores(use_rep, embedding, labels)
        partition = Partition.of(labels.codes, scores, read_graph(adata, neighbors_key))
        sample = expression and CellSample.of(partition, replace(expression, batches=batches))
        counts = None if batches is None else _count_by_batch(partition, batches)
        merger = Merger(partition, float(q), sample, counts, progress)
        groups, pairs = merger.run(merge)
        groups.sort(key=lambda group: labels.sort_keys[list(group)].min())
        apart = [(pair.first, pair.second) for pair in pairs if {pair.first, pair.second} <= set(groups)]
        gene_names = adata.var_names[expression.columns if expression else []]
        is_eligible = ~np.asarray(gene_names.astype(str).str.match(_UNINFORMATIVE, case=False), bool)
        markers = sample and group_markers(sample, groups, apart, is_eligible, N_GENES)
    clusters = Clusters(
        params={
            "groupby": groupby,
            "q": float(q),
            "merge": merge,
            "use_rep": use_rep,
            "neighbors_key": neighbors_key,
            "batch_key": batch_key,
            "layer": layer,
            "key": key,
            "pca": fitted and fitted.digest,
            "neighbors": graph_settings(adata, neighbors_key),
        },
        column=column,
        names=labels.names,
        sort_keys=labels.sort_keys,
        sizes=np.array([len(cells) for cells in partition.cells]),
        digests=labels.digests(adata.obs_names),
        pairs=pairs,
        groups=groups,
        written_names=merged_names(groups, labels.names, labels.sort_keys),
        markers=markers,
        gene_names=gene_names,
        n_tests=merger.n_tests,
    )
    # Warnings come first: one that the user has made an error must leave the AnnData as it was.
    warn(*_doubts(clusters))
    target = adata.copy() if copy else adata
    write_clusters(target, clusters, merged_column(labels, groups, clusters.written_names))
    log_info(f"distinct_clusters left {len(groups)} of {len(labels.names)} clusters at q={q:g}")
    return target if copy else None


def _read_clusters(adata: AnnData, groupby: str) -> Labels:
    labels = Labels.of(adata, groupby, "groupby")
    if not labels.names:
        raise ValueError(f"No cell has a label in adata.obs[{groupby!r}]. Cluster the cells first.")
    if len(labels.names) > min(_MAX_CLUSTERS, max(adata.n_obs // 2, MIN_SIDE)):
        raise ValueError(
            f"adata.obs[{groupby!r}] has {len(labels.names)} different values for {adata.n_obs} cells. Pass "
            f"a column with at most {_MAX_CLUSTERS} clusters, or test the parts of a large atlas one by one."
        )
    return labels


def _read_batches(adata: AnnData, batch_key: str) -> Array:
    """Each cell's batch. The cells with no batch count as one more."""
    batches = Labels.of(adata, batch_key, "batch_key")
    n = adata.n_obs
    if 2 * len(batches.names) > n:
        raise ValueError(
            f"adata.obs[{batch_key!r}] has {len(batches.names)} different values for {n} cells. Pass as "
            "batch_key a column of batches or donors."
        )
    return batches.codes + 1


def _count_by_batch(partition: Partition, batches: Array) -> Array:
    return np.array([np.bincount(batches[cells], minlength=batches.max() + 1) for cells in partition.cells])


def _scores(name: str, embedding: Matrix, labels: Labels) -> Array:
    if embedding.axes[1] == "genes" and min(embedding.source.shape) > _MATRIX_COMPS:
        # Distances between clusters lie in the top components, and the other directions only add noise.
        return fit(embedding, _PLAIN_PCA, "float32")[1]
    if len(embedding.columns) > _MAX_DIMENSIONS:
        raise ValueError(
            f"{name!r} has {len(embedding.columns)} columns, and the test takes up to {_MAX_DIMENSIONS}. "
            "Pass an embedding as use_rep, such as 'X_pca'."
        )
    scores = embedding.load()
    scores = scores.toarray() if sparse.issparse(scores) else scores
    if n_bad := int((~np.isfinite(scores).all(axis=1) & (labels.codes >= 0)).sum()):
        raise ValueError(
            f"The embedding {name!r} holds NaN or infinity for {n_bad} cells. Drop them, or their labels."
        )
    return scores


def _doubts(clusters: Clusters) -> list[str]:
    pairs = clusters.pairs
    params = clusters.params
    doubts = []
    if by_batch := [pair for pair in pairs if pair.kind == DISTINCT and pair.follows_batch]:
        splits = [f"{clusters.name(pair.first)} | {clusters.name(pair.second)}" for pair in by_batch]
        doubts.append(
            f"These splits mostly follow {params['batch_key']!r}: {listed(splits)}. Their sides may be one "
            "cell type in different batches. If those should be alike, integrate them and cluster again."
        )
    if tiny := [clusters.name(pair.second) for pair in pairs if pair.merged and pair.n_second < MIN_SIDE]:
        doubts.append(
            f"These clusters have under {MIN_SIDE} cells, and were merged for want of evidence: "
            f"{listed(tiny)}. They may still be rare types. merge='noise' keeps them."
        )
    return doubts
