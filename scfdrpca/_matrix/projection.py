"""The last pass: rows times directions."""

from collections.abc import Callable
from functools import partial

import numpy as np

from .._types import Array
from .arrays import Source
from .blocks import Block
from .blocks.base import float_type
from .design import Design
from .preparation import Preparation
from .prepared import MAX_OFFSET, working_type
from .survey import Survey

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
) -> Array:
    """``(x[:, columns] - mean - design @ effects) @ directions``."""
    scores = np.empty((source.shape[0], directions.shape[1]), dtype)
    if scores.size == 0:
        return scores
    return source.stack(
        projector(source, columns, mean, directions, dtype, design, effects), columns, "scores", scores
    )


def in_least_precision(survey: Survey, directions: Array, dtype: np.dtype) -> Array:
    """Directions for scores of this type. A sparse product with them is summed as precisely as they are."""
    if not dtype == float_type(survey.source.dtype) == np.float32:
        return directions
    summary, weights = survey.summary, np.einsum("jk,jk->j", directions, directions)
    offset, variance = weights @ summary.mean**2, weights @ summary.spread / summary.n_rows
    is_in_range = all(1 / _MAX_SQUARE < each < _MAX_SQUARE for each in (variance, weights.sum()))
    return directions.astype(dtype) if is_in_range and offset < MAX_OFFSET * variance else directions


def projector(
    source: Source,
    columns: Array,
    mean: Array,
    directions: Array,
    dtype: np.dtype,
    design: Design | None,
    effects: Array | None,
) -> Callable[[Block], Array]:
    """The same as a task for blocks."""
    working = working_type(source, centre=bool(mean.any()))
    preparation = Preparation(columns, mean, np.ones(len(columns)), working, design, effects)
    return partial(_scores, preparation.multiplier(directions), dtype)


def _scores(times: Callable[[Block], Array], dtype: np.dtype, block: Block) -> Array:
    return times(block).astype(dtype, copy=False)
