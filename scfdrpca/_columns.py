"""Whether a column of numbers in ``obs`` is a measurement, or numbers groups of cells."""

import re

import numpy as np
import pandas as pd

# The names that scanpy, Seurat, Signac and CELLxGENE use, in lower case and with "_" for ".".
QUALITY = re.compile(
    r"total_counts|n_counts|n_genes(_by_counts)?|n(count|feature)_\w+|numi|ngene|raw_sum|nnz"
    r"|(pct_counts|percent)_(mt|mito|rb|ribo|hb)|doublet_score|(s|g2m)_score|phase"
    r"|tss_enrichment|nucleosome_signal"
)
BATCH = re.compile(
    r"(batch|sample|donor|patient|library|dataset|plate|lane)(_id)?|orig_ident|assay|suspension_type"
)
#: Whole numbers look like labels if they take this few values, or up to the second number with none rare.
#: Counts per cell take more, and their extremes are rare.
_FEW_VALUES = 20
_MOST_LABELS = 100
_CELLS_PER_LABEL = 5


def is_named(kind: re.Pattern[str], name: object) -> bool:
    return kind.fullmatch(str(name).lower().replace(".", "_")) is not None


def holds_labels(name: object, values: pd.Series) -> bool:
    """Numbers that could be either are refused, since a slope through batches leaves most of their effect."""
    if values.dtype.kind not in "iuf":
        return True
    numbers = values.to_numpy(float, na_value=np.nan)
    numbers = numbers[np.isfinite(numbers)]
    if (is_named(QUALITY, name) and name != "phase") or (numbers != numbers.round()).any():
        return False
    if is_named(BATCH, name):
        return True
    _, sizes = np.unique(numbers, return_counts=True)
    # With two values, a slope is the same as a shift.
    if not 2 < len(sizes) <= _MOST_LABELS:
        return False
    if (sizes.mean() if len(sizes) <= _FEW_VALUES else sizes.min()) < _CELLS_PER_LABEL:
        return False
    raise ValueError(
        f"The column {name!r} holds only {len(sizes)} different whole numbers, which could be labels or "
        "amounts. For labels, convert it with .astype('category'), or name it after --categorical on the "
        "command line; samples and donors go in batch_key. For one slope, standardise it first: "
        "(x - x.mean()) / x.std()."
    )
