"""What every block can do."""

from abc import ABC, abstractmethod
from typing import Any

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

    @abstractmethod
    def as_array(self) -> Any:
        """The values, as a NumPy or SciPy array."""

    @abstractmethod
    def summarise(self) -> Summary: ...

    @abstractmethod
    def write(self, first: int, shift: Array, factor: Array, out: Array) -> None:
        """Fill ``out`` with ``(values - shift) * factor``, from the block's row ``first`` on."""

    @abstractmethod
    def subtract(self, first: int, factor: Array, out: Array) -> None:
        """Take ``values * factor`` from ``out``, from the block's row ``first`` on."""

    @abstractmethod
    def weighted_sums(self, weights: Any) -> Array:
        """``weights.T @ values`` in double precision, for weights in CSR form."""


def add_into(total: Array, term: Array, dtype: np.dtype | type = float) -> Array:
    """Sum in this precision, whatever that of the terms."""
    total = total.astype(dtype, copy=False)
    total += term
    return total
