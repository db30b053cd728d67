"""The truncated solver that works on blocks of vectors. One Krylov space gives both the top and the bulk.

A sparse product is bound by reading the matrix, so a block costs little more than one vector.
"""

import numpy as np
from scipy.interpolate import PchipInterpolator

from .._backend.base import precision
from .._matrix.products import Loaded
from .._types import Array
from .truncated import Search

#: Wider blocks are cheaper per vector, and need more vectors in all.
_BLOCK = 32
#: The quadrature resolves about one part of the bulk per step.
_MIN_STEPS = 20
#: The fewest steps between two looks at the residuals, as a share of those so far.
_GROWTH = 0.12
#: A look can cost three steps, so none is made before each missing value has had this many new vectors.
_VECTORS_PER_VALUE = 3
#: As shares of an eigenvalue, the residual that fixes it far within any gap that counts.
_VALUE_TOLERANCE = 4e-3
#: As shares of the distance to the next eigenvalue, the residual that bounds the error of the scores.
_VECTOR_TOLERANCE = 5e-5
#: A new block with a direction this much shorter than the longest has lost its orthogonality to rounding.
_BREAKDOWN = 1e-2
#: Blocks that the store grows by. Memory is taken only as they are written.
_STORE_BLOCKS = 48
#: Rows of a block that stay in the nearest cache while they are turned into the store's columns.
_COPIED_ROWS = 256


class _Columns:
    """A matrix that grows to the right, and is seldom copied for that."""

    def __init__(self, n_rows: int, dtype: np.dtype) -> None:
        self.values = self._store = np.empty((n_rows, 0), dtype)

    def extend(self, vectors: Array) -> None:
        n_rows, before = self.values.shape
        if (count := before + vectors.shape[1]) > self._store.shape[1]:
            self._store = np.empty((n_rows, count + _STORE_BLOCKS * _BLOCK), self.values.dtype, order="F")
            self._store[:, :before] = self.values
        self.values = self._store[:, :count]
        for top in range(0, n_rows, _COPIED_ROWS):
            self.values[top : top + _COPIED_ROWS, before:] = vectors[top : top + _COPIED_ROWS]


class BlockLanczos(Search):
    name = "block_lanczos"

    def __init__(self, products: Loaded, rng: np.random.Generator) -> None:
        super().__init__(products, rng)
        self._dtype, null_space = self.matrix.product_type, self.null_space()
        #: Its columns are the null space and then the blocks.
        self._basis = _Columns(len(null_space), self._dtype)
        self._basis.extend(null_space)
        #: For blocks over the cells, their products with the genes, which spare the first loadings a pass.
        self._on_genes = _Columns(products.shape[1], self._dtype) if self.is_wide else None
        #: The Gram matrix in the basis of the blocks: those on its diagonal, and those below.
        self._diagonal: list[Array] = []
        self._below: list[Array] = []
        self._next = self._orthonormal(rng.standard_normal((len(null_space), _BLOCK)).astype(self._dtype))[0]
        self._loadings: Array | None = None
        self._ritz = self._residuals = self._rotation = np.empty(0)

    def _project_out(self, vectors: Array) -> Array:
        vectors -= self._basis.values @ (self._basis.values.T @ vectors)
        return vectors

    def _orthonormal(self, vectors: Array) -> tuple[Array, Array]:
        """The next block, and the vectors' coordinates in it."""
        width = min(_BLOCK, len(vectors) - self._basis.values.shape[1])
        longest = np.linalg.norm(vectors, axis=0).max()
        rest = self._project_out(vectors).astype(float)
        lengths, rotation = np.linalg.eigh(rest.T @ rest)
        lengths, rotation = np.sqrt(np.maximum(lengths[::-1][:width], 0)), rotation[:, ::-1][:, :width]
        if not width or lengths[-1] > _BREAKDOWN * longest:
            return (rest @ (rotation / lengths)).astype(self._dtype), (rotation * lengths).T
        # Where the matrix has run out of rank, chance supplies the directions.
        block = rest @ rotation + precision(self._dtype) * longest * self.rng.standard_normal(
            (len(rest), width)
        ) / len(rest)
        for _ in range(2):
            block = self._project_out(np.linalg.qr(block)[0].astype(self._dtype))
        block = np.linalg.qr(block)[0]
        return block, block.T @ rest

    def _step(self) -> None:
        block = self._next
        image = self.short_gram_times(block, self._on_genes.extend if self._on_genes else None)
        self._basis.extend(block)
        # But for rounding, the image is orthogonal to all blocks before the last two.
        recent = self._basis.values[:, -block.shape[1] - _BLOCK * bool(self._below) :]
        coordinates = recent.T @ image
        image -= recent @ coordinates
        self._diagonal.append(coordinates[-block.shape[1] :])
        self._next, below = self._orthonormal(image)
        self._below.append(below)

    def _solve(self) -> None:
        starts = np.cumsum([0, *(len(each) for each in self._diagonal)])
        projected = np.zeros((starts[-1] + _BLOCK, starts[-1]))
        for start, inner, below in zip(starts, self._diagonal, self._below, strict=False):
            column = np.vstack([(inner + inner.T) / 2, below])
            projected[start : start + len(column), start : start + len(inner)] = column
        ritz, rotation = np.linalg.eigh(projected[: starts[-1]], UPLO="L")
        self._ritz, self._rotation = np.maximum(ritz[::-1], 0), rotation[:, ::-1]
        self._residuals = np.linalg.norm(self._below[-1] @ self._rotation[starts[-2] :], axis=0)

    def _count_missing(self, count: int, n_precise: int) -> int:
        """How many of the top values have yet to converge."""
        ritz = self._ritz
        if not self._next.shape[1]:
            return 0
        if len(ritz) <= count:
            return count
        gaps = -np.diff(ritz[: n_precise + 1])
        limits = _VALUE_TOLERANCE * ritz[:count]
        limits[:n_precise] = _VECTOR_TOLERANCE * np.minimum(gaps, np.append(np.inf, gaps[:-1]))
        return count - int((self._residuals[:count] <= limits.clip(precision(self._dtype) * ritz[0])).sum())

    def find(self, count: int, n_precise: int = 0) -> None:
        self.matrix.source.progress.stage(f"top {count} singular values")
        while n_missing := self._count_missing(count, n_precise):
            n_steps, foreseen = len(self._diagonal), _VECTORS_PER_VALUE * n_missing / _BLOCK
            for _ in range(round(max(_MIN_STEPS - n_steps, _GROWTH * n_steps, foreseen))):
                if self._next.shape[1]:
                    self._step()
            self._solve()
            self._loadings = None
        self.values = np.sqrt(self._ritz[: max(count, len(self.values))])

    def loadings(self) -> Array:
        if self._loadings is None or self._loadings.shape[1] < len(self.values):
            self._loadings = self._find_loadings()
        return self._loadings

    def _find_loadings(self) -> Array:
        rotation = self._rotation[:, : len(self.values)].astype(self._dtype)
        sigma = np.maximum(self.values, np.finfo(float).tiny ** 0.5)
        if self._on_genes is not None:
            # The noise model comes next, and needs their memory.
            on_genes, self._on_genes = self._on_genes.values, None
            return on_genes @ rotation / sigma
        vectors = self._basis.values[:, -len(rotation) :] @ rotation
        return self.products.transposed_times(vectors) / sigma if self.is_wide else vectors.astype(float)

    def bulk(self, count: int) -> Array:
        nodes = np.sqrt(self._ritz[len(self.values) :])
        if len(nodes) == count:
            return nodes
        # The first block is random, so a node's share of it estimates the share of values that it stands for.
        weights = (self._rotation[:_BLOCK, len(self.values) :] ** 2).sum(axis=0)
        levels = (np.cumsum(weights) - weights / 2) / weights.sum()
        # Single nodes scatter as eigenvalues do, which would roughen the gaps, so take their means.
        groups = np.array_split(np.arange(len(nodes)), max(2 * len(nodes) // _BLOCK, 1))
        knots = np.array(
            [[0, self.values[-1]], *([levels[g].mean(), nodes[g].mean()] for g in groups), [1, nodes[-1]]]
        )
        knots = knots[np.unique(knots[:, 0], return_index=True)[1]]
        return PchipInterpolator(*knots.T)((np.arange(count) + 0.5) / count)
