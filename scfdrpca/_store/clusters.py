"""The tested pairs of clusters in ``uns``. Names are values there, never keys, so any text will do."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd
from anndata import AnnData

from .._checks import listed
from .._model.clusters.pairs import N_BINS, N_GENES, VERDICTS, Pair
from .._model.clusters.partition import Group
from .._types import Array
from .._warnings import warn
from . import slots
from .inputs import require_anndata
from .labels import Labels, group_name
from .layout import without_none
from .symbols import shown_names

FORMAT_VERSION = 1
_SUFFIX = "_distinct"
_NUMBERS = {"n_first": int, "n_second": int, "merged": bool} | dict.fromkeys(
    ("p", "q", "gradient_share", "batch_share"), float
)


@dataclass(frozen=True, eq=False)
class Clusters:
    params: dict[str, Any]
    #: These four have an item for each of the user's clusters, as :class:`Labels` numbers them.
    names: list[str]
    ranks: Array
    sizes: Array
    digests: Array
    pairs: list[Pair]
    #: What the pairs' genes are places in.
    gene_names: pd.Index
    n_tests: int

    def name(self, group: Group) -> str:
        return group_name(group, self.names, self.ranks)


def column_key(groupby: str) -> str:
    return f"{groupby}{_SUFFIX}"


def _entry_key(groupby: str) -> str:
    return column_key(groupby).replace("/", "%2F")  # h5ad and zarr would take a slash for a folder.


def _is_ours(entry: Any) -> bool:
    return isinstance(entry, Mapping) and "format_version" in entry


def require_free(adata: AnnData, groupby: str) -> None:
    """An earlier result is replaced, but nothing else that has its name."""
    column, name = column_key(groupby), _entry_key(groupby)
    if _is_ours(adata.uns.get(name)):
        return
    if column in adata.obs.columns or name in adata.uns:
        taken = f"obs[{column!r}]" if column in adata.obs.columns else f"uns[{name!r}]"
        raise ValueError(
            f"adata.{taken} would be overwritten, and no stored result of distinct_clusters accounts for "
            "it. Rename or delete it."
        )


def write(adata: AnnData, clusters: Clusters, column: pd.Categorical) -> None:
    groupby = clusters.params["groupby"]
    changes: slots.Changes = {
        ("obs", column_key(groupby)): column,
        ("uns", _entry_key(groupby)): _as_entry(clusters),
        # scanpy's colours for the categories of an earlier run.
        ("uns", f"{column_key(groupby)}_colors"): None,
    }
    slots.apply(adata, changes)


def _as_entry(clusters: Clusters) -> dict[str, Any]:
    pairs, n = clusters.pairs, len(clusters.pairs)
    sides, genes = np.zeros((n, len(clusters.names)), np.int8), np.full((n, 2, N_GENES), -1)
    for i, pair in enumerate(pairs):
        sides[i, list(pair.first)], sides[i, list(pair.second)] = 1, 2
        genes[i, 0, : len(pair.genes_first)] = pair.genes_first
        genes[i, 1, : len(pair.genes_second)] = pair.genes_second
    used, places = np.unique(genes[genes >= 0], return_inverse=True)
    genes[genes >= 0] = places
    return {
        "format_version": FORMAT_VERSION,
        "params": without_none(clusters.params),
        "n_tests": clusters.n_tests,
        "clusters": {key: getattr(clusters, key) for key in ("names", "ranks", "sizes", "digests")},
        "gene_names": [str(name) for name in clusters.gene_names[used]],
        "pairs": {
            **{key: np.array([getattr(pair, key) for pair in pairs], kind) for key, kind in _NUMBERS.items()},
            "verdict": np.array([VERDICTS.index(pair.verdict) for pair in pairs], np.int8),
            "sides": sides,
            "genes": genes,
            "bins": np.array([pair.bins for pair in pairs], float).reshape(n, N_BINS + 1),
            "counts": np.array([pair.counts for pair in pairs], int).reshape(n, 3, N_BINS),
        },
    }


def _from_entry(entry: Mapping[str, Any]) -> Clusters:
    columns, each = {key: np.asarray(values) for key, values in entry["pairs"].items()}, entry["clusters"]
    pairs = [
        Pair(
            first=tuple(np.flatnonzero(sides == 1).tolist()),
            second=tuple(np.flatnonzero(sides == 2).tolist()),
            verdict=VERDICTS[columns["verdict"][i]],
            genes_first=genes[0][genes[0] >= 0],
            genes_second=genes[1][genes[1] >= 0],
            bins=columns["bins"][i],
            counts=columns["counts"][i],
            **{key: columns[key][i].item() for key in _NUMBERS},
        )
        for i, (sides, genes) in enumerate(zip(columns["sides"], columns["genes"], strict=True))
    ]
    return Clusters(
        params=dict(entry["params"]),
        names=[str(name) for name in each["names"]],
        ranks=np.asarray(each["ranks"]),
        sizes=np.asarray(each["sizes"]),
        digests=np.asarray(each["digests"]),
        pairs=pairs,
        gene_names=pd.Index([str(name) for name in entry["gene_names"]], dtype=object),
        n_tests=int(entry["n_tests"]),
    )


def tested_columns(adata: AnnData) -> list[str]:
    """The columns of ``obs`` that have a stored result."""
    keys = [key for key, value in adata.uns.items() if key.endswith(_SUFFIX) and _is_ours(value)]
    return [key.removesuffix(_SUFFIX).replace("%2F", "/") for key in keys]


def read(adata: AnnData, groupby: str, gene_symbols: str | None) -> Clusters:
    """With the clusters' present names. It warns if their cells have changed."""
    require_anndata(adata)
    others = tested_columns(adata)
    if groupby not in others:
        # The merged column stands for the one that was tested.
        groupby = next((each for each in others if column_key(each) == groupby), groupby)
    name = _entry_key(groupby)
    if not _is_ours(entry := adata.uns.get(name)):
        hint = f", or pass as groupby one of {listed(others)}" if others else ""
        raise ValueError(
            f"adata.uns[{name!r}] holds no result. Run scfdrpca.tl.distinct_clusters first{hint}."
        )
    if entry["format_version"] > FORMAT_VERSION:
        raise ValueError(
            f"adata.uns[{name!r}] has format version {entry['format_version']}, and this release reads up to "
            f"{FORMAT_VERSION}. Upgrade scfdrpca."
        )
    try:
        clusters = _from_entry(entry)
    except KeyError as error:
        raise ValueError(
            f"adata.uns[{name!r}] lacks its entry {error}. Run scfdrpca.tl.distinct_clusters again."
        ) from None
    symbols = dict(zip(adata.var_names, shown_names(adata, gene_symbols), strict=True))
    gene_names = pd.Index([symbols.get(gene, gene) for gene in clusters.gene_names], dtype=object)
    return _with_present_names(adata, groupby, replace(clusters, gene_names=gene_names))


def given_names(adata: AnnData, clusters: Clusters) -> dict[str, str]:
    """Each cluster's present name in the merged column, if all its cells have the same there."""
    columns = [groupby := clusters.params["groupby"], column_key(groupby)]
    if not all(column in adata.obs.columns for column in columns):
        return {}
    own, merged = (Labels.of(adata, column, "groupby") for column in columns)
    links = pd.DataFrame({"own": own.codes, "merged": merged.codes}).drop_duplicates()
    links = links.drop_duplicates("own", keep=False)
    return {own.names[i]: merged.names[j] for i, j in links.to_numpy() if min(i, j) >= 0}


def _with_present_names(adata: AnnData, groupby: str, clusters: Clusters) -> Clusters:
    if groupby in adata.obs.columns:
        labels = Labels.of(adata, groupby, "groupby")
        digests = labels.digests(adata.obs_names)
        if np.array_equal(np.sort(digests), np.sort(clusters.digests)):
            places = np.argsort(digests, kind="stable")[
                np.argsort(np.argsort(clusters.digests, kind="stable"))
            ]
            return replace(clusters, names=[labels.names[i] for i in places], ranks=labels.ranks[places])
    warn(
        f"The clusters in adata.obs[{groupby!r}] are no longer those that were tested, as after a subset, "
        "new cell names or a new clustering. Run scfdrpca.tl.distinct_clusters again."
    )
    return clusters
