"""Products of dense matrices with many rows and few columns, on threads of our own."""

from collections.abc import Callable
from functools import reduce
from itertools import pairwise, starmap
from operator import iadd
from typing import Any

import numpy as np

from .._types import Array
from .threads import count_parts, shrinking_jobs, side_by_side, thread_count

#: Rows that are worth handing to a thread. The parts do not depend on the threads, and so neither do sums.
_ROWS_PER_PART = 2560


def _by_parts(task: Callable[[slice], Any], n_rows: int) -> list[Any]:
    n_parts = n_rows // _ROWS_PER_PART + 1
    bounds = (n_rows * part // n_parts for part in range(n_parts + 1))
    return side_by_side(task, starmap(slice, pairwise(bounds)), thread_count())


def tall_product(tall: Array, small: Array) -> Array:
    """``tall @ small``."""
    out = np.empty((len(tall), small.shape[1]), np.result_type(tall, small))
    _by_parts(lambda rows: np.matmul(tall[rows], small, out=out[rows]), len(tall))
    return out


def square_product(square: Array, vectors: Array) -> Array:
    """``square @ vectors``. The parts depend on the threads, but no sum runs across them."""
    out, n_threads = np.empty(vectors.shape, np.result_type(square, vectors)), count_parts(len(square))
    parts = starmap(slice, pairwise(np.rint(len(out) * shrinking_jobs(n_threads)).astype(int)))
    side_by_side(lambda rows: np.matmul(square[rows], vectors, out=out[rows]), parts, n_threads)
    return out


def inner_products(left: Array, right: Array) -> Array:
    """``left.T @ right``."""
    return reduce(iadd, _by_parts(lambda rows: left[rows].T @ right[rows], len(left)))
