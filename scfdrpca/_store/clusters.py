"""Write a result on clusters into an AnnData, find it there, and match it with the present labels."""

from dataclasses import replace
from functools import partial

import numpy as np
import pandas as pd
from anndata import AnnData

from .._messages import listed, warn
from .._types import Array
from .cluster_format import FORMAT_VERSION, Clusters, as_entry, from_entry, is_result
from .formats import parse_entry
from .genes import shown_names
from .inputs import Labels, name_hashes, require_anndata
from .result import Changes, locate
from .slots import apply_changes

#: The column that ``tl.clusters`` writes by default.
CLUSTERS = "fdr_clusters"


def confidence_column(column: str) -> str:
    return f"{column}_confidence"


def default_column(groupby: str) -> str:
    return f"{groupby}_distinct"


def _entry_key(column: str) -> str:
    return column.replace("/", "%2F")  # h5ad and zarr would take a slash for a folder.


def require_free(adata: AnnData, column: str, *beside: str, argument: str = "key_added") -> None:
    """What an earlier run wrote is replaced, but nothing else that has its name or one of those beside it."""
    name = _entry_key(column)
    cure = f"Pass another name as {argument}, or rename or delete it."
    earlier = stored(adata, column) if is_result(adata.uns.get(name)) else None
    taken = [f"obs[{each!r}]" for each in beside if each in adata.obs.columns]
    if earlier is None and (column in adata.obs.columns or name in adata.uns):
        taken.append(f"obs[{column!r}]" if column in adata.obs.columns else f"uns[{name!r}]")
    if taken and (earlier is None or not earlier.is_consensus):
        raise ValueError(
            f"adata.{taken[-1]} would be overwritten, and no stored result of scfdrpca accounts for it. "
            f"{cure}"
        )
    if earlier is not None and column in adata.obs.columns and not _is_as_written(adata, earlier):
        raise ValueError(
            f"adata.obs[{column!r}] has been edited since scfdrpca wrote it, and your labels would be "
            f"overwritten. {cure}"
        )


def _is_as_written(adata: AnnData, clusters: Clusters) -> bool:
    labels = Labels.of(adata, clusters.column, "key_added")
    written = {
        name: clusters.digests[list(group)].sum()
        for name, group in zip(clusters.written_names, clusters.groups, strict=True)
    }
    if not set(labels.names) <= written.keys():
        return False
    homes = {cluster: name for name, group in zip(written, clusters.groups, strict=True) for cluster in group}
    present = dict(enumerate(labels.names))
    if any(homes.get(then) != present.get(now) for then, now in _moves(adata, clusters, labels)):
        return False
    # Cells whose names repeat, or of an earlier format, are checked by the digests. Those add up.
    found = labels.digests(adata.obs_names)
    if found.sum() == clusters.digests.sum():
        return dict(zip(labels.names, found, strict=True)) == written
    if clusters.sizes.sum() != adata.n_obs:
        return True
    # As many cells under other names are taken to be the same ones.
    sizes = [clusters.sizes[list(group)].sum() for group in clusters.groups]
    now = np.bincount(labels.codes[labels.codes >= 0])
    return dict(zip(labels.names, now, strict=True)) == dict(zip(written, sizes, strict=True))


def write_clusters(adata: AnnData, clusters: Clusters, column: pd.Categorical, others: Changes) -> None:
    changes: Changes = {
        ("obs", clusters.column): column,
        ("uns", _entry_key(clusters.column)): as_entry(clusters),
        # scanpy's colours for the categories of an earlier run.
        ("uns", f"{clusters.column}_colors"): None,
    }
    apply_changes(adata, changes | others)


# --- Finding a result ---


def result_columns(adata: AnnData) -> list[str]:
    """The columns of ``obs`` that have a stored result."""
    return [key.replace("%2F", "/") for key, value in adata.uns.items() if is_result(value)]


def stored(adata: AnnData, column: str) -> Clusters:
    return parse_entry(
        adata, _entry_key(column), partial(from_entry, column=column), FORMAT_VERSION, "clusters"
    )


def find_result(adata: AnnData, groupby: str) -> Clusters | None:
    """The written column and the tested one both name a result."""
    require_anndata(adata)
    results = {column: stored(adata, column) for column in result_columns(adata)}
    of_groupby = [column for column, each in results.items() if each.params["groupby"] == groupby]
    for column in (groupby, default_column(groupby)):
        if column in of_groupby:
            return results[column]
    if groupby in results:
        return results[groupby]
    if len(of_groupby) > 1:
        raise ValueError(
            f"{groupby!r} was tested several times. Pass as groupby one of {listed(of_groupby)}."
        )
    return results[of_groupby[0]] if of_groupby else None


def named_result(adata: AnnData, column: str) -> Clusters | None:
    """The finest result whose clusters this column of the user's names or pools."""
    results = (stored(adata, each) for each in result_columns(adata))
    named = [each for each in results if present_labels(adata, each, column) is not None]
    return max(named, key=lambda each: len(each.groups), default=None)


def no_result_error(adata: AnnData, groupby: str) -> ValueError:
    tool = f"distinct_clusters(adata, {groupby!r})" if groupby in adata.obs.columns else "clusters"
    columns = result_columns(adata)
    hint = f", or pass as groupby one of {listed(columns)}" if columns else ""
    return ValueError(f"adata.uns holds no result for {groupby!r}. Run scfdrpca.tl.{tool} first{hint}.")


def read_clusters(adata: AnnData, groupby: str, gene_symbols: str | None) -> Clusters:
    """With the present names of the clusters and the genes. It warns if the clusters' cells have changed."""
    clusters = find_result(adata, groupby)
    tested = groupby if clusters is None else clusters.params["groupby"]
    clusters = clusters or named_result(adata, groupby)
    if clusters is None:
        raise no_result_error(adata, groupby)
    clusters = replace(clusters, gene_names=as_shown(adata, clusters.gene_names, gene_symbols))
    if (present := present_labels(adata, clusters, tested)) is not None:
        return replace(clusters, names=present.names, sort_keys=present.sort_keys)
    warn(
        f"The clusters in adata.obs[{tested!r}] are no longer those that were tested, as after a subset, new "
        f"cell names or a new clustering. Run scfdrpca.tl.{'' if clusters.is_consensus else 'distinct_'}"
        "clusters again."
    )
    return clusters


def as_shown(adata: AnnData, genes: pd.Index, gene_symbols: str | None) -> pd.Index:
    """A gene keeps its name if that is gone, or if several genes have it."""
    shown = shown_names(adata, gene_symbols)
    places = locate(adata.var_names, genes)
    return pd.Index([gene if at < 0 else shown[at] for gene, at in zip(genes, places, strict=True)], object)


# --- Matching it with the labels in obs ---


def _moves(adata: AnnData, clusters: Clusters, labels: Labels) -> Array:
    """The distinct pairs of a cell's stored cluster and its present label, for cells known by their name."""
    places = locate(pd.Index(clusters.cell_hashes), pd.Index(name_hashes(adata.obs_names)))
    pairs = pd.DataFrame({"then": clusters.cell_codes[places[places >= 0]], "now": labels.codes[places >= 0]})
    return pairs.drop_duplicates().to_numpy()


def present_labels(adata: AnnData, clusters: Clusters, column: str) -> Labels | None:
    """A label for each stored cluster, if this column holds those clusters, perhaps renamed or pooled."""
    if column not in adata.obs.columns:
        return None
    labels = Labels.of(adata, column, "groupby")
    digests = labels.digests(adata.obs_names)
    moved_to = dict(_moves(adata, clusters, labels).tolist())
    by_digest = {digest: place for place, digest in enumerate(digests)}
    places = np.array([by_digest.get(each, moved_to.get(i, -1)) for i, each in enumerate(clusters.digests)])
    # The digests add up, so equal sums mean the same cells.
    sums = np.zeros(len(digests) + 1, np.uint64)
    np.add.at(sums, places, clusters.digests)
    if places.min() < 0 or not np.array_equal(sums[:-1], digests):
        return None
    return Labels(places, [labels.names[place] for place in places], labels.sort_keys[places])


def known_stability(adata: AnnData, labels: Labels, column: str) -> Array:
    """That of each label whose cells are a cluster of ``tl.clusters``. The column's own result wins."""
    known: dict[int, float] = {}
    for each in sorted(result_columns(adata), key=column.__eq__):
        clusters = stored(adata, each)
        if clusters.is_consensus:
            known |= dict(zip(clusters.digests, clusters.stability, strict=True))
    return np.array([known.get(digest, np.nan) for digest in labels.digests(adata.obs_names)])


def given_names(adata: AnnData, clusters: Clusters) -> dict[str, str]:
    """Each cluster's present name in the merged column, if all its cells have the same there."""
    columns = [clusters.params["groupby"], clusters.column]
    if not all(column in adata.obs.columns for column in columns):
        return {}
    own, merged = (Labels.of(adata, column, "groupby") for column in columns)
    links = pd.DataFrame({"own": own.codes, "merged": merged.codes}).drop_duplicates()
    links = links.drop_duplicates("own", keep=False)
    return {own.names[i]: merged.names[j] for i, j in links.to_numpy() if min(i, j) >= 0}
