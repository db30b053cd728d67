"""What every block can do."""

from abc import ABC, abstractmethod
from typing import Any, Self

import numpy as np

from ..._types import Array
from .summary import Summary

#: Entries in a slab, which goes to BLAS at once.
SLAB_ENTRIES = 2**24


def float_type(dtype: np.dtype) -> np.dtype:
    """The float type that holds such values; integers would overflow when squared."""
    return np.dtype(np.float32 if np.can_cast(dtype, np.float32) else np.float64)


def precision(dtype: np.dtype) -> float:
    """The relative rounding error of such values. Integers count as doubles."""
    return float(np.finfo(dtype if dtype.kind == "f" else float).eps)


def frozen(values: Array, dtype: np.dtype | type) -> Array:
    """A contiguous read-only view: no kernel can change the user's data, and each compiles once."""
    view = np.ascontiguousarray(values, dtype).view()
    view.flags.writeable = False
    return view


class Block(ABC):
    """The chosen columns of some rows."""

    def __init__(self, shape: tuple[int, int], positions: int | Array) -> None:
        self.shape = shape
        #: Where the rows are in the matrix, in ascending order.
        self.positions: Array = (
            positions if isinstance(positions, np.ndarray) else positions + np.arange(shape[0])
        )

    def locate(self, positions: Array) -> tuple[Array, Array]:
        """Which of these rows of the matrix are in the block, and where."""
        rows = np.minimum(np.searchsorted(self.positions, positions), self.shape[0] - 1)
        inside = np.flatnonzero(self.positions[rows] == positions)
        return inside, rows[inside]

    @abstractmethod
    def as_array(self) -> Any:
        """The values, as a NumPy or SciPy array."""

    @abstractmethod
    def take(self, columns: Array) -> "Block": ...

    @abstractmethod
    def pick(self, rows: Array) -> "Block":
        """A copy of these rows."""

    @abstractmethod
    def above(self, below: Self) -> Self: ...

    @abstractmethod
    def summarise(self) -> Summary: ...

    @abstractmethod
    def write(self, first: int, shift: Array, factor: Array, out: Array) -> None:
        """Fill ``out`` with ``(values - shift) * factor``, from the block's row ``first`` on."""

    @abstractmethod
    def both_forms(self) -> tuple[tuple[Array, Array, Array], Array]:
        """For a kernel that serves both: CSR arrays and dense rows, of which one holds no entries."""

    @abstractmethod
    def weighted_sums(self, weights: Any) -> Array:
        """``weights.T @ values`` in double precision, for weights in CSR form."""


def add_into(total: Array, term: Array, dtype: np.dtype | type = float) -> Array:
    """Sum in this precision, whatever that of the terms."""
    total = total.astype(dtype, copy=False)
    total += term
    return total
