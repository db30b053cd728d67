"""The last pass: rows times directions."""

from collections.abc import Callable
from functools import partial

import numpy as np

from .._types import Array
from .arrays import Source
from .blocks import Block
from .design import Design
from .preparation import Preparation
from .prepared import working_type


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
