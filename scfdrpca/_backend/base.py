"""What every block can do."""

from abc import ABC, abstractmethod
from collections.abc import Iterator
from functools import cached_property
from typing import Any, Self

import numpy as np

from .._types import Array
from .summary import Summary

#: The most entries that are dense at once in a thread.
SLAB_ENTRIES = 2**24
#: The compiled sparse product sums this many columns at once. Such a group of columns is a *panel*.
PANEL_WIDTH = 32
#: Processors fetch memory in pairs of cache lines.
_FETCHED_BYTES = 128


def float_type(dtype: np.dtype) -> np.dtype:
    """The float type that holds such values. Integers would overflow when squared."""
    return np.dtype(np.float32 if np.can_cast(dtype, np.float32) else np.float64)


def precision(dtype: np.dtype) -> float:
    """The relative rounding error of such values. Integers count as doubles."""
    return float(np.finfo(dtype if dtype.kind == "f" else float).eps)


def read_only(values: Array, dtype: np.dtype | type) -> Array:
    """A contiguous view or copy, through which nothing can change the user's data."""
    view = np.ascontiguousarray(values, dtype).view()
    view.flags.writeable = False
    return view


def is_all(columns: Array, n_columns: int) -> bool:
    return np.array_equal(columns, np.arange(n_columns))


def add_into(total: Array, term: Array, dtype: np.dtype | type = float) -> Array:
    """Sum in this precision, whatever that of the terms."""
    total = total.astype(dtype, copy=False)
    total += term
    return total


class Vectors:
    """The dense factor of a product, which is laid out once for any number of blocks."""

    def __init__(self, values: Array) -> None:
        self.values = values

    @cached_property
    def panels(self) -> Array:
        """Panels by rows by columns, filled up with zeros."""
        (n_rows, n_columns), size = self.values.shape, self.values.itemsize
        shape = -(-n_columns // PANEL_WIDTH), n_rows, PANEL_WIDTH
        # A row that is not aligned would take one more fetch to read.
        buffer = np.zeros(np.prod(shape) + _FETCHED_BYTES // size, self.values.dtype)
        panels = buffer[-buffer.ctypes.data % _FETCHED_BYTES // size :][: np.prod(shape)].reshape(shape)
        for panel, start in zip(panels, range(0, n_columns, PANEL_WIDTH), strict=True):
            panel[:, : n_columns - start] = self.values[:, start : start + PANEL_WIDTH]
        return panels


class Block(ABC):
    """The chosen columns of some rows."""

    is_sparse: bool

    def __init__(self, values: Any, positions: Array) -> None:
        self.values = values
        self.shape: tuple[int, int] = values.shape
        #: Where the rows are in the matrix, in ascending order.
        self.positions = positions

    def as_array(self) -> Any:
        """The values, as a NumPy or SciPy array."""
        return self.values

    def locate(self, positions: Array) -> tuple[Array, Array]:
        """Which of these rows of the matrix are in the block, and where."""
        rows = np.minimum(np.searchsorted(self.positions, positions), self.shape[0] - 1)
        inside = np.flatnonzero(self.positions[rows] == positions)
        return inside, rows[inside]

    def pick(self, rows: Array) -> Self:
        """A copy of these rows."""
        return type(self)(self.values[rows], self.positions[rows])

    def between(self, rows: slice) -> Self:
        """A view of these rows."""
        return type(self)(self._view(rows), self.positions[rows])

    def split(self, height: int) -> Iterator[tuple[slice, Self]]:
        """Views of at most ``height`` rows each, with their place in this block."""
        for first in range(0, self.shape[0], height):
            rows = slice(first, min(first + height, self.shape[0]))
            yield rows, self.between(rows)

    def height_for(self, n_entries: int) -> int:
        """How many rows hold about this many stored entries."""
        return max(n_entries * self.shape[0] // max(self.values.size, 1), 1)

    def write(self, mean: Array, scale: Array, out: Array) -> None:
        """Fill ``out`` with ``(values - mean) * scale``."""
        rounded = mean.astype(out.dtype)
        np.subtract(self.dense(out), rounded, out=out)
        # Single precision can round a large mean by much of the spread, for which the first row stands.
        error, size = (np.abs(each * scale).max(initial=0) for each in (mean - rounded, out[0]))
        if error > precision(out.dtype) * size:
            out -= (mean - rounded).astype(out.dtype)
        if (scale != 1).any():
            out *= scale.astype(out.dtype)

    @abstractmethod
    def _view(self, rows: slice) -> Any: ...

    @abstractmethod
    def summarise(self) -> Summary: ...

    @abstractmethod
    def take(self, columns: Array) -> Self:
        """These columns. All of them take no copy."""

    @abstractmethod
    def above(self, *below: Self) -> Self:
        """One block with the rows of all."""

    @abstractmethod
    def dense(self, buffer: Array) -> Array:
        """The values as a NumPy array, which is ``buffer`` unless the block has one already."""

    @abstractmethod
    def squared(self) -> Self:
        """The squared values, in double precision."""

    @abstractmethod
    def weighted_sums(self, weights: Any) -> Array:
        """``weights.T @ values`` in double precision, for weights in CSR form."""

    def times(self, vectors: Vectors) -> Array:
        return self.values @ vectors.values

    def transposed_times(self, vectors: Array) -> Array:
        return self.values.T @ vectors
