"""What the solvers and the noise model multiply by: a Gram matrix, or the matrix itself in memory."""

from abc import ABC, abstractmethod
from contextlib import AbstractContextManager, nullcontext
from functools import cached_property, partial
from typing import Any

import numpy as np

from .._types import Array
from .blocks import Block
from .blocks.base import float_type
from .blocks.panels import panel_width
from .blocks.runs import is_worth_copying
from .gram import column_gram, dense_row_gram, sparse_row_gram
from .memory import require_memory
from .prepared import Prepared
from .selected import Selected, Selector
from .tall import square_product
from .threads import own_threads


class Products(ABC):
    """Vectors are columns. Those in single precision allow a product in single precision."""

    matrix: Prepared
    selected: Selected

    @abstractmethod
    def gram_times(self, vectors: Array) -> Array:
        """``XᵀX @ vectors``."""

    def sharing_cores(self) -> AbstractContextManager[Any]:
        """A context for alternating between products and other linear algebra."""
        return own_threads()

    def standardise(self, deviations: Array) -> None:
        """Divide each column by its deviation, with no new pass."""
        self.matrix, factors = self.matrix.standardised(deviations)
        self._rescale(factors)

    @abstractmethod
    def _rescale(self, factors: Array) -> None: ...


class Gram(Products):
    """Takes one pass, and leaves the matrix where it is."""

    def __init__(self, matrix: Prepared) -> None:
        self.matrix = matrix
        self.values, self.selected = column_gram(matrix)

    def gram_times(self, vectors: Array) -> Array:
        gram = self.single if vectors.dtype == np.float32 else self.values
        return square_product(gram, vectors)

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
    def row_gram(self) -> Array:
        """``XXᵀ``."""

    def gram_times(self, vectors: Array) -> Array:
        return self.transposed_times(self.times(vectors))


def loaded_bytes(matrix: Prepared) -> int:
    if matrix.source.is_sparse:
        n_entries, size = int(matrix.n_stored.sum()), float_type(matrix.source.dtype).itemsize
        has_runs = is_worth_copying(matrix.n_rows, matrix.shape[1], n_entries)
        return n_entries * (4 + size + (1 + size) * has_runs) + 16 * matrix.n_rows
    return matrix.n_rows * matrix.shape[1] * matrix.preparation.dtype.itemsize


def load(matrix: Prepared) -> Loaded:
    require_memory(
        loaded_bytes(matrix),
        "Holding the matrix in memory, as the truncated solvers and a matrix with more genes than cells "
        "require,",
        "Choose fewer genes with mask_var and use svd_solver='covariance_eigh', which reads in blocks.",
    )
    return _LoadedSparse(matrix) if matrix.source.is_sparse else _LoadedDense(matrix)


class _LoadedDense(Loaded):
    def __init__(self, matrix: Prepared) -> None:
        self.matrix, preparation = matrix, matrix.preparation
        self._values, start = np.empty(self.shape, preparation.dtype), 0
        task = partial(_prepared_rows, preparation.dense, Selector(matrix))
        for rows, selected in matrix.source.map(task, preparation.columns, "centring"):
            self.selected = self.selected.merge(selected) if start else selected
            self._values[start : start + len(rows)] = rows
            start += len(rows)

    def sharing_cores(self) -> AbstractContextManager[Any]:
        """These products are BLAS's own."""
        return nullcontext()

    def times(self, vectors: Array) -> Array:
        return (self._values @ vectors.astype(self._values.dtype)).astype(vectors.dtype)

    def transposed_times(self, vectors: Array) -> Array:
        return (vectors.T.astype(self._values.dtype) @ self._values).T.astype(vectors.dtype)

    def row_gram(self) -> Array:
        return dense_row_gram(self._values)

    def _rescale(self, factors: Array) -> None:
        self._values *= factors.astype(self._values.dtype)


def _prepared_rows(dense: Any, select: Selector, block: Block) -> tuple[Array, Selected]:
    return dense(block), select(block)


class _LoadedSparse(Loaded):
    def __init__(self, matrix: Prepared) -> None:
        self.matrix = matrix
        n_checked = int(matrix.survey.summary.n_stored.sum())
        self._whole = matrix.source.whole(matrix.preparation.columns, n_checked)

    @cached_property
    def selected(self) -> Selected:  # type: ignore[override]
        return Selector(self.matrix)(self._whole)

    def times(self, vectors: Array) -> Array:
        return self.matrix.preparation.times(self._whole, vectors)

    def transposed_times(self, vectors: Array) -> Array:
        return self.matrix.preparation.transposed_times(self._whole, vectors)

    def gram_times(self, vectors: Array) -> Array:
        """A panel at a time, as the kernels go. All that lies between them then stays in the cache."""
        out = np.empty(vectors.shape, np.promote_types(self.matrix.preparation.dtype, vectors.dtype))
        for first in range(0, out.shape[1], width := panel_width(out.dtype)):
            out[:, first : first + width] = super().gram_times(vectors[:, first : first + width])
        return out

    def row_gram(self) -> Array:
        return sparse_row_gram(self.matrix, self._whole.rows)

    def _rescale(self, factors: Array) -> None:
        """The rows hold the source's values, which each product prepares anew."""
