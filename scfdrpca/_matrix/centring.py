"""Arithmetic on a block as if it were centred and scaled, without ever making a sparse matrix dense.

A product is taken with the block as it is, and then centred. What needs the entries themselves gets them a
*tile* at a time: a few rows, which stay in the cache.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from .._types import Array
from .blocks import Block, with_data
from .sums import DENSE_DESIGN

_TILE_ENTRIES = 2**18
#: With fewer rows, a product with a tile is bound by reading its other factor.
_MIN_TILE_ROWS = 64
#: With means up to this many times the variance in squares, single precision keeps six digits.
MAX_OFFSET = 10


@dataclass(frozen=True, eq=False)
class Centring:
    """``(values - design @ effects) * multipliers``, held as ``dtype``. A mean is one of the effects."""

    #: A CSR array with a row for each position that a block can have.
    design: Any
    effects: Array
    multipliers: Array
    dtype: np.dtype

    def take(self, columns: Array) -> "Centring":
        return replace(self, effects=self.effects[:, columns], multipliers=self.multipliers[columns])

    def _design_of(self, block: Block) -> Any:
        design = self.design[block.positions]
        return design.toarray() if design.shape[1] <= DENSE_DESIGN else design

    def tiles(self, block: Block) -> Iterator[tuple[slice, Array]]:
        """The centred rows, a few at a time. All tiles share one buffer, which the caller may overwrite."""
        height = max(_TILE_ENTRIES // block.shape[1], _MIN_TILE_ROWS)
        buffer = np.empty((min(height, block.shape[0]), block.shape[1]), self.dtype)
        design = self._design_of(block).astype(self.dtype)
        effects = self.effects.astype(self.dtype, order="C")
        multipliers = self.multipliers.astype(self.dtype)
        for rows, part in block.split(height):
            tile = buffer[: part.shape[0]]
            values = part.values
            if block.is_sparse:
                values = with_data(values, values.data.astype(self.dtype, copy=False)).toarray(out=tile)
            # For a single column, dot is many times quicker than matmul.
            np.subtract(values, design[rows].dot(effects), out=tile)
            tile *= multipliers
            yield rows, tile

    def dense(self, block: Block) -> Array:
        """The whole block, centred."""
        values = np.empty(block.shape, self.dtype)
        for rows, tile in self.tiles(block) if values.size else ():
            values[rows] = tile
        return values

    def times(self, block: Block, vectors: Array) -> Array:
        """It is summed as precisely as the vectors are given, since a large mean cancels afterwards."""
        dtype = np.promote_types(self.dtype, vectors.dtype)
        scaled = np.multiply(vectors, self.multipliers[:, None], dtype=dtype, order="C")
        product = block.times(scaled)
        product -= self._design_of(block).astype(dtype).dot(self.effects.astype(dtype) @ scaled)
        return product

    def transposed_times(self, block: Block, vectors: Array) -> Array:
        dtype = np.promote_types(self.dtype, vectors.dtype)
        vectors = vectors.astype(dtype, copy=False)
        product = block.transposed_times(vectors)
        product -= self.effects.T.astype(dtype).dot((self._design_of(block).T @ vectors).astype(dtype))
        product *= self.multipliers[:, None].astype(dtype)
        return product

    def row_squares(self, block: Block, weights: Array) -> Array:
        """Each row's sum of squares, with a weight per column."""
        # The sparse formula takes a product for each column of the design.
        if not block.is_sparse or self.design.shape[1] > DENSE_DESIGN:
            weights = weights.astype(self.dtype)
            return np.concatenate([np.square(t, out=t) @ weights for _, t in self.tiles(block)], dtype=float)
        weights = weights * self.multipliers**2
        design = self._design_of(block)
        weighted = self.effects.T * weights[:, None]
        squares = (design.dot(self.effects @ weighted) * design).sum(axis=1)
        for rows, part in block.split(block.height_for(_TILE_ENTRIES)):
            doubles = with_data(part.values, part.values.data.astype(float))
            squares[rows] -= 2 * (design[rows] * (doubles @ weighted)).sum(axis=1)
            np.square(doubles.data, out=doubles.data)
            squares[rows] += doubles @ weights
        return np.maximum(squares, 0)

    def column_squares(self, block: Block, weights: Array) -> Array:
        """Each column's sum of squares, for each column of weights over the rows."""
        if not block.is_sparse or self.design.shape[1] != 1:
            weights = weights.astype(self.dtype)
            return sum((np.square(t, out=t).T @ weights[rows] for rows, t in self.tiles(block)), np.zeros(1))
        # What is subtracted from an entry is its row's factor times its column's mean.
        factors = self._design_of(block)
        means = self.effects.T
        x = block.values
        # In this unit the squares stay within single precision, whatever the data's own unit is.
        unit = float(np.median(self.multipliers))
        data = np.multiply(x.data, unit, dtype=self.dtype)
        squares = with_data(x, np.square(data, out=data)).T @ weights.astype(self.dtype)
        squares = squares.astype(float) / unit**2
        squares -= 2 * means * block.transposed_times((weights * factors).astype(self.dtype))
        squares += means**2 * (weights * factors**2).sum(axis=0)
        return np.maximum(squares, 0) * self.multipliers[:, None] ** 2

    def column_peaks(self, block: Block) -> Array:
        """Each column's largest absolute value among the stored entries, before its multiplier."""
        peaks = np.zeros(block.shape[1])
        for rows, tile in self.tiles(block):
            if block.is_sparse:
                tile *= block.values[rows].astype(bool).toarray()
            np.maximum(peaks, np.abs(tile, out=tile).max(axis=0), out=peaks)
        return peaks / self.multipliers
