"""The column of ``obs`` that ``batch_key`` names."""

from dataclasses import replace

import numpy as np
from anndata import AnnData

from .._matrix.survey import Survey
from .._types import Array
from .labels import Labels

#: The fit holds a few tables of batches by batches.
_MAX_BATCHES = 5000


def read_batches(adata: AnnData, batch_key: str | None) -> Labels | None:
    """Its values are labels, even if they are numbers."""
    if batch_key is None:
        return None
    batches = Labels.of(adata, batch_key, "batch_key")
    if n_missing := int((batches.codes < 0).sum()):
        raise ValueError(
            f"adata.obs[{batch_key!r}] has missing values, in {n_missing} of {adata.n_obs} cells. Give those "
            "cells a batch, such as 'unknown', or drop them."
        )
    if len(batches.names) > min(_MAX_BATCHES, adata.n_obs // 2):
        raise ValueError(
            f"adata.obs[{batch_key!r}] has {len(batches.names)} different values for {adata.n_obs} cells. "
            f"Pass as batch_key a column of at most {_MAX_BATCHES:,} batches or donors."
        )
    return batches


def with_batches(values: Survey, batches: Labels | None) -> Survey:
    return values if batches is None else replace(values, batches=batches.codes)


def paired_hashes(survey: Survey, batches: Array) -> Array:
    """One for each cell, which changes with its values and its batch's cells, but not its name."""
    sums = np.zeros(batches.max() + 1, np.uint64)
    np.add.at(sums, batches, survey.row_hashes)
    return survey.row_hashes + sums[batches]
