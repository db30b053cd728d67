"""A result of ``distinct_clusters`` as an entry of ``uns``. Names are values there, so any text will do."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from .._model.clusters.markers import Markers
from .._model.clusters.pairs import N_BINS, N_GENES, VERDICTS, Pair
from .._model.clusters.partition import Group
from .._types import Array
from .labels import group_name, in_order
from .layout import in_memory, without_none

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
    ranks: Array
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
        return group_name(group, self.names, self.ranks)

    def members(self, group: Group) -> str:
        return ", ".join(in_order(group, self.names, self.ranks))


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
    homes = np.zeros(len(clusters.names), int)
    for place, group in enumerate(clusters.groups):
        homes[list(group)] = place

    # Only the names of the genes that are shown somewhere are kept.
    markers = clusters.markers
    used = np.union1d(genes[genes >= 0], markers.genes if markers else []).astype(int)
    genes[genes >= 0] = np.searchsorted(used, genes[genes >= 0])
    entry = {
        "format_version": FORMAT_VERSION,
        "params": without_none(clusters.params),
        "n_tests": clusters.n_tests,
        "clusters": {key: getattr(clusters, key) for key in ("names", "ranks", "sizes", "digests")},
        "homes": homes,
        "written_names": clusters.written_names,
        "markers": markers and vars(markers) | {"genes": np.searchsorted(used, markers.genes)},
        "gene_names": [str(name) for name in clusters.gene_names[used]],
        "pairs": {
            **{key: np.array([getattr(pair, key) for pair in pairs], kind) for key, kind in _NUMBERS.items()},
            "verdict": np.array([VERDICTS.index(pair.verdict) for pair in pairs], np.int8),
            "sides": sides,
            "genes": genes,
            "bins": np.array([pair.bins for pair in pairs], float).reshape(n_pairs, N_BINS + 1),
            "counts": np.array([pair.counts for pair in pairs], int).reshape(n_pairs, 3, N_BINS),
        },
    }
    return without_none(entry)


def from_entry(stored: Mapping[str, Any], column: str) -> Clusters:
    entry = in_memory(stored)
    if entry["format_version"] == 1:
        entry = _from_format_1(entry)
    columns = entry["pairs"]
    pairs = [
        Pair(
            first=_places(sides == 1),
            second=_places(sides == 2),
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
        params=entry["params"],
        column=column,
        names=_texts(entry["clusters"]["names"]),
        ranks=entry["clusters"]["ranks"],
        sizes=entry["clusters"]["sizes"],
        digests=entry["clusters"]["digests"],
        pairs=pairs,
        groups=[_places(entry["homes"] == home) for home in range(len(entry["written_names"]))],
        written_names=_texts(entry["written_names"]),
        markers=Markers(**entry["markers"]) if "markers" in entry else None,
        gene_names=pd.Index(_texts(entry["gene_names"]), dtype=object),
        n_tests=int(entry["n_tests"]),
    )


def _places(flags: Array) -> Group:
    return tuple(np.flatnonzero(flags).tolist())


def _texts(values: Any) -> list[str]:
    return [str(each) for each in values]


def _from_format_1(entry: dict[str, Any]) -> dict[str, Any]:
    """Format 1 has no markers, and its final groups and their names follow from the pairs."""
    pairs = entry["pairs"]
    names = _texts(entry["clusters"]["names"])
    ranks = entry["clusters"]["ranks"]
    leaders = ranks.copy()
    for sides in pairs["sides"][pairs["merged"]]:
        leaders[sides > 0] = leaders[sides > 0].min()
    homes = np.unique(leaders, return_inverse=True)[1]

    written_names = []
    for home in range(homes.max() + 1):
        members = in_order(_places(homes == home), names, ranks)
        shortened = f"{'+'.join(members[:3])} and {len(members) - 3} more"
        written_names.append("+".join(members) if len(members) <= 6 else shortened)
    unknown = np.full(len(pairs["merged"]), np.nan)
    pairs = pairs | {"marker_strength": unknown, "variance_share": unknown}
    return entry | {"pairs": pairs, "homes": homes, "written_names": written_names}
