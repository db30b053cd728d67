"""A column of ``obs`` as numbered groups of cells."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd
from anndata import AnnData

from .._types import Array
from .inputs import require_key

#: A merged name lists its members up to this many characters, so that a legend can hold it.
_MAX_CHARACTERS = 8


@dataclass(frozen=True, eq=False)
class Labels:
    """Clusters are numbered as their first cells come, so nothing that is computed depends on their names."""

    #: Each cell's cluster, or -1.
    codes: Array
    names: list[str]
    #: Each cluster's place in the order of the column's categories.
    ranks: Array

    @classmethod
    def of(cls, adata: AnnData, column: str, argument: str) -> "Labels":
        require_key(adata.obs, column, argument, "obs")
        values = adata.obs[column]
        # A lazily read obs holds other kinds of column.
        values = values if isinstance(values, pd.Series) else pd.Series(np.asarray(values, object))
        codes, levels = pd.factorize(values)
        # The conversion keeps numbers whole where missing values have made them floats.
        names = [str(name) for name in pd.Series(np.asarray(levels, object)).infer_objects().convert_dtypes()]
        if isinstance(levels, pd.CategoricalIndex):
            return cls(codes, names, np.argsort(np.argsort(levels.codes)))
        keys = [(len(name) if name.isdigit() else np.inf, name) for name in names]
        return cls(codes, names, np.argsort(sorted(range(len(keys)), key=keys.__getitem__)))

    def digests(self, cell_names: pd.Index) -> Array:
        """One per cluster, which changes with its cells, and not with their order or its name."""
        hashes = pd.util.hash_array(np.asarray(cell_names, object), categorize=False)
        sums = np.zeros(len(self.names) + 1, np.uint64)
        np.add.at(sums, self.codes, hashes)
        return sums[:-1]


def in_order(group: Sequence[int], names: Sequence[str], ranks: Array) -> list[str]:
    return [names[cluster] for cluster in sorted(group, key=ranks.__getitem__)]


def group_name(group: Sequence[int], names: Sequence[str], ranks: Array) -> str:
    """Such as ``"0+4+7"``, or ``"0+"`` for a longer list."""
    members = in_order(group, names, ranks)
    joined = "+".join(members)
    return joined if len(members) == 1 or len(joined) <= _MAX_CHARACTERS else f"{members[0]}+"


def merged_names(groups: Sequence[Sequence[int]], names: Sequence[str], ranks: Array) -> list[str]:
    """A cluster that stands alone keeps its name, and no other takes that."""
    merged: list[str] = []
    for group in groups:
        name = group_name(group, names, ranks)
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
