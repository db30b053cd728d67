"""Results of ``distinct_clusters`` in an AnnData: writing them without loss, and finding them again."""

from dataclasses import replace

import numpy as np
import pandas as pd
from anndata import AnnData

from .._checks import check_count, listed
from .._model.clusters.markers import Markers
from .._model.clusters.pairs import N_GENES
from .._types import Array
from .._warnings import warn
from . import slots
from .cluster_layout import FORMAT_VERSION, Clusters, as_entry, from_entry, is_result
from .inputs import require_anndata
from .labels import Labels
from .symbols import shown_names


def default_column(groupby: str) -> str:
    return f"{groupby}_distinct"


def _entry_key(column: str) -> str:
    return column.replace("/", "%2F")  # h5ad and zarr would take a slash for a folder.


def require_free(adata: AnnData, column: str) -> None:
    """What an earlier run wrote is replaced, but nothing else that has its name."""
    name = _entry_key(column)
    cure = "Pass another name as key_added, or rename or delete it."
    if not is_result(adata.uns.get(name)):
        if column in adata.obs.columns or name in adata.uns:
            taken = f"obs[{column!r}]" if column in adata.obs.columns else f"uns[{name!r}]"
            raise ValueError(
                f"adata.{taken} would be overwritten, and no stored result of distinct_clusters accounts for "
                f"it. {cure}"
            )
    elif column in adata.obs.columns and not _is_as_written(adata, _stored(adata, column)):
        raise ValueError(
            f"adata.obs[{column!r}] has been edited since distinct_clusters wrote it, and your labels would "
            f"be overwritten. {cure}"
        )


def _is_as_written(adata: AnnData, clusters: Clusters) -> bool:
    labels = Labels.of(adata, clusters.column, "key_added")
    written = {
        name: clusters.digests[list(group)].sum()
        for name, group in zip(clusters.written_names, clusters.groups, strict=True)
    }
    if not set(labels.names) <= written.keys():
        return False
    # The digests add up, so equal sums mean the same cells. A subset can be checked only by its names.
    found = labels.digests(adata.obs_names)
    has_same_cells = found.sum() == clusters.digests.sum()
    has_lost_labels = (labels.codes >= 0).sum() < clusters.sizes.sum() == adata.n_obs
    if not has_same_cells:
        return not has_lost_labels
    return dict(zip(labels.names, found, strict=True)) == written


def write(adata: AnnData, clusters: Clusters, column: pd.Categorical) -> None:
    changes: slots.Changes = {
        ("obs", clusters.column): column,
        ("uns", _entry_key(clusters.column)): as_entry(clusters),
        # scanpy's colours for the categories of an earlier run.
        ("uns", f"{clusters.column}_colors"): None,
    }
    slots.apply(adata, changes)


def merged_columns(adata: AnnData) -> list[str]:
    """The columns of ``obs`` that have a stored result."""
    return [key.replace("%2F", "/") for key, value in adata.uns.items() if is_result(value)]


def _stored(adata: AnnData, column: str) -> Clusters:
    name = _entry_key(column)
    entry = adata.uns[name]
    if entry["format_version"] > FORMAT_VERSION:
        raise ValueError(
            f"adata.uns[{name!r}] has format version {entry['format_version']}, and this release reads up to "
            f"{FORMAT_VERSION}. Upgrade scfdrpca."
        )
    try:
        return from_entry(entry, column)
    except KeyError as error:
        raise ValueError(
            f"adata.uns[{name!r}] lacks its entry {error}. Run scfdrpca.tl.distinct_clusters again."
        ) from None


def find_column(adata: AnnData, groupby: str) -> str:
    """The merged column and the tested one both name a result."""
    columns = merged_columns(adata)
    tested = {column: _stored(adata, column).params["groupby"] for column in columns}
    of_groupby = [column for column in columns if tested[column] == groupby]
    if default_column(groupby) in of_groupby:
        return default_column(groupby)
    if groupby in columns:
        return groupby
    if len(of_groupby) == 1:
        return of_groupby[0]
    if of_groupby:
        raise ValueError(
            f"{groupby!r} was tested several times. Pass as groupby one of {listed(of_groupby)}."
        )
    hint = f", or pass as groupby one of {listed(dict.fromkeys(tested.values()))}" if columns else ""
    raise ValueError(
        f"adata.uns[{_entry_key(default_column(groupby))!r}] holds no result. Run "
        f"scfdrpca.tl.distinct_clusters first{hint}."
    )


def read(adata: AnnData, groupby: str, gene_symbols: str | None) -> Clusters:
    require_anndata(adata)
    return read_column(adata, find_column(adata, groupby), gene_symbols)


def read_column(adata: AnnData, column: str, gene_symbols: str | None) -> Clusters:
    """With the clusters' present names. It warns if their cells have changed."""
    clusters = _stored(adata, column)
    symbols = dict(zip(adata.var_names, shown_names(adata, gene_symbols), strict=True))
    gene_names = pd.Index([symbols.get(gene, gene) for gene in clusters.gene_names], dtype=object)
    return _with_present_names(adata, clusters.params["groupby"], replace(clusters, gene_names=gene_names))


def check_n_genes(n_genes: int) -> None:
    if check_count("n_genes", n_genes, minimum=1) > N_GENES:
        raise ValueError(
            f"Only {N_GENES} genes are stored for each cluster, but n_genes is {n_genes}. For more, use "
            "sc.tl.rank_genes_groups."
        )


def top_markers(clusters: Clusters, n_genes: int) -> tuple[Markers, Array]:
    """All markers, and the rows of each cluster's best."""
    check_n_genes(n_genes)
    if clusters.markers is None:
        raise ValueError(
            "This result has no markers: release 0.3 made it, or there was no matrix. Run "
            "scfdrpca.tl.distinct_clusters again, on data with their genes."
        )
    ranks = pd.Series(clusters.markers.groups).groupby(clusters.markers.groups).cumcount()
    return clusters.markers, np.flatnonzero(ranks < n_genes)


def final_names(adata: AnnData, clusters: Clusters) -> list[str]:
    """Each final group's present name in the merged column, or else the one that it was given."""
    given = given_names(adata, clusters)
    present = [{given.get(clusters.names[cluster]) for cluster in group} for group in clusters.groups]
    return [
        (len(names) == 1 and names.pop()) or written
        for names, written in zip(present, clusters.written_names, strict=True)
    ]


def given_names(adata: AnnData, clusters: Clusters) -> dict[str, str]:
    """Each cluster's present name in the merged column, if all its cells have the same there."""
    columns = [clusters.params["groupby"], clusters.column]
    if not all(column in adata.obs.columns for column in columns):
        return {}
    own, merged = (Labels.of(adata, column, "groupby") for column in columns)
    links = pd.DataFrame({"own": own.codes, "merged": merged.codes}).drop_duplicates()
    links = links.drop_duplicates("own", keep=False)
    return {own.names[i]: merged.names[j] for i, j in links.to_numpy() if min(i, j) >= 0}


def is_current(adata: AnnData, column: str, pca_digest: str) -> bool:
    """Whether the tested clusters and the PCA are still those of the test. Format 1 did not store the PCA."""
    clusters = _stored(adata, column)
    return (
        clusters.params.get("pca", pca_digest) == pca_digest and _present_labels(adata, clusters) is not None
    )


def _present_labels(adata: AnnData, clusters: Clusters) -> Labels | None:
    if clusters.params["groupby"] not in adata.obs.columns:
        return None
    labels = Labels.of(adata, clusters.params["groupby"], "groupby")
    is_same = np.array_equal(np.sort(labels.digests(adata.obs_names)), np.sort(clusters.digests))
    return labels if is_same else None


def _with_present_names(adata: AnnData, groupby: str, clusters: Clusters) -> Clusters:
    if (labels := _present_labels(adata, clusters)) is not None:
        order = np.argsort(labels.digests(adata.obs_names), kind="stable")
        places = order[np.argsort(np.argsort(clusters.digests, kind="stable"))]
        return replace(clusters, names=[labels.names[i] for i in places], ranks=labels.ranks[places])
    warn(
        f"The clusters in adata.obs[{groupby!r}] are no longer those that were tested, as after a subset, "
        "new cell names or a new clustering. Run scfdrpca.tl.distinct_clusters again."
    )
    return clusters
