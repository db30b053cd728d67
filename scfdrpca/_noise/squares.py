"""Squares of the cells' scores, without NumPy's copies in between."""

import numpy as np

from .._matrix.compiling import kernel
from .._types import Array

#: Rows that stay in the cache while they are transposed.
_STRIP = 32


def square_sums(values: Array, weights: Array) -> Array:
    """``values² @ weights``."""
    return np.einsum("ij,ij,j->i", values, values, weights.astype(values.dtype))


def squared_columns(values: Array, columns: Array, weights: Array) -> Array:
    """``values[:, columns].T² * weights``."""
    out = np.empty((len(columns), len(values)), values.dtype)
    _write_squared_columns(values, columns.astype(np.uint32), weights.astype(values.dtype), out)
    return out


@kernel
def _write_squared_columns(values: Array, columns: Array, weights: Array, out: Array) -> None:
    for first in range(0, len(values), _STRIP):
        for j in range(len(columns)):
            column = columns[j]
            for a in range(np.uint64(first), np.uint64(min(first + _STRIP, len(values)))):
                out[j, a] = values[a, column] ** 2 * weights[a]
