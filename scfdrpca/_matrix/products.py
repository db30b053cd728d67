"""What the solvers and the noise model multiply by: a Gram matrix, or the matrix itself in memory."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from contextlib import AbstractContextManager, closing, nullcontext
from functools import cached_property, partial, reduce
from operator import iadd

import numpy as np

from .._backend import Block, uses_kernels
from .._backend.base import float_type
from .._types import Array
from .arrays.base import T, itself
from .gram import column_gram, dense_row_gram, sparse_row_gram
from .memory import require_memory
from .prepared import Prepared
from .selected import Selected, Selector, with_selected
from .threads import limit_blas, ordered_map, thread_count


class Products(ABC):
    """Vectors are columns. Those in single precision allow a product in single precision."""

    matrix: Prepared
    selected: Selected

    @abstractmethod
    def gram_times(self, vectors: Array) -> Array:
        """``XᵀX @ vectors``."""

    def iterating(self) -> AbstractContextManager[None]:
        """A context for going back and forth between products and other linear algebra."""
        return nullcontext()

    def standardise(self, deviations: Array) -> None:
        """Divide each column by its deviation, with no new pass."""
        self.matrix, factors = self.matrix.standardised(deviations)
        self._rescale(factors)

    def rescale(self, factors: Array) -> None:
        """Multiply each column by a factor, with no new pass."""
        self.matrix = self.matrix.rescaled(factors)
        self._rescale(factors)

    @abstractmethod
    def _rescale(self, factors: Array) -> None: ...


class Gram(Products):
    """This takes one pass, and leaves the matrix where it is."""

    def __init__(self, matrix: Prepared) -> None:
        self.matrix = matrix
        self.values, self.selected = column_gram(matrix)

    def gram_times(self, vectors: Array) -> Array:
        return (self.single if vectors.dtype == np.float32 else self.values) @ vectors

    @cached_property
    def single(self) -> Array:
        return self.values.astype(np.float32, copy=False)

    def _rescale(self, factors: Array) -> None:
        self.__dict__.pop("single", None)
        self.values *= factors
        self.values *= factors[:, None]


class Loaded(Products):
    @property
    def shape(self) -> tuple[int, int]:
        return self.matrix.n_rows, self.matrix.shape[1]

    @abstractmethod
    def times(self, vectors: Array) -> Array: ...

    @abstractmethod
    def transposed_times(self, vectors: Array) -> Array: ...

    @abstractmethod
    def column_squares(self, weights: Array) -> Array:
        """Each column's sum of squares, for each column of weights over the rows."""

    @abstractmethod
    def row_gram(self) -> Array:
        """``XXᵀ``."""

    def gram_times(self, vectors: Array) -> Array:
        return self.transposed_times(self.times(vectors))


def loaded_bytes(matrix: Prepared) -> int:
    source, n_columns = matrix.source, matrix.shape[1]
    if not source.is_sparse:
        return matrix.n_rows * n_columns * matrix.preparation.dtype.itemsize
    # Compiled blocks keep a second copy, by columns.
    n_copies = (not source.shares_memory(n_columns)) + uses_kernels(matrix.n_rows, n_columns)
    return (
        n_copies * int(matrix.n_stored.sum()) * (4 + float_type(source.dtype).itemsize) + 16 * matrix.n_rows
    )


def load(matrix: Prepared) -> Loaded:
    require_memory(
        loaded_bytes(matrix),
        "Holding the matrix in memory, as the truncated solvers and a matrix with more genes than cells "
        "require,",
        "Choose fewer genes with mask_var and use svd_solver='covariance_eigh', which reads in blocks.",
    )
    return _LoadedSparse(matrix) if matrix.source.is_sparse else _LoadedDense(matrix)


class _LoadedDense(Loaded):
    """The prepared values, as one array."""

    def __init__(self, matrix: Prepared) -> None:
        self.matrix, preparation = matrix, matrix.preparation
        self._values, start = np.empty(self.shape, preparation.dtype), 0
        task = partial(with_selected, preparation.dense, Selector(matrix))
        with closing(matrix.source.map(task, preparation.columns, "centring")) as results:
            for rows, selected in results:
                self.selected = self.selected.merge(selected) if start else selected
                self._values[start : start + len(rows)] = rows
                start += len(rows)

    def times(self, vectors: Array) -> Array:
        return (self._values @ vectors.astype(self._values.dtype)).astype(vectors.dtype)

    def transposed_times(self, vectors: Array) -> Array:
        return (vectors.T.astype(self._values.dtype) @ self._values).T.astype(vectors.dtype)

    def column_squares(self, weights: Array) -> Array:
        return np.square(self._values).T @ weights.astype(self._values.dtype)

    def row_gram(self) -> Array:
        return dense_row_gram(self._values)

    def _rescale(self, factors: Array) -> None:
        self._values *= factors.astype(self._values.dtype)


class _LoadedSparse(Loaded):
    """The source's own values, in blocks. Each product prepares them anew."""

    def __init__(self, matrix: Prepared) -> None:
        self.matrix = matrix
        self._blocks = list(matrix.source.map(itself, matrix.preparation.columns, "loading"))
        self._n_workers = min(thread_count(), len(self._blocks))

    def iterating(self) -> AbstractContextManager[None]:
        """BLAS's threads go on spinning after each call, and would take the cores from our workers."""
        return limit_blas(1) if self._n_workers > 1 else nullcontext()

    def _reduce(self, task: Callable[[Block], T], combine: Callable[[T, T], T]) -> T:
        with closing(ordered_map(task, self._blocks, self._n_workers)) as results:
            return reduce(combine, results)

    @cached_property
    def selected(self) -> Selected:  # type: ignore[override]
        return self._reduce(Selector(self.matrix), Selected.merge)

    def times(self, vectors: Array) -> Array:
        multiply = self.matrix.preparation.multiplier(vectors)
        return np.concatenate(self._reduce(lambda block: [multiply(block)], iadd))

    def transposed_times(self, vectors: Array) -> Array:
        preparation = self.matrix.preparation
        vectors = vectors.astype(preparation.sum_type(vectors), copy=False)
        product = self._reduce(lambda block: block.transposed_times(vectors[block.positions]), iadd)
        return preparation.apply_to_transposed(product, np.arange(len(vectors)), vectors)

    def column_squares(self, weights: Array) -> Array:
        squares = self.matrix.preparation.column_squares
        return self._reduce(lambda block: squares(block, weights[block.positions]), iadd)

    def row_gram(self) -> Array:
        return sparse_row_gram(self.matrix, self._blocks[0].above(*self._blocks[1:]))

    def _rescale(self, factors: Array) -> None:
        """The factors are in the preparation already."""
