"""The merging of clusters that are not distinct."""

from typing import get_args

import numpy as np
from anndata import AnnData

from .._checks import check_choice, check_seed
from .._clusters.finding import merger_for
from .._messages import warn
from .._resources import running
from .._scanpy import log_info
from .._store.cluster_inputs import is_graph_stale, open_embedding, open_graph_input, read_labels
from .._store.cluster_names import merged_column
from .._store.clusters import default_column, require_free, write_clusters
from .._store.inputs import require_writable
from .._types import Merge, Seed
from ._cluster_steps import check_q, doubts_about, open_cells, result_of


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
    rng: Seed = 0,
    copy: bool = False,
) -> AnnData | None:
    """Merge the neighbouring clusters of your own clustering that no evidence sets apart.

    The rules are those of :func:`scfdrpca.tl.clusters`, which needs no clustering to start from. A fresh fit
    on the cells of each merged pair tells whether its cut followed a *gradient* or *noise*, or had *too few
    cells* to tell. Nothing depends on the clusters' names. See :doc:`/clusters`.

    Parameters
    ----------
    adata
        Holds an embedding. The matrix, which may be backed or a Dask array, is read once, for the markers
        and the fresh fits. Without one, only gaps keep clusters apart.
    groupby
        The column of ``obs`` with the clusters, from any method. Cells with no label are left out.
    q
        The highest share of the splits that may rest on a false gap, and so cut through one cloud of cells.
    merge
        ``"unmarked"`` merges the pairs that have no gap, no markers and no recurring gradient. ``"all"``
        gives the coarse level of gaps alone. ``"noise"`` gives the finest, which keeps every gradient, and
        the clusters that have too few cells to tell. A few cells with clear markers always stay apart.
    use_rep
        The entry of ``obsm`` in which to look for gaps, such as Harmony's. By default the scores of ``key``
        if that is given, else what scanpy's graph was built on, or else the PCA's scores.
    neighbors_key
        The ``key_added`` of ``sc.pp.neighbors``. That graph only names the embedding.
    batch_key
        A column of ``obs``; by default that of the PCA. Markers must hold within its batches, wherever those
        hold both sides. Splits that mostly follow it are reported.
    layer
        The values for the markers and the fresh fits. By default those of the PCA, with its genes and
        covariates, or else ``X`` with ``var["highly_variable"]``. Counts are log-normalised first.
    key
        The ``key_added`` of ``fdr_pca``.
    key_added
        The name of the merged column and of its entry in ``uns``. By default ``f"{groupby}_distinct"``. An
        earlier result is replaced, unless you have edited its column.
    rng
        Seeds the resamples, which show whether a split recurs.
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
        If a split mostly follows the batches, a cluster of under 10 cells was merged, or scanpy's graph is
        older than the embedding.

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
    q = check_q(q)
    seed = check_seed(rng)
    labels = read_labels(adata, groupby, "groupby")
    column = default_column(groupby) if key_added is None else key_added
    if not isinstance(column, str) or column in {"", groupby}:
        raise ValueError(f"key_added must be a name other than groupby, but is {key_added!r}.")
    require_free(adata, column)

    with running("distinct_clusters") as progress:
        follows_graph = use_rep is None and key is None
        if follows_graph:
            use_rep, embedding = open_graph_input(adata, neighbors_key, progress)
        else:
            use_rep, embedding = open_embedding(adata, use_rep, key, progress)
        if not len(embedding.columns):
            raise ValueError(
                f"adata.obsm[{use_rep!r}] has no components, so these data show no structure that could set "
                "clusters apart. Treat the cells as one cluster, or bring more of them. To test the clusters "
                "all the same, run scfdrpca.tl.fdr_pca with min_comps=3."
            )
        params = {"groupby": groupby, "q": q, "merge": merge, "use_rep": use_rep, "rng": seed}
        params |= {"neighbors_key": neighbors_key, "batch_key": batch_key, "layer": layer, "key": key}
        cells, params = open_cells(adata, embedding, labels.codes >= 0, params)
        if cells.expression is None and merge == "noise":
            raise ValueError(
                "merge='noise' needs the genes, to tell noise from gradients, but adata.X is empty or has "
                "too few. Pass a layer that holds them, or leave out merge."
            )
        merger = merger_for(cells, labels.codes, q, np.random.default_rng(seed))
        result = result_of(adata, cells, merger, labels, *merger.run(merge), params, column)

    doubts = doubts_about(result)
    if follows_graph and use_rep in adata.obsm and is_graph_stale(adata, neighbors_key, cells.scores):
        doubts.append(
            f"The neighbour graph was built on other values than adata.obsm[{use_rep!r}] holds now, as "
            f"after a new PCA. The tests used the present values, but {groupby!r} may stem from the old "
            "graph. Run sc.pp.neighbors and the clustering again."
        )
    # Warnings come first: one that the user has made an error must leave the AnnData as it was.
    warn(*doubts)
    target = adata.copy() if copy else adata
    write_clusters(target, result, merged_column(labels, result.groups, result.written_names), {})
    log_info(f"distinct_clusters left {len(result.groups)} of {len(labels.names)} clusters at q={q:g}")
    return target if copy else None
