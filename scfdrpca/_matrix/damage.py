"""Damaged files, and broken indices, which SciPy and the kernels would follow out of their memory."""

import traceback
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np

from .._types import Array

_DO_NOT_FIT = (
    "The sparse matrix is damaged: its indices do not fit its shape, as when they count from 1. "
    "Its check_format() method tells more; build or export it again."
)


def require_sound_indptr(indptr: Array, n_lines: int, n_entries: int) -> None:
    """A *line* is a row of a CSR matrix, or a column of a CSC matrix."""
    if (
        indptr.shape != (n_lines + 1,)
        or indptr[0] != 0
        or indptr[-1] > n_entries
        or (indptr[1:] < indptr[:-1]).any()
    ):
        raise ValueError(_DO_NOT_FIT)


def require_sound(matrix: Any) -> None:
    """Check a CSR or CSC matrix. SciPy checks the other formats when it builds them."""
    if matrix.format not in {"csr", "csc"}:
        return
    n_lines, length = matrix.shape if matrix.format == "csr" else matrix.shape[::-1]
    require_sound_indptr(matrix.indptr, n_lines, min(len(matrix.indices), len(matrix.data)))
    indices = matrix.indices[: matrix.indptr[-1]]
    if len(indices) and (indices.min() < 0 or indices.max() >= length):
        raise ValueError(_DO_NOT_FIT)
    if _has_lost_indices(matrix.indptr, indices, length):
        line, place = ("row", "column") if matrix.format == "csr" else ("column", "row")
        raise ValueError(
            f"The sparse matrix is damaged: a {line} lists {place} 0 again and again. A zarr store that has "
            "lost a chunk of its indices reads like this. Copy or save the data again."
        )


def _has_lost_indices(indptr: Array, indices: Array, length: int) -> bool:
    """zarr reads a missing chunk as zeros. Entries that are repeated on purpose spread over all indices."""
    lines = np.searchsorted(indptr, np.flatnonzero(indices == 0), side="right")
    if not (lines[2:] == lines[:-2]).any():  # No line lists index 0 three times.
        return False
    n_repeated_zeros = np.count_nonzero(lines[1:] == lines[:-1])
    places = np.arange(len(indptr) - 1).repeat(np.diff(indptr)) * length + indices.astype(np.int64)
    return bool(2 * n_repeated_zeros > len(places) - len(np.unique(places)))


@contextmanager
def explaining_damage(x: Any) -> Iterator[None]:
    """A codec's error does not say that it is about a file. Other errors pass as they are."""
    try:
        yield
    except Exception as error:
        modules = {frame.f_globals.get("__name__", "") for frame, _ in traceback.walk_tb(error.__traceback__)}
        if isinstance(error, MemoryError) or not any(name.startswith(("zarr.", "h5py.")) for name in modules):
            raise
        node = getattr(x, "group", x)
        place = node.file.filename if hasattr(node, "file") else getattr(node, "store", None)
        raise OSError(
            f"Cannot read the matrix in {place or 'the file behind the Dask array'}: {error}. If the file is "
            "still there and open, it seems damaged; copy or save it again."
        ) from error
