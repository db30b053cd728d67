"""The one place that turns the user's values into those that are decomposed.

A dense block is prepared a *tile* at a time: a few rows, which stay in the cache. A sparse block is
multiplied as it is, and the preparation is applied to the product.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import partial, reduce
from typing import Any, cast

import numpy as np

from .._backend import Block, CsrBlock, Vectors
from .._backend.base import add_into
from .._types import Array
from .design import Design

_TILE_ENTRIES = 2**18
#: With fewer rows, a product with a tile is bound by reading its other factor.
_MIN_TILE_ROWS = 64
#: Sparse values are squared in parts of this size, so that their doubles stay in the cache.
_SQUARED_ENTRIES = 2**18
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
        """They are cheaper to remove from a product or a Gram matrix than from each tile."""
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

    def tiles(self, block: Block, height: int | None = None) -> Iterator[tuple[slice, Array]]:
        """The prepared rows, a few at a time. All tiles share one buffer, which the caller may overwrite."""
        height = height or max(_TILE_ENTRIES // block.shape[1], _MIN_TILE_ROWS)
        buffer = np.empty((min(height, block.shape[0]), block.shape[1]), self.dtype)
        design, effects = self.shifts(block.positions)
        design, effects = design.astype(self.dtype), (effects * self.scale).astype(self.dtype, order="C")
        for rows, part in block.split(height):
            part.write(self.mean, self.scale, tile := buffer[: part.shape[0]])
            if len(effects):
                # For a single column, dot is many times quicker than matmul.
                tile -= design[rows].dot(effects)
            yield rows, tile

    def dense(self, block: Block) -> Array:
        """The whole block as one tile."""
        if 0 in block.shape:
            return np.empty(block.shape, self.dtype)
        return next(self.tiles(block, block.shape[0]))[1]

    def sum_type(self, vectors: Array) -> np.dtype:
        """A sparse product is centred afterwards, so it is summed as precisely as the vectors are given."""
        return np.promote_types(self.dtype, vectors.dtype)

    def times(self, block: Block, vectors: Array) -> Array:
        """The prepared rows times vectors over the columns."""
        return self.multiplier(vectors)(block)

    def multiplier(self, vectors: Array) -> Callable[[Block], Array]:
        """``times`` as a task, which prepares the vectors once for all blocks."""
        scaled = vectors * self.scale[:, None].astype(self.sum_type(vectors))
        return partial(self._times, vectors, Vectors(scaled), self.mean.astype(scaled.dtype) @ scaled)

    def _times(self, vectors: Array, scaled: Vectors, offsets: Array, block: Block) -> Array:
        if block.is_sparse:
            product = block.times(scaled) - offsets
        else:
            # BLAS for AVX-512 rounds a small product by the order of its factors in memory.
            vectors = vectors.astype(self.dtype, order="C")
            product = np.empty((block.shape[0], vectors.shape[1]), self.dtype)
            for rows, tile in self.without_covariates().tiles(block):
                np.matmul(tile, vectors, out=product[rows])
        if self.design is not None:
            design, effects = self.shifts(block.positions)
            product -= design @ (effects @ scaled.values)
        return product

    def transposed_times(self, block: Block, vectors: Array) -> Array:
        """The prepared rows' transpose times vectors over those rows."""
        if block.is_sparse:
            vectors = vectors.astype(self.sum_type(vectors), copy=False)
            return self.apply_to_transposed(block.transposed_times(vectors), block.positions, vectors)
        vectors, tiles = vectors.astype(self.dtype), self.tiles(block, 8 * _MIN_TILE_ROWS)
        return reduce(add_into, (tile.T @ vectors[rows] for rows, tile in tiles)).astype(float, copy=False)

    def apply_to_transposed(self, product: Array, rows: Array, vectors: Array) -> Array:
        """Turn ``x[rows].T @ vectors`` into the same product of the prepared rows, in place."""
        product -= np.outer(self.mean.astype(product.dtype), np.ones(len(vectors), product.dtype) @ vectors)
        if self.design is not None:
            design, effects = self.shifts(rows)
            product -= effects.T @ (design.T @ vectors)
        product *= self.scale[:, None].astype(product.dtype)
        return product

    def row_squares(self, block: Block, weights: Array) -> Array:
        """Each prepared row's sum of squares, with a weight per column."""
        # The sparse formula takes a product for each column of the design.
        is_wide = self.design is not None and self.design.matrix.shape[1] > _DENSE_DESIGN
        if is_wide or not block.is_sparse:
            weights = weights.astype(self.dtype)
            return np.concatenate([np.square(t, out=t) @ weights for _, t in self.tiles(block)], dtype=float)
        weights = weights * self.scale**2
        design, effects = self.shifts(block.positions)
        if self.mean.any():
            design = np.column_stack([design, np.ones(len(design))])
            effects = np.vstack([effects, self.mean])
        weighted = effects.T * weights[:, None]
        squares = (design.dot(effects @ weighted) * design).sum(axis=1)
        for rows, part in block.split(block.height_for(_SQUARED_ENTRIES)):
            doubles = cast(CsrBlock, part).in_doubles()
            squares[rows] -= 2 * (design[rows] * (doubles @ weighted)).sum(axis=1)
            np.square(doubles.data, out=doubles.data)
            squares[rows] += doubles @ weights
        return np.maximum(squares, 0)

    @property
    def is_weighted_centring(self) -> bool:
        """Whether the design only centres rows that have been weighted."""
        return self.design is not None and self.design.matrix.shape[1] == 1

    def column_squares(self, block: Block, weights: Array) -> Array:
        """Each prepared column's sum of squares, with a weight per row or for each column of weights."""
        if not block.is_sparse or not (self.design is None or self.is_weighted_centring):
            weights = weights.astype(self.dtype)
            return reduce(add_into, (np.square(t, out=t).T @ weights[rows] for rows, t in self.tiles(block)))
        # What is subtracted from an entry is its row's factor times its column's mean.
        factors = np.ones((block.shape[0], 1))
        means = self.mean[:, None]
        if self.is_weighted_centring:
            factors, effects = self.shifts(block.positions)
            means = effects.T
        by_row = weights.reshape(len(weights), -1).astype(float)
        squares = block.squared().transposed_times(by_row)
        squares -= 2 * means * block.transposed_times(by_row * factors)
        squares += means**2 * (by_row * factors**2).sum(axis=0)
        return (np.maximum(squares, 0) * self.scale[:, None] ** 2).reshape(-1, *weights.shape[1:])

    def column_peaks(self, block: Block) -> Array:
        """Each prepared column's largest absolute value among the stored entries, in the source's units."""
        peaks = np.zeros(block.shape[1])
        for rows, tile in self.tiles(block):
            if block.is_sparse:
                tile *= block.between(rows).as_array().astype(bool).toarray()
            np.maximum(peaks, np.abs(tile, out=tile).max(axis=0), out=peaks)
        return peaks / self.scale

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
    for start in range(0, len(square), _MIN_TILE_ROWS):
        rows = slice(start, start + _MIN_TILE_ROWS)
        square[rows] -= np.dot(left[:, rows].T, right)
