"""The one place that turns the user's values into those that are decomposed."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import partial, reduce
from typing import Any

import numpy as np

from .._types import Array
from .blocks import Block, SparseBlock
from .blocks.base import add_into
from .blocks.panels import Operand
from .design import Design
from .lanes import aligned
from .threads import limit_blas

#: Entries in a tile, which should stay in the cache.
_TILE_ENTRIES = 2**18
#: With fewer rows, a product with a tile is bound by reading its other factor.
_MIN_TILE_ROWS = 64
#: Up to this many columns, BLAS on a dense design beats a sparse product.
_DENSE_DESIGN = 32


@dataclass(frozen=True, eq=False)
class Preparation:
    """``(x[:, columns] - mean - design @ effects) * scale``, held as ``dtype``. Only a tile is ever dense."""

    columns: Array
    mean: Array
    scale: Array
    dtype: np.dtype
    design: Design | None = None
    effects: Array | None = None

    def take(self, positions: Array) -> "Preparation":
        """The same for some of the prepared columns."""
        effects = None if self.effects is None else self.effects[:, positions]
        columns, mean, scale = self.columns[positions], self.mean[positions], self.scale[positions]
        return replace(self, columns=columns, mean=mean, scale=scale, effects=effects)

    def without_covariates(self) -> "Preparation":
        """For a Gram matrix, from which they are cheaper to remove afterwards."""
        return replace(self, design=None, effects=None)

    def shifts(self, rows: Array) -> tuple[Any, Array]:
        """Two factors whose product is what the covariates add to these rows, before scaling."""
        if self.design is None or self.effects is None:
            return np.empty((len(rows), 0)), np.empty((0, len(self.mean)))
        design = self.design.matrix[rows]
        return design.toarray() if design.shape[1] <= _DENSE_DESIGN else design, self.effects

    def basis(self, rows: Array) -> Array:
        """These rows of an orthonormal basis of the covariates."""
        return (
            np.empty((len(rows), 0))
            if self.design is None
            else self.design.matrix[rows] @ self.design.whitening
        )

    def _centred_tiles(self, block: Block, entries: int) -> Iterator[tuple[slice, Array]]:
        n_rows, n_columns = block.shape
        height = max(entries // n_columns, _MIN_TILE_ROWS)
        buffer = np.empty((min(height, n_rows), n_columns), self.dtype)
        for first in range(0, n_rows, height):
            block.write(first, self.mean, self.scale, tile := buffer[: n_rows - first])
            yield slice(first, first + height), tile

    def tiles(self, block: Block, entries: int = _TILE_ENTRIES) -> Iterator[tuple[slice, Array]]:
        """A few of the prepared rows at a time, in one reused buffer."""
        design, effects = self.shifts(block.positions)
        design, effects = design.astype(self.dtype), (effects * self.scale).astype(self.dtype, order="C")
        for rows, tile in self._centred_tiles(block, entries):
            if len(effects):
                tile -= design[rows] @ effects
            yield rows, tile

    def dense(self, block: Block) -> Array:
        if 0 in block.shape:
            return np.empty(block.shape, self.dtype)
        return next(self.tiles(block, block.shape[0] * block.shape[1]))[1]

    def _sum_type(self, vectors: Array) -> np.dtype:
        """A sparse product is centred afterwards, so it is summed as precisely as the vectors are given."""
        return np.promote_types(self.dtype, vectors.dtype)

    def times(self, block: Block, vectors: Array) -> Array:
        """The prepared rows times vectors over the columns."""
        return self.multiplier(vectors)(block)

    def multiplier(self, vectors: Array) -> Callable[[Block], Array]:
        """``times`` as a task, which prepares the vectors once for all blocks."""
        kind = self._sum_type(vectors)
        scaled = aligned(vectors.shape, kind, np.empty)
        np.multiply(vectors, self.scale[:, None].astype(kind), out=scaled)
        return partial(self._times, vectors, Operand.shifting(scaled, self.mean))

    def _times(self, vectors: Array, scaled: Operand, block: Block) -> Array:
        if isinstance(block, SparseBlock):
            product = block.times(scaled)
        else:
            # BLAS for AVX-512 rounds a small product by the order of its factors in memory.
            vectors = vectors.astype(self.dtype, order="C")
            product = np.empty((block.shape[0], vectors.shape[1]), self.dtype)
            for rows, tile in self._centred_tiles(block, 2 * _TILE_ENTRIES):
                np.matmul(tile, vectors, out=product[rows])
        if self.design is not None:
            design, effects = self.shifts(block.positions)
            product -= design @ (effects @ scaled.values)
        return product

    def transposed_times(self, block: Block, vectors: Array) -> Array:
        """The prepared rows' transpose times vectors over those rows."""
        if isinstance(block, SparseBlock):
            product = block.transposed_times(vectors.astype(self._sum_type(vectors), copy=False))
            sums = np.ones((1, len(vectors)), product.dtype) @ vectors
            product -= np.dot(self.mean.astype(product.dtype)[:, None], sums)
            product *= self.scale[:, None].astype(product.dtype)
        else:
            tiles, typed = self._centred_tiles(block, 8 * _TILE_ENTRIES), vectors.astype(self.dtype)
            product = np.sum([tile.T @ typed[rows] for rows, tile in tiles], axis=0, dtype=float)
        if self.design is not None:
            design, effects = self.shifts(block.positions)
            product -= (effects * self.scale).T @ (design.T @ vectors)
        return product

    def row_squares(self, block: Block, weights: Array) -> Array:
        """Each prepared row's sum of squares, with a weight per column."""
        if not isinstance(block, SparseBlock):
            weights = weights.astype(self.dtype)
            return np.concatenate([np.square(t, out=t) @ weights for _, t in self.tiles(block)], dtype=float)
        weights = weights * self.scale**2
        squares = block.row_squares(self.mean, weights)
        if self.design is not None:
            design, effects = self.shifts(block.positions)
            weighted = (effects * weights).T
            along = block.times(Operand.shifting(weighted, self.mean))
            squares += (design * (design @ (effects @ weighted) - 2 * along)).sum(axis=1)
        return np.maximum(squares, 0)

    def column_squares(self, block: Block, weights: Array) -> Array:
        """Each prepared column's sum of squares, with a weight per row or for each column of weights."""
        if isinstance(block, SparseBlock) and self.design is None:
            squares = block.column_squares(self.mean, weights.reshape(len(weights), -1).astype(float))
            return (np.maximum(squares, 0) * self.scale[:, None] ** 2).reshape(-1, *weights.shape[1:])
        weights = weights.astype(self.dtype)
        return reduce(
            add_into, (np.square(tile, out=tile).T @ weights[rows] for rows, tile in self.tiles(block))
        )

    def column_peaks(self, block: Block) -> Array:
        """Each prepared column's largest absolute value, in the source's units."""
        if not isinstance(block, SparseBlock) or self.design is None or self.effects is None:
            return np.max([np.abs(t, out=t).max(axis=0) for _, t in self.tiles(block)], axis=0) / self.scale
        return block.column_peaks(self.mean, self.design.matrix[block.positions], self.effects)

    def regress_gram(self, gram: Array) -> None:
        """Turn ``XᵀX`` of centred columns into that of their residuals."""
        if self.design is not None and self.effects is not None:
            effects = self.effects * self.scale
            _subtract_product(gram, (self.design.matrix.T @ self.design.matrix) @ effects, effects)

    def centre_row_gram(self, gram: Array) -> None:
        """Turn ``XXᵀ`` of columns that are only scaled into that of the prepared ones."""
        if self.mean.any():
            gram -= gram.mean(axis=0)
            gram -= gram.mean(axis=1, keepdims=True)
        if (basis := self.basis(np.arange(len(gram)))).size:
            _subtract_product(gram, basis.T, basis.T @ gram)
            _subtract_product(gram, (gram @ basis).T, basis.T)


def _subtract_product(square: Array, left: Array, right: Array) -> None:
    """``square -= left.T @ right``, without a second array of that size."""
    with limit_blas(1):  # Its threads would still spin when others begin on the eigenvalues.
        for start in range(0, len(square), _MIN_TILE_ROWS):
            rows = slice(start, start + _MIN_TILE_ROWS)
            square[rows] -= np.dot(left[:, rows].T, right)
