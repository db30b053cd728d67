"""The one place that turns the user's values into those that are decomposed."""

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from .._types import Array
from .blocks import Block

#: Entries in a tile, which should stay in the cache.
_TILE_ENTRIES = 2**18
#: With fewer rows, a product with a tile is bound by reading its other factor.
_MIN_TILE_ROWS = 64


@dataclass(frozen=True, eq=False)
class Preparation:
    """``(x[:, columns] - mean) * scale``, held as ``dtype``. Only a tile of it is ever dense."""

    columns: Array
    mean: Array
    scale: Array
    dtype: np.dtype

    def take(self, positions: Array) -> "Preparation":
        """The same for some of the prepared columns."""
        return replace(
            self, columns=self.columns[positions], mean=self.mean[positions], scale=self.scale[positions]
        )

    def write(self, block: Block, out: Array, first: int = 0) -> Array:
        """Fill ``out`` with prepared rows, from the block's row ``first`` on."""
        block.write(first, self.mean, self.scale, out)
        return out

    def dense(self, block: Block) -> Array:
        return self.write(block, np.empty(block.shape, self.dtype))

    def tiles(self, block: Block, entries: int = _TILE_ENTRIES) -> Iterator[tuple[int, Array]]:
        """Prepared rows with the position of the first, a few at a time in one reused buffer."""
        n_rows, n_columns = block.shape
        height = max(entries // n_columns, _MIN_TILE_ROWS)
        buffer = np.empty((min(height, n_rows), n_columns), self.dtype)
        for first in range(0, n_rows, height):
            yield first, self.write(block, buffer[: n_rows - first], first)

    def projected_tiles(self, block: Block, directions: Array) -> Iterator[tuple[int, Array, Array]]:
        """As ``tiles``, each followed by its product with ``directions``."""
        if block.is_sparse:
            projected = self.times(block, directions)
            return ((first, tile, projected[first : first + len(tile)]) for first, tile in self.tiles(block))
        directions = directions.astype(self.dtype)
        return ((first, tile, tile @ directions) for first, tile in self.tiles(block))

    def times(self, block: Block, directions: Array) -> Array:
        """The prepared rows times ``directions``."""
        if not block.is_sparse:
            return np.concatenate([projected for *_, projected in self.projected_tiles(block, directions)])
        scaled = self.scaled(directions)
        return block.times(scaled) - self.offset_times(scaled)

    def scaled(self, directions: Array) -> Array:
        return (directions.T * self.scale).T

    def offset_times(self, vectors: Array) -> Array:
        """What is subtracted from the rows, times vectors over the columns."""
        return self.mean @ vectors

    def offset_transposed_times(self, vectors: Array) -> Array:
        """The transpose of what is subtracted, times vectors over all rows."""
        return np.multiply.outer(self.mean, vectors.sum(axis=0))

    def centre_gram(self, gram: Array, n_rows: int) -> None:
        """Turn ``XᵀX`` of the columns that are only scaled into that of the prepared ones."""
        offset = self.mean * self.scale
        gram -= np.outer(n_rows * offset, offset)

    def centre_row_gram(self, gram: Array) -> None:
        """The same for ``XXᵀ``."""
        if self.mean.any():
            gram -= gram.mean(axis=0)
            gram -= gram.mean(axis=1, keepdims=True)
