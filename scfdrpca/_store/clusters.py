"""Results of ``distinct_clusters`` in an AnnData: their format, their slots and their names."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from anndata import AnnData

from .._checks import check_count
from .._clusters.markers import Markers
from .._clusters.merging import N_BINS, N_GENES, PAIR_KINDS, Pair
from .._clusters.partition import Group
from .._messages import listed, warn
from .._types import Array
from .formats import parse_entry
from .genes import shown_names
from .inputs import Labels, require_anndata
from .migrations import upgraded_clusters
from .result import Changes, without_none
from .slots import apply_changes

FORMAT_VERSION = 2
_NUMBERS = {"n_first": int, "n_second": int, "merged": bool} | dict.fromkeys(
    ("p", "q", "marker_strength", "variance_share", "gradient_share", "batch_share"), float
)


@dataclass(frozen=True, eq=False)
class Clusters:
    params: dict[str, Any]
    #: The merged column of ``obs``.
    column: str
    #: These four have an item for each of the user's clusters, as :class:`Labels` numbers them.
    names: list[str]
    sort_keys: Array
    sizes: Array
    digests: Array
    pairs: list[Pair]
    #: The final groups in the order of the merged column's categories, and the names that they got there.
    groups: list[Group]
    written_names: list[str]
    markers: Markers | None
    #: What the genes of the pairs and the markers are places in.
    gene_names: pd.Index
    n_tests: int

    def name(self, group: Group) -> str:
        return group_name(group, self.names, self.sort_keys)

    def members(self, group: Group) -> str:
        return ", ".join(in_order(group, self.names, self.sort_keys))


def is_result(entry: Any) -> bool:
    return isinstance(entry, Mapping) and "format_version" in entry and "n_tests" in entry


def as_entry(clusters: Clusters) -> dict[str, Any]:
    pairs = clusters.pairs
    n_pairs = len(pairs)
    sides = np.zeros((n_pairs, len(clusters.names)), np.int8)
    genes = np.full((n_pairs, 2, N_GENES), -1)
    for i, pair in enumerate(pairs):
        sides[i, list(pair.first)] = 1
        sides[i, list(pair.second)] = 2
        genes[i, 0, : len(pair.genes_first)] = pair.genes_first
        genes[i, 1, : len(pair.genes_second)] = pair.genes_second
    parents = np.zeros(len(clusters.names), int)
    for place, group in enumerate(clusters.groups):
        parents[list(group)] = place

    # Only the names of the genes that are shown somewhere are kept.
    markers = clusters.markers
    used = np.union1d(genes[genes >= 0], markers.genes if markers else []).astype(int)
    genes[genes >= 0] = np.searchsorted(used, genes[genes >= 0])
    entry = {
        "format_version": FORMAT_VERSION,
        "params": without_none(clusters.params),
        "n_tests": clusters.n_tests,
        "clusters": {
            "names": clusters.names,
            "ranks": clusters.sort_keys,
            "sizes": clusters.sizes,
            "digests": clusters.digests,
        },
        "homes": parents,
        "written_names": clusters.written_names,
        "markers": markers and vars(markers) | {"genes": np.searchsorted(used, markers.genes)},
        "gene_names": [str(name) for name in clusters.gene_names[used]],
        "pairs": {
            **{key: np.array([getattr(pair, key) for pair in pairs], kind) for key, kind in _NUMBERS.items()},
            "verdict": np.array([PAIR_KINDS.index(pair.kind) for pair in pairs], np.int8),
            "sides": sides,
            "genes": genes,
            "bins": np.array([pair.bins for pair in pairs], float).reshape(n_pairs, N_BINS + 1),
            "counts": np.array([pair.counts for pair in pairs], int).reshape(n_pairs, 3, N_BINS),
        },
    }
    return without_none(entry)


def from_entry(entry: dict[str, Any], column: str) -> Clusters:
    entry = upgraded_clusters(entry)
    columns = entry["pairs"]
    pairs = [
        Pair(
            first=_places(sides == 1),
            second=_places(sides == 2),
            kind=PAIR_KINDS[columns["verdict"][i]],
            genes_first=genes[0][genes[0] >= 0],
            genes_second=genes[1][genes[1] >= 0],
            bins=columns["bins"][i],
            counts=columns["counts"][i],
            **{key: columns[key][i].item() for key in _NUMBERS},
        )
        for i, (sides, genes) in enumerate(zip(columns["sides"], columns["genes"], strict=True))
    ]
    return Clusters(
        params=entry["params"],
        column=column,
        names=_texts(entry["clusters"]["names"]),
        sort_keys=entry["clusters"]["ranks"],
        sizes=entry["clusters"]["sizes"],
        digests=entry["clusters"]["digests"],
        pairs=pairs,
        groups=[_places(entry["homes"] == parent) for parent in range(len(entry["written_names"]))],
        written_names=_texts(entry["written_names"]),
        markers=Markers(**entry["markers"]) if "markers" in entry else None,
        gene_names=pd.Index(_texts(entry["gene_names"]), dtype=object),
        n_tests=int(entry["n_tests"]),
    )


def _places(flags: Array) -> Group:
    return tuple(np.flatnonzero(flags).tolist())


def _texts(values: Any) -> list[str]:
    return [str(each) for each in values]


# --- Writing and finding a result ---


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


def write_clusters(adata: AnnData, clusters: Clusters, column: pd.Categorical) -> None:
    changes: Changes = {
        ("obs", clusters.column): column,
        ("uns", _entry_key(clusters.column)): as_entry(clusters),
        # scanpy's colours for the categories of an earlier run.
        ("uns", f"{clusters.column}_colors"): None,
    }
    apply_changes(adata, changes)


def merged_columns(adata: AnnData) -> list[str]:
    """The columns of ``obs`` that have a stored result."""
    return [key.replace("%2F", "/") for key, value in adata.uns.items() if is_result(value)]


def _stored(adata: AnnData, column: str) -> Clusters:
    name = _entry_key(column)
    return parse_entry(adata, name, partial(from_entry, column=column), FORMAT_VERSION, "distinct_clusters")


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


def read_clusters(adata: AnnData, groupby: str, gene_symbols: str | None) -> Clusters:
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
        return replace(clusters, names=[labels.names[i] for i in places], sort_keys=labels.sort_keys[places])
    warn(
        f"The clusters in adata.obs[{groupby!r}] are no longer those that were tested, as after a subset, "
        "new cell names or a new clustering. Run scfdrpca.tl.distinct_clusters again."
    )
    return clusters


# --- The names of merged clusters ---


#: A merged name lists its members up to this many characters, so that a legend can hold it.
_MAX_CHARACTERS = 8


def in_order(group: Sequence[int], names: Sequence[str], sort_keys: Array) -> list[str]:
    return [names[cluster] for cluster in sorted(group, key=sort_keys.__getitem__)]


def group_name(group: Sequence[int], names: Sequence[str], sort_keys: Array) -> str:
    """Such as ``"0+4+7"``, or ``"0+"`` for a longer list."""
    members = in_order(group, names, sort_keys)
    joined = "+".join(members)
    return joined if len(members) == 1 or len(joined) <= _MAX_CHARACTERS else f"{members[0]}+"


def merged_names(groups: Sequence[Sequence[int]], names: Sequence[str], sort_keys: Array) -> list[str]:
    """A cluster that stands alone keeps its name, and no other takes that."""
    merged: list[str] = []
    for group in groups:
        name = group_name(group, names, sort_keys)
        while name in merged or (len(group) > 1 and name in names):
            name += "'"
        merged.append(name)
    return merged


def merged_column(labels: Labels, groups: Sequence[Sequence[int]], names: list[str]) -> pd.Categorical:
    """A cell with no label stays without."""
    # The last place serves the code -1.
    places = np.full(len(labels.names) + 1, -1)
    for place, group in enumerate(groups):
        places[list(group)] = place
    return pd.Categorical.from_codes(places[labels.codes], pd.Index(names, dtype=object))
