"""The last pass: rows times directions."""

from functools import partial

import numpy as np

from .._types import Array
from .arrays import Source
from .blocks import Block
from .preparation import Preparation
from .prepared import working_type


def project(source: Source, columns: Array, mean: Array, directions: Array, dtype: np.dtype) -> Array:
    """``(x[:, columns] - mean) @ directions``."""
    scores = np.empty((source.shape[0], directions.shape[1]), dtype)
    if scores.size == 0:
        return scores
    preparation = Preparation(
        columns, mean, np.ones(len(columns)), working_type(source, centre=bool(mean.any()))
    )
    return source.stack(partial(_scores, preparation, directions, dtype), columns, "scores", scores)


def _scores(preparation: Preparation, directions: Array, dtype: np.dtype, block: Block) -> Array:
    return preparation.times(block, directions).astype(dtype, copy=False)
