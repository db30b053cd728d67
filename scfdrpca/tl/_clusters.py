"""Clusters from the scores, with no resolution to choose."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
from anndata import AnnData

from .._checks import check_seed
from .._clusters.finding import Found, find_clusters
from .._messages import counted, listed, warn
from .._resources import running
from .._scanpy import log_info
from .._store.cluster_inputs import open_embedding, read_labels
from .._store.cluster_names import merged_column
from .._store.clusters import (
    CLUSTERS,
    confidence_column,
    find_result,
    known_stability,
    named_result,
    require_free,
    write_clusters,
)
from .._store.inputs import Labels, require_writable
from .._types import Array, Seed
from ._cluster_steps import check_q, doubts_about, open_cells, result_of


def clusters(
    adata: AnnData,
    *,
    use_rep: str | None = None,
    batch_key: str | None = None,
    restrict_to: tuple[str, Sequence[Any]] | None = None,
    key_added: str = CLUSTERS,
    rng: Seed = 0,
    q: float = 0.05,
    layer: str | None = None,
    key: str | None = None,
    copy: bool = False,
) -> AnnData | None:
    """Cluster the cells on their scores, with no graph to build and no resolution to choose.

    Many resamples of the cells are clustered too finely, and their consensus is merged until every split has
    evidence: a gap, markers on both sides, or a gradient that the resamples keep cutting in the same place.
    With no component, all cells are one cluster. See :doc:`/clusters`.

    Parameters
    ----------
    adata
        Holds the scores. The matrix, which may be backed or a Dask array, is read once, for the markers.
        Without one, only gaps keep clusters apart.
    use_rep
        The entry of ``obsm`` to cluster on, such as Harmony's. By default the scores of the PCA.
    batch_key
        A column of ``obs``; by default that of the PCA. Markers must hold within its batches, wherever those
        hold both sides. A population that only some samples have stays apart, and is reported.
    restrict_to
        A column of ``obs`` and some of its labels, such as ``("fdr_clusters", ["3"])``. Each of those is
        split by itself, into ``"3,0"``, ``"3,1"`` and so on. All other cells keep their labels. To keep
        the first column too, pass another ``key_added``. ``use_rep``, ``batch_key`` and ``key`` default to
        those of the run that the labels come from, or else of ``"fdr_clusters"``.
    key_added
        The name of the column and of its entry in ``uns``. An earlier result is replaced, unless you have
        edited its column.
    rng
        Seeds the resamples.
    q
        The highest share of the splits that may rest on a false gap, and so cut through one cloud of cells.
    layer
        The values for the markers. By default those of the PCA, with its genes and covariates, or else
        ``X`` with ``var["highly_variable"]``. Counts are log-normalised first.
    key
        The ``key_added`` of the PCA.
    copy
        Return a copy, and leave ``adata`` as it is.

    Returns
    -------
    ``None``, or the copy if ``copy`` is true. These slots are set:

    ``obs["fdr_clusters"]``
        The clusters, numbered from ``"0"`` by their size.
    ``obs["fdr_clusters_confidence"]``
        From 0 to 1, how firmly the resamples put each cell in its cluster.
    ``uns["fdr_clusters"]``
        The stabilities, markers and splits, for :func:`scfdrpca.get.clusters`, :func:`scfdrpca.pl.clusters`
        and their relatives.

    Warns
    -----
    FDRWarning
        If a split mostly follows the batches.

    Examples
    --------
    >>> import scanpy as sc, scfdrpca
    >>> adata = sc.datasets.pbmc68k_reduced()
    >>> scfdrpca.tl.clusters(adata)
    >>> adata.obs["fdr_clusters"].value_counts().idxmax()
    '0'
    """
    require_writable(adata, copy=copy)
    q = check_q(q)
    seed = check_seed(rng)
    if not isinstance(key_added, str) or not key_added:
        raise ValueError(f"key_added must be a name, but is {key_added!r}.")
    require_free(adata, key_added, confidence_column(key_added))
    parents, chosen = _parents(adata, restrict_to)
    params: dict[str, Any] = {"groupby": key_added, "q": q, "use_rep": use_rep, "rng": seed}
    params |= {"batch_key": batch_key, "layer": layer, "key": key}
    earlier = {} if restrict_to is None else _earlier_params(adata, restrict_to[0])
    # Other scores would bring back what an integration has removed. A key names scores of its own.
    for name in ("use_rep", "key", "batch_key") if key is None else ("batch_key",):
        params[name] = earlier.get(name) if params[name] is None else params[name]

    with running("clusters") as progress:
        params["use_rep"], embedding = open_embedding(adata, params["use_rep"], params["key"], progress)
        cells, params = open_cells(adata, embedding, parents.codes >= 0, params)
        # With no component there is nothing to split the cells by.
        to_split = chosen if len(embedding.columns) else []
        found = find_clusters(cells, parents.codes, to_split, q, np.random.default_rng(seed))
        if restrict_to is not None:
            found = _with_earlier_doubt(adata, found, restrict_to[0], parents)
            params |= _history(params, earlier, restrict_to[0], [parents.names[each] for each in chosen])
        labels = _named(found, parents, is_nested=restrict_to is not None)
        merger = found.merger
        result = result_of(
            adata, cells, merger, labels, merger.singles, merger.standing_pairs(), params, key_added
        )

    result = replace(result, stability=found.stability)
    # Warnings come first: one that the user has made an error must leave the AnnData as it was.
    warn(*doubts_about(result))
    target = adata.copy() if copy else adata
    column = merged_column(labels, result.groups, result.written_names)
    confidence = found.confidence.astype(np.float32)
    write_clusters(target, result, column, {("obs", confidence_column(key_added)): confidence})
    log_info(f"clusters found {counted(len(labels.names), 'cluster')}")
    return target if copy else None


def _parents(adata: AnnData, restrict_to: Any) -> tuple[Labels, list[int]]:
    """The clusters to start from, and the places of those to split."""
    if not adata.n_obs:
        raise ValueError("The AnnData has no cells to cluster.")
    if restrict_to is None:
        return Labels(np.zeros(adata.n_obs, int), [""], np.zeros(1, int)), [0]
    if not isinstance(restrict_to, tuple | list) or len(restrict_to) != 2:
        raise ValueError(
            "restrict_to takes a column of obs and a list of its labels, such as ('fdr_clusters', ['0', "
            f"'3']), but is {restrict_to!r}."
        )
    column, wanted = restrict_to
    parents = read_labels(adata, column, "restrict_to")
    names = [str(name) for name in (wanted if pd.api.types.is_list_like(wanted) else [wanted])]
    missing = [name for name in names if name not in parents.names]
    if missing or not names:
        present = [parents.names[place] for place in np.argsort(parents.sort_keys)]
        raise ValueError(
            f"restrict_to names {listed(missing) if missing else 'no label'}, but the labels in "
            f"adata.obs[{column!r}] are {listed(present)}. A label such as '3,0' is a part of an earlier '3'."
        )
    return parents, [place for place, name in enumerate(parents.names) if name in names]


def _earlier_params(adata: AnnData, column: str) -> dict[str, Any]:
    result = find_result(adata, column) or named_result(adata, column) or find_result(adata, CLUSTERS)
    return {} if result is None else result.params


def _history(
    params: dict[str, Any], earlier: dict[str, Any], column: str, names: list[str]
) -> dict[str, Any]:
    """What the report needs. A split in place replaces the earlier result, and so continues its record."""
    is_continued = all(earlier.get(name) == params[name] for name in ("groupby", "use_rep", "pca", "q"))
    if column != params["groupby"] or not is_continued:
        return {"restrict_to": column, "restricted": names}
    first = {name: earlier[name] for name in ("restrict_to", "restricted") if name in earlier}
    return first | {"split_again": [*earlier.get("split_again", []), *names]}


def _with_earlier_doubt(adata: AnnData, found: Found, column: str, parents: Labels) -> Found:
    """A part comes back only if its parent does. Of a label that was not split here, nothing new is known."""

    def times(own: Array, earlier: Array, is_split: Array) -> Array:
        return own * np.where(np.isnan(earlier) & is_split, 1, earlier)

    split = np.flatnonzero(np.bincount(found.parents) > 1)
    stability = known_stability(adata, parents, column)[found.parents]
    confidence = np.full(adata.n_obs, np.nan)
    if confidence_column(column) in adata.obs.columns:
        confidence = pd.to_numeric(np.asarray(adata.obs[confidence_column(column)]), errors="coerce")
    return replace(
        found,
        stability=times(found.stability, stability, np.isin(found.parents, split)),
        confidence=times(found.confidence, confidence, np.isin(parents.codes, split)),
    )


def _named(found: Found, parents: Labels, *, is_nested: bool) -> Labels:
    """Within each parent, the largest cluster is the first."""
    sizes = np.bincount(found.codes[found.codes >= 0])
    order = np.lexsort((-sizes, parents.sort_keys[found.parents]))
    names = [""] * len(sizes)
    for parent, parent_name in enumerate(parents.names):
        parts = order[found.parents[order] == parent]
        for number, cluster in enumerate(parts):
            if not is_nested:
                names[cluster] = str(number)
            else:
                names[cluster] = f"{parent_name},{number}" if len(parts) > 1 else parent_name
    return Labels(found.codes, names, np.argsort(order))
