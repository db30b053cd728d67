"""A result of ``tl.clusters`` or ``tl.distinct_clusters``, and its entry in ``uns``."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from .._clusters.markers import N_GENES, Markers
from .._clusters.merging import N_BINS, PAIR_KINDS, Pair
from .._clusters.partition import Group
from .._types import Array
from .cluster_names import group_name, in_order
from .migrations import upgraded_clusters
from .result import without_none

FORMAT_VERSION = 3
_NUMBERS = {"n_first": int, "n_second": int, "merged": bool} | dict.fromkeys(
    ("p", "q", "marker_strength", "variance_share", "recurrence", "gradient_share", "batch_share"), float
)


@dataclass(frozen=True, eq=False)
class Clusters:
    params: dict[str, Any]
    #: The column of ``obs`` that was written.
    column: str
    #: These have an item for each tested cluster. Those of ``tl.clusters`` are its final ones.
    names: list[str]
    sort_keys: Array
    sizes: Array
    digests: Array
    #: NaN where it is not known.
    stability: Array
    #: The hash of each cell's name, and its cluster or -1. They show what the user has pooled or moved since.
    cell_hashes: Array
    cell_codes: Array
    pairs: list[Pair]
    #: The final groups in the order of the merged column's categories, and the names that they got there.
    groups: list[Group]
    written_names: list[str]
    markers: Markers | None
    #: What the genes of the pairs and the markers are places in.
    gene_names: pd.Index
    n_tests: int

    @property
    def is_consensus(self) -> bool:
        """Whether ``tl.clusters`` made it."""
        return bool(self.params["groupby"] == self.column)

    def name(self, group: Group) -> str:
        return group_name(group, self.names, self.sort_keys)

    def forks(self) -> list[tuple[int, list[int], list[int]]]:
        """Each fork's row among the pairs, and its two sides' leaves. A pair that closes a loop is none."""
        leaves = {cluster: [cluster] for cluster in range(len(self.names))}
        forks = []
        for row, pair in enumerate(self.pairs):
            sides = leaves[pair.first[0]], leaves[pair.second[0]]
            upper, lower = sorted(sides, key=lambda side: self.sort_keys[side].min())
            if upper is not lower:
                forks.append((row, upper, lower))
                leaves |= dict.fromkeys(upper + lower, upper + lower)
        return forks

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
            "stability": clusters.stability,
        },
        "cells": {"hashes": clusters.cell_hashes, "codes": clusters.cell_codes},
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
        cell_hashes=entry["cells"]["hashes"],
        cell_codes=entry["cells"]["codes"],
        stability=entry["clusters"]["stability"],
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
