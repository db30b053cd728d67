"""The names of merged clusters."""

from collections.abc import Sequence

import numpy as np
import pandas as pd

from .._types import Array
from .inputs import Labels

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
