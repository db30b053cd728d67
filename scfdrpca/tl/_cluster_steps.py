"""The steps that ``clusters`` and ``distinct_clusters`` share."""

from dataclasses import replace
from numbers import Real
from typing import Any

import numpy as np
from anndata import AnnData
from scipy import sparse

from .._clusters.cuts import MIN_SIDE
from .._clusters.finding import Cells
from .._clusters.markers import group_markers
from .._clusters.merging import Merger, Pair
from .._clusters.partition import Group
from .._clusters.runs import N_RUNS
from .._matrix import Matrix
from .._messages import listed
from .._method.fit import fit
from .._method.model import RECIPE_FIT
from .._store.cluster_format import Clusters
from .._store.cluster_inputs import batch_codes, open_expression, stored_fit, usual_batch_key
from .._store.cluster_names import merged_names
from .._store.inputs import Labels, name_hashes
from .._types import Array

#: Each test inverts a covariance matrix of the embedding.
_MAX_DIMENSIONS = 1000
#: A matrix of more genes than this is reduced to its top components.
_MATRIX_COMPS = 100
_PLAIN_PCA = replace(RECIPE_FIT, scale=None, noise="equal", rank=0, min_comps=30)


def check_q(q: Any) -> float:
    if not isinstance(q, Real) or not 0 < float(q) < 1:
        raise ValueError(
            f"q must lie strictly between 0 and 1, but is {q!r}. It is the share of the splits that may be "
            "false, such as 0.05."
        )
    return float(q)


def open_cells(
    adata: AnnData, embedding: Matrix, is_labelled: Array, params: dict[str, Any]
) -> tuple[Cells, dict[str, Any]]:
    """And the settings, with the layer and the batches that the PCA supplies."""
    fitted = stored_fit(adata, params["key"])
    batch_key = usual_batch_key(adata, fitted) if params["batch_key"] is None else params["batch_key"]
    batches = batch_codes(adata, batch_key)
    layer, expression = open_expression(adata, fitted, params["layer"], embedding.progress)
    cells = Cells(_scores(params["use_rep"], embedding, is_labelled), expression, batches, embedding.progress)
    found = {"batch_key": batch_key, "layer": layer, "pca": fitted and fitted.digest, "n_runs": N_RUNS}
    return cells, params | found


def _scores(name: str, embedding: Matrix, is_labelled: Array) -> Array:
    if not len(embedding.columns):
        # With no component, all cells lie in one place.
        return np.zeros((embedding.n_cells, 1))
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
    if n_bad := int((~np.isfinite(scores).all(axis=1) & is_labelled).sum()):
        raise ValueError(f"The embedding {name!r} holds NaN or infinity for {n_bad} cells. Drop those cells.")
    return scores


def result_of(
    adata: AnnData,
    cells: Cells,
    merger: Merger,
    labels: Labels,
    groups: list[Group],
    pairs: list[Pair],
    params: dict[str, Any],
    column: str,
) -> Clusters:
    """``labels`` are the clusters of the merger, and ``groups`` what is left of them."""
    groups = sorted(groups, key=lambda group: labels.sort_keys[list(group)].min())
    gene_names = adata.var_names[cells.expression.columns if cells.expression else []]
    return Clusters(
        params=params,
        column=column,
        names=labels.names,
        sort_keys=labels.sort_keys,
        sizes=np.array([len(each) for each in merger.partition.cells]),
        digests=labels.digests(adata.obs_names),
        cell_hashes=name_hashes(adata.obs_names),
        cell_codes=labels.codes.astype(np.int16),
        stability=np.full(len(labels.names), np.nan),
        pairs=pairs,
        groups=groups,
        written_names=merged_names(groups, labels.names, labels.sort_keys),
        markers=None if merger.sample is None else group_markers(merger.sample, groups, gene_names),
        gene_names=gene_names,
        n_tests=merger.n_tests,
    )


def doubts_about(clusters: Clusters) -> list[str]:
    pairs = clusters.pairs
    params = clusters.params
    doubts = []
    if by_batch := [pair for pair in pairs if not pair.merged and pair.follows_batch]:
        splits = [f"{clusters.name(pair.first)} | {clusters.name(pair.second)}" for pair in by_batch]
        doubts.append(
            f"These splits mostly follow {params['batch_key']!r}: {listed(splits)}. One side may be a "
            "population that only some samples have, or the same cell type in other batches. If the batches "
            "should be alike, integrate them and cluster again."
        )
    if tiny := [clusters.name(pair.second) for pair in pairs if pair.merged and pair.n_second < MIN_SIDE]:
        doubts.append(
            f"These clusters have under {MIN_SIDE} cells, and were merged for want of evidence: "
            f"{listed(tiny)}. They may still be rare types. merge='noise' keeps them."
        )
    return doubts
