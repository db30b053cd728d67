"""What every block can do, and the centring and scaling that all of them apply."""

from abc import ABC, abstractmethod
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np

from ..._types import Array
from .summary import Summary

#: Entries in a slab, which goes to BLAS at once, and in a tile, which should stay in the cache.
SLAB_ENTRIES = 2**24
TILE_ENTRIES = 2**18
_MIN_ROWS = 64


@dataclass(frozen=True, eq=False)
class Frame:
    """The solvers work on ``(x[:, columns] - mean) * scale``, held as ``dtype``."""

    columns: Array
    mean: Array
    scale: Array
    #: Which columns of a sparse matrix are full enough for BLAS.
    is_frequent: Array
    dtype: np.dtype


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
    start: int
    shape: tuple[int, int]

    @abstractmethod
    def unframed(self) -> Any:
        """The values as they are, as a NumPy or SciPy array."""

    @abstractmethod
    def summarise(self) -> Summary: ...

    @abstractmethod
    def fill(self, frame: Frame, first: int, out: Array) -> None:
        """Write framed rows into ``out``, from the block's row ``first`` on."""

    @abstractmethod
    def gram(self, frame: Frame) -> Array:
        """This block's term of the Gram matrix, in the form that ``finish_gram`` takes."""

    @staticmethod
    @abstractmethod
    def finish_gram(total: Array, frame: Frame, n_rows: int) -> Array:
        """Turn the sum of all terms into the framed matrix's ``XᵀX``."""

    @abstractmethod
    def project(self, frame: Frame, directions: Array) -> Array:
        """The framed rows times ``directions``."""

    def tiles(self, frame: Frame, entries: int = TILE_ENTRIES) -> Iterator[tuple[int, Array]]:
        """Framed rows with the position of the first, a few at a time in one reused buffer."""
        n_rows, n_columns = self.shape
        height = max(entries // n_columns, _MIN_ROWS)
        buffer = np.empty((min(height, n_rows), n_columns), frame.dtype)
        for first in range(0, n_rows, height):
            tile = buffer[: n_rows - first]
            self.fill(frame, first, tile)
            yield first, tile

    def projected_tiles(self, frame: Frame, directions: Array) -> Iterator[tuple[int, Array, Array]]:
        """As ``tiles``, each followed by its product with ``directions``."""
        directions = directions.astype(frame.dtype)
        return ((first, tile, tile @ directions) for first, tile in self.tiles(frame))


def add_into(total: Array, term: Array) -> Array:
    """Sum in double precision, whatever the terms' precision."""
    total = total.astype(np.float64, copy=False)
    total += term
    return total
