"""The compiled loops. They check no index, so sparse rows must have passed ``require_sound``.

numba renews its cache only when a kernel's own file changes, so this file imports nothing from the package.
Indices are cast to unsigned, which spares the check for negative ones.
"""

import threading
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from functools import wraps
from pickle import UnpicklingError
from typing import Any

import numba
import numpy as np


def cache_in(folder: str) -> None:
    """Give numba a folder for the functions that are defined from now on, whoever defines them."""
    numba.config.CACHE_DIR = folder


def kernel(function: Callable[..., Any]) -> Callable[..., Any]:
    """Compile a function that releases the GIL, and keep it on disk for as long as the cache works."""
    compiled = uncached = numba.njit(nogil=True, fastmath={"contract"})(function)
    with suppress(RuntimeError):  # A read-only installation and home leave no place for the cache.
        compiled = numba.njit(nogil=True, fastmath={"contract"}, cache=True)(function)

    @wraps(function)
    def call(*arguments: Any) -> Any:
        nonlocal compiled
        if threading.current_thread() is threading.main_thread():
            # An interrupt amid compiling can leave numba's lock held, and only the main thread gets one.
            with ThreadPoolExecutor(1) as executor:
                return executor.submit(call, *arguments).result()
        try:
            return compiled(*arguments)
        except (OSError, EOFError, UnpicklingError):  # The disk is full, or a cached file was cut short.
            compiled = uncached
            return uncached(*arguments)

    return call


@kernel
def add_lower_gram(
    indptr: np.ndarray, indices: np.ndarray, data: np.ndarray, n_columns: int, out: np.ndarray
) -> None:
    """Add the dot product of rows a and b to ``out[a, b]``, for b <= a.

    The transpose is built on the way, so that each of its columns lists just the rows up to a.
    """
    starts = np.zeros(n_columns + 1, np.int64)
    for p in range(len(indices)):
        starts[indices[p] + 1] += 1
    ends = np.zeros(n_columns + 1, np.int64)
    for column in range(n_columns):
        starts[column + 1] += starts[column]
        ends[column] = starts[column]
    earlier_rows = np.empty(len(data), np.uint32)
    earlier_values = np.empty(len(data), data.dtype)
    # In single precision, many equal terms would drift.
    sums = np.zeros(len(indptr), np.float64)
    for a in range(len(indptr) - 1):
        for p in range(indptr[a], indptr[a + 1]):
            j = np.uint32(indices[p])
            value = data[p]
            earlier_rows[ends[j]] = a
            earlier_values[ends[j]] = value
            ends[j] += 1
            for q in range(np.uint64(starts[j]), np.uint64(ends[j])):
                sums[earlier_rows[q]] += value * earlier_values[q]
        for b in range(a + 1):
            out[a, b] += sums[b]
            sums[b] = 0


@kernel
def add_product(
    indptr: np.ndarray, indices: np.ndarray, data: np.ndarray, vectors: np.ndarray, out: np.ndarray
) -> None:
    """Add ``rows @ vectors`` to ``out``. Four entries at a time take half as long as SciPy's one."""
    for a in range(len(indptr) - 1):
        rest = indptr[a + 1] - (indptr[a + 1] - indptr[a]) % 4
        for p in range(indptr[a], rest, 4):
            i, j, k, m = (
                np.uint32(indices[p]),
                np.uint32(indices[p + 1]),
                np.uint32(indices[p + 2]),
                np.uint32(indices[p + 3]),
            )
            w, x, y, z = data[p], data[p + 1], data[p + 2], data[p + 3]
            for c in range(vectors.shape[1]):
                out[a, c] += w * vectors[i, c] + x * vectors[j, c] + y * vectors[k, c] + z * vectors[m, c]
        for p in range(rest, indptr[a + 1]):
            for c in range(vectors.shape[1]):
                out[a, c] += data[p] * vectors[np.uint32(indices[p]), c]


@kernel
def take_columns(
    indptr: np.ndarray, indices: np.ndarray, data: np.ndarray, places: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The entries whose column has a place of 0 or more, in that place. SciPy takes five times as long."""
    new_indptr = np.zeros(len(indptr), np.int32)
    new_indices = np.empty(len(data) + 1, np.int32)
    new_data = np.empty(len(data) + 1, data.dtype)
    count = np.uint64(0)
    for a in range(len(indptr) - 1):
        for p in range(np.uint64(indptr[a]), np.uint64(indptr[a + 1])):
            # Each entry is written, and an unwanted one is overwritten, so that there is no branch to miss.
            place = places[np.uint32(indices[p])]
            new_indices[count] = place
            new_data[count] = data[p]
            count += np.uint64(place >= 0)
        new_indptr[a + 1] = count
    return new_indptr, new_indices[:count], new_data[:count]
