"""The markers of any column of labels: the stored ones while they hold, or else fresh ones."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd
from anndata import AnnData

from .._checks import check_count
from .._clusters.markers import MAX_CELLS, N_GENES, Markers, group_markers
from .._clusters.partition import cells_of
from .._clusters.sample import CellSample
from .._resources import running
from .._store.cluster_format import Clusters
from .._store.cluster_inputs import batch_codes, open_expression, read_labels, stored_fit, usual_batch_key
from .._store.clusters import (
    CLUSTERS,
    as_shown,
    find_result,
    named_result,
    no_result_error,
    present_labels,
    read_clusters,
)
from .._store.inputs import Labels, name_hashes
from .._types import Array

#: With very many labels each gives fewer cells, but no fewer than the second number.
_MAX_SAMPLED = 30_000
_MIN_PER_LABEL = 100


@dataclass(frozen=True, eq=False)
class Marked:
    """The labels of one column, in the order of the markers' groups."""

    column: str
    params: dict[str, Any]
    names: list[str]
    holds: list[str]
    markers: Markers | None
    gene_names: pd.Index

    def best(self, n_genes: int) -> tuple[Markers, Array]:
        """All markers, and the rows of each group's best."""
        if self.markers is None:
            raise ValueError(
                f"No markers are stored for {self.column!r}, and there is no matrix to find them in. Use the "
                "AnnData that holds the genes."
            )
        ranks = pd.Series(self.markers.groups).groupby(self.markers.groups).cumcount()
        return self.markers, np.flatnonzero(ranks < n_genes)

    def table(self, n_genes: int) -> pd.DataFrame:
        markers, rows = self.best(n_genes)
        names = np.array(self.names, object)
        places = markers.groups[rows]
        detected = markers.detected[rows, places]
        return pd.DataFrame(
            {
                "cluster": pd.Categorical(names[places], pd.unique(names)),
                "holds": np.array(self.holds, object)[places],
                "gene": self.gene_names[markers.genes[rows]],
                "effect": markers.effects[rows],
                "mean": markers.means[rows, places],
                "detected": detected,
                "detected_elsewhere": (markers.detected[rows].sum(axis=1) - detected)
                / max(len(names) - 1, 1),
            }
        )


def check_n_genes(n_genes: int) -> None:
    if check_count("n_genes", n_genes, minimum=1) > N_GENES:
        raise ValueError(
            f"Only {N_GENES} genes are stored for each cluster, but n_genes is {n_genes}. For more, use "
            "sc.tl.rank_genes_groups."
        )


def read_markers(adata: AnnData, groupby: str, gene_symbols: str | None) -> Marked:
    result = find_result(adata, groupby)
    if result is None:
        if groupby == CLUSTERS and groupby not in adata.obs.columns:
            raise no_result_error(adata, groupby)
        # Names that were given to our clusters take the genes and the batches of that run.
        named = named_result(adata, groupby)
        return _fresh(adata, groupby, {} if named is None else named.params, gene_symbols)

    # A tested column stands for the merged one only while it tells the tested clusters apart.
    tested = present_labels(adata, result, result.params["groupby"])
    is_tested = tested is not None and len(set(tested.names)) == len(tested.names)
    column = result.column if is_tested else groupby
    names = _present_names(adata, result)
    is_stored = column == result.column and names is not None and result.markers is not None
    if not is_stored and column in adata.obs.columns:
        fresh = _fresh(adata, column, result.params, gene_symbols)
        if fresh.markers is not None:
            return fresh
    result = read_clusters(adata, groupby, gene_symbols)
    holds = [result.members(group) for group in result.groups]
    names = names or result.written_names
    return Marked(result.column, result.params, names, holds, result.markers, result.gene_names)


def _present_names(adata: AnnData, result: Clusters) -> list[str] | None:
    """Of the final groups, if each still has a label of its own."""
    if result.column not in adata.obs.columns:
        return None
    labels = Labels.of(adata, result.column, "groupby")
    by_digest = dict(zip(labels.digests(adata.obs_names), labels.names, strict=True))
    digests = [result.digests[list(group)].sum() for group in result.groups]
    return [by_digest[digest] for digest in digests] if set(digests) == by_digest.keys() else None


def _fresh(adata: AnnData, column: str, params: dict[str, Any], gene_symbols: str | None) -> Marked:
    labels = read_labels(adata, column, "groupby")
    order = np.argsort(labels.sort_keys)
    names = [labels.names[place] for place in order]
    fitted = stored_fit(adata, params.get("key"))
    batches = batch_codes(adata, params.get("batch_key") or usual_batch_key(adata, fitted))
    layer = params.get("layer") if params.get("layer") in list(adata.layers) else None
    with running("cluster_markers") as progress:
        _, expression = open_expression(adata, fitted, layer, progress)
        if expression is None:
            return Marked(column, params, names, names, None, pd.Index([]))
        # In the order of their names' hashes, the cells give a fair sample however they are sorted.
        cells = cells_of(labels.codes, np.argsort(name_hashes(adata.obs_names), kind="stable"))
        quota = int(np.clip(_MAX_SAMPLED // len(cells), _MIN_PER_LABEL, MAX_CELLS))
        rows = np.concatenate([own[:quota] for own in cells])
        sample = CellSample.of(replace(expression, batches=batches), rows).grouped(cells)
        gene_names = adata.var_names[expression.columns]
        markers = group_markers(sample, [(place,) for place in order], gene_names)
    return Marked(column, params, names, names, markers, as_shown(adata, gene_names, gene_symbols))
