"""What the solvers and the noise model multiply by: the matrix's Gram matrix, or its blocks in memory."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from contextlib import AbstractContextManager, closing, nullcontext
from dataclasses import replace
from functools import cached_property, partial, reduce
from operator import add
from typing import Any

import numpy as np

from .._matrix import Matrix
from .._matrix.blocks import Block, float_type, precision
from .._matrix.centring import MAX_OFFSET, Centring
from .._resources import limit_blas, ordered_map, require_memory, thread_count
from .._types import Array
from .gram import column_gram, row_gram
from .noisiest import NoisiestCells, noisiest_picker

#: Past this, what a faint gene is multiplied by can leave the range of single precision.
_MAX_SINGLE_UNIT = 1e25
#: If the design leaves less than this share of a gene's variance, the fit needs doubles.
_EXPLAINED_MOSTLY = 1e-2


class Products(ABC):
    """The centred matrix, with each gene scaled. Vectors in single precision allow a product in it."""

    noisiest: NoisiestCells

    def __init__(self, matrix: Matrix) -> None:
        self.matrix = matrix
        effects, _, energies = (each[..., matrix.kept] for each in matrix.regression)
        n_rows = len(matrix.rows)
        #: What 1 stands for. A power of two, so that dividing by it rounds nothing.
        self.unit = float(2 ** np.round(np.log2(energies.max() / n_rows) / 2))
        multipliers = np.sqrt(matrix.n_copies) / self.unit
        #: Each column's sum of squares.
        self.energies = energies * multipliers**2

        spread = matrix.moments.spread[matrix.kept]
        squares = spread + n_rows * matrix.moments.mean[matrix.kept] ** 2
        # A mean cancels before anything is squared, so it may be far larger than what covariates take.
        is_faint = energies < np.maximum(_EXPLAINED_MOSTLY * spread, _EXPLAINED_MOSTLY**2 * squares)
        is_extreme = not 1 / _MAX_SINGLE_UNIT < self.unit < _MAX_SINGLE_UNIT
        # Uncentred, a large mean would swamp the bulk in single precision.
        needs_double = is_faint.any() or is_extreme or not matrix.centre
        dtype = np.dtype(float) if needs_double else float_type(matrix.dtype)
        self.centring = Centring(matrix.design, effects, multipliers, dtype)

    @abstractmethod
    def gram_times(self, vectors: Array) -> Array:
        """``XᵀX @ vectors``."""

    def iterating(self) -> AbstractContextManager[None]:
        """A context for going back and forth between products and other linear algebra."""
        return nullcontext()

    def rescale(self, factors: Array) -> None:
        """Multiply each column by a factor, with no new pass."""
        self.centring = replace(self.centring, multipliers=self.centring.multipliers * factors)
        self.energies = self.energies * factors**2

    def standardise(self, deviations: Array) -> None:
        """Divide each gene by its deviation, which is given per column."""
        self.rescale(np.sqrt(self.matrix.n_copies) / deviations)
        self.unit = 1.0

    def use_doubles(self) -> None:
        self.centring = replace(self.centring, dtype=np.dtype(float))

    @property
    def divisors(self) -> Array:
        """What each of the matrix's genes is divided by, in the result's units. 1 if it does not vary."""
        return self.matrix.per_gene(np.sqrt(self.matrix.n_copies) / self.centring.multipliers / self.unit, 1)

    def gene_loadings(self, vectors: Array) -> Array:
        """For all of the matrix's genes, with each column's largest entry positive, as scanpy has it."""
        return with_fixed_signs(self.matrix.per_gene(vectors / np.sqrt(self.matrix.n_copies)[:, None], 0))

    @property
    def _offsets(self) -> Array:
        """Each column's mean before it is centred."""
        return self.matrix.moments.mean[self.matrix.kept] * self.centring.multipliers

    @property
    def product_type(self) -> np.dtype:
        """The least precision for products. They are centred afterwards, which cancels a large mean."""
        is_off_centre = len(self.matrix.rows) * (self._offsets**2).sum() > MAX_OFFSET * self.energies.sum()
        return np.dtype(float) if is_off_centre else self.centring.dtype

    def zero_level(self, largest: float) -> float:
        """Eigenvalues of the Gram matrix below this are rounding error, in the product or in the data."""
        shorter, longer = sorted(self.matrix.shape)
        mean_square = np.mean(self.energies / len(self.matrix.rows) + self._offsets**2)
        return max(
            2 * precision(self.centring.dtype) * self.energies.sum() / np.sqrt(shorter),
            np.finfo(float).eps * shorter * largest,
            precision(self.matrix.dtype) ** 2 * mean_square * longer,
        )


def with_fixed_signs(vectors: Array) -> Array:
    # Of entries that tie up to rounding the first decides, so that threads cannot flip a sign.
    sizes = np.abs(vectors)
    leading = np.argmax(sizes >= (1 - 1e-6) * sizes.max(axis=0), axis=0)
    return vectors * np.sign(vectors[leading, np.arange(vectors.shape[1])])


class Gram(Products):
    """This takes one pass, and leaves the matrix where it is."""

    def __init__(self, matrix: Matrix) -> None:
        super().__init__(matrix)
        self._read()

    def _read(self) -> None:
        self.values, self.noisiest = column_gram(self.matrix, self.centring, self.energies)

    def gram_times(self, vectors: Array) -> Array:
        return self.values @ vectors.astype(np.promote_types(self.values.dtype, vectors.dtype))

    def rescale(self, factors: Array) -> None:
        super().rescale(factors)
        self.values *= factors
        self.values *= factors[:, None]

    def use_doubles(self) -> None:
        super().use_doubles()
        del self.values
        self._read()


def loaded_bytes(matrix: Matrix) -> int:
    """At most. Compiled sparse blocks keep a second copy, by columns."""
    return matrix.n_bytes * (2 if matrix.source.is_compiled else 1) + 16 * matrix.n_cells


class Loaded(Products):
    """The weighted values, in blocks. Each product centres and scales them anew."""

    def __init__(self, matrix: Matrix) -> None:
        super().__init__(matrix)
        require_memory(
            loaded_bytes(matrix),
            "Holding the matrix in memory, as the truncated solvers and a matrix with more genes than cells "
            "require,",
            "Choose fewer genes with mask_var and use svd_solver='covariance_eigh', which reads in blocks.",
        )
        self.shape = len(matrix.rows), len(matrix.kept)
        self._blocks = matrix.run(partial(_fitted, matrix), "loading", rows=matrix.rows)
        # For dense blocks, BLAS has its own threads.
        self._n_workers = min(thread_count(), len(self._blocks)) if matrix.source.is_sparse else 1

    def iterating(self) -> AbstractContextManager[None]:
        """BLAS's threads go on spinning after each call, and would take the cores from our workers."""
        return limit_blas(1) if self._n_workers > 1 else nullcontext()

    def _reduce(self, task: Callable[[Block], Any], combine: Callable[[Any, Any], Any]) -> Any:
        with closing(ordered_map(task, self._blocks, self._n_workers)) as results:
            return reduce(combine, results)

    @cached_property
    def noisiest(self) -> NoisiestCells:  # type: ignore[override]
        return self._reduce(noisiest_picker(self.matrix, self.centring, self.energies), NoisiestCells.merge)

    def times(self, vectors: Array) -> Array:
        return np.concatenate(self._reduce(lambda block: [self.centring.times(block, vectors)], add))

    def transposed_times(self, vectors: Array) -> Array:
        return self._reduce(
            lambda block: self.centring.transposed_times(block, vectors[block.positions]), add
        )

    def gram_times(self, vectors: Array) -> Array:
        centring = self.centring
        return self._reduce(
            lambda block: centring.transposed_times(block, centring.times(block, vectors)), add
        )

    def column_squares(self, weights: Array) -> Array:
        """Each column's sum of squares, for each column of weights over the rows."""
        return self._reduce(lambda block: self.centring.column_squares(block, weights[block.positions]), add)

    def row_gram(self) -> Array:
        """``XXᵀ``."""
        return row_gram(self.matrix, self.centring, self._blocks)


def _fitted(matrix: Matrix, stored: Block) -> Block:
    return matrix.fitted(matrix.values(stored))
