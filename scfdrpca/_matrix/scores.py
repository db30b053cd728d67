"""Multiply all cells, as they are, by some directions."""

from collections.abc import Callable
from functools import partial

import numpy as np
from scipy import sparse

from .._types import Array
from .blocks import Block
from .centring import MAX_OFFSET, Centring
from .matrix import Matrix

#: Numbers with squares up to this, and down to one over it, are far inside the range of single precision.
_MAX_SQUARE = 1e30
#: A block is multiplied in parts of this size, since it may be converted to doubles for that.
_PART_ENTRIES = 2**21
#: The memory of an array of this size goes back to the system when it is freed. A smaller one's may not.
_PIECE_BYTES = 2**25


def scorer(
    matrix: Matrix, mean: Array, effects: Array | None, directions: Array, variance: float, dtype: np.dtype
) -> Callable[[Block], Array]:
    """The task ``(values - mean - covariates @ effects) @ directions``, for scores of this total variance."""
    if effects is None or matrix.covariates is None:
        design = sparse.csr_array(np.ones((matrix.n_cells, 1)))
        effects = mean[None]
    else:
        design = matrix.covariates.matrix
        effects = np.vstack([effects[:-1], effects[-1] + mean])

    # Centring comes after the product, and cancels a large mean.
    weights = (directions**2).sum(axis=1)
    is_in_range = all(1 / _MAX_SQUARE < each < _MAX_SQUARE for each in (variance, weights.sum()))
    is_centred = mean.any() and weights @ mean**2 < MAX_OFFSET * variance
    working = np.dtype(np.float32 if dtype == np.float32 and is_in_range and is_centred else float)
    centring = Centring(design, effects, np.ones(len(mean)), working)
    return partial(_scores, centring, directions.astype(working), dtype)


def _scores(centring: Centring, directions: Array, dtype: np.dtype, values: Block) -> Array:
    parts = values.split(values.height_for(_PART_ENTRIES))
    with np.errstate(over="ignore"):  # The model explains that, once there is one.
        return np.concatenate([centring.times(part, directions) for _, part in parts], dtype=dtype)


def project(
    matrix: Matrix, mean: Array, effects: Array | None, directions: Array, variance: float, dtype: np.dtype
) -> Array:
    if not directions.size or not matrix.n_cells:
        return np.empty((matrix.n_cells, directions.shape[1]), dtype)
    score = scorer(matrix, mean, effects, directions, variance, dtype)
    pieces = matrix.run(partial(_of_values, matrix, score), "scores", joined_pieces)
    return stacked_scores(pieces, directions.shape[1])


def _of_values(matrix: Matrix, task: Callable[[Block], Array], stored: Block) -> list[Array]:
    return [task(matrix.values(stored))]


def joined_pieces(above: list[Array], below: list[Array]) -> list[Array]:
    """Both lists of scores. The last pieces become one as soon as they are large enough together."""
    pieces = above + below
    n_large = sum(piece.nbytes >= _PIECE_BYTES for piece in pieces)
    last = pieces[n_large:]
    if sum(piece.nbytes for piece in last) < _PIECE_BYTES:
        return pieces
    return [*pieces[:n_large], np.concatenate(last)]


def stacked_scores(pieces: list[Array], count: int) -> Array:
    """The first ``count`` columns. Each piece is let go once it is copied, so that none is held twice."""
    stop = sum(map(len, pieces))
    scores = np.empty((stop, count), pieces[0].dtype)
    while pieces:
        piece = pieces.pop()
        scores[stop - len(piece) : stop] = piece[:, :count]
        stop -= len(piece)
    return scores
