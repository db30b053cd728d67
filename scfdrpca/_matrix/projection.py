"""The last pass, which multiplies the rows by the loadings to give the scores."""

from collections.abc import Callable
from functools import partial

import numpy as np

from .._backend import Block
from .._types import Array
from .arrays import Source
from .design import Design
from .preparation import Preparation
from .prepared import MAX_OFFSET, working_type

#: Numbers with squares up to this, and down to one over it, are far inside the range of single precision.
_MAX_SQUARE = 1e30


def project(
    source: Source,
    columns: Array,
    mean: Array,
    directions: Array,
    dtype: np.dtype,
    design: Design | None = None,
    effects: Array | None = None,
    variances: Array | None = None,
) -> Array:
    """``(x[:, columns] - mean - design @ effects) @ directions``. The scores' ``variances`` may save time."""
    scores = np.empty((source.shape[0], directions.shape[1]), dtype)
    if scores.size == 0:
        return scores
    return source.stack(
        projector(source, columns, mean, directions, dtype, design, effects, variances),
        columns,
        "scores",
        scores,
    )


def _in_least_precision(directions: Array, mean: Array, variances: Array, dtype: np.dtype) -> Array:
    """The directions, for scores of this type that have these variances.

    Sparse rows are summed as precisely as these are given. Centring comes after, and cancels a large mean.
    """
    if dtype != np.float32 or not mean.any():
        return directions
    weights, variance = np.einsum("jk,jk->j", directions, directions), variances.sum()
    is_in_range = all(1 / _MAX_SQUARE < each < _MAX_SQUARE for each in (variance, weights.sum()))
    is_centred = weights @ mean**2 < MAX_OFFSET * variance
    return directions.astype(dtype) if is_in_range and is_centred else directions


def projector(
    source: Source,
    columns: Array,
    mean: Array,
    directions: Array,
    dtype: np.dtype,
    design: Design | None,
    effects: Array | None,
    variances: Array | None,
) -> Callable[[Block], Array]:
    """``project`` as a task for one block."""
    if variances is not None:
        directions = _in_least_precision(directions, mean, variances, dtype)
    working = working_type(source, centre=bool(mean.any()))
    preparation = Preparation(columns, mean, np.ones(len(columns)), working, design, effects)
    return partial(_scores, preparation.multiplier(directions), dtype)


def _scores(times: Callable[[Block], Array], dtype: np.dtype, block: Block) -> Array:
    return times(block).astype(dtype, copy=False)
