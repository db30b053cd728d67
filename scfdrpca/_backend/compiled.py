"""The blocks of a large matrix, which use compiled kernels where those save time."""

from functools import cache, cached_property
from types import ModuleType
from typing import Self

import numpy as np

from .._types import Array
from .base import PANEL_WIDTH, Vectors, read_only
from .csr import CsrBlock
from .dense import DenseBlock
from .summary import RunningSums

#: Up to this many entries, zeros included, the kernels would save less time than it takes to compile them.
#: The rule is fixed, so that the first call rounds as every later one does.
SMALL_ENTRIES = 2**26


def uses_kernels(n_rows: int, n_columns: int) -> bool:
    """Whether a matrix of this shape is cut into compiled blocks."""
    return n_rows * n_columns > SMALL_ENTRIES and _kernels().is_enabled()


@cache
def _kernels() -> ModuleType:
    """They are imported on first use, so that small data do not even load numba."""
    from . import kernels

    return kernels


class CompiledDenseBlock(DenseBlock):
    def _add_to(self, sums: RunningSums) -> None:
        _kernels().add_dense_to_sums(read_only(self.values, self.values.dtype), tuple(sums))


class CompiledCsrBlock(CsrBlock):
    @property
    def _arrays(self) -> tuple[Array, Array, Array]:
        """The arrays always have the same flags, so that each kernel compiles once."""
        values = self.values
        return (
            read_only(values.indptr, np.int64),
            read_only(values.indices, np.int32),
            read_only(values.data, values.dtype),
        )

    @cached_property
    def transposed(self) -> Self:
        """A copy by columns. Summing along its rows takes half the time of scattering this block's."""
        return type(self)(self.values.T.tocsr(), np.arange(self.shape[1]))

    def _add_to(self, sums: RunningSums) -> Array:
        n_stored = np.zeros(self.shape[1], np.int64)
        _kernels().add_sparse_to_sums(*self._arrays, tuple(sums), n_stored)
        return n_stored

    def write(self, mean: Array, scale: Array, out: Array) -> None:
        out[:] = (-mean * scale).astype(out.dtype)
        _kernels().write_stored(*self._arrays, read_only(mean, float), read_only(scale, float), out)

    def times(self, vectors: Vectors) -> Array:
        if (n_vectors := vectors.values.shape[1]) == 1:
            return super().times(vectors)
        product = np.empty((self.shape[0], len(vectors.panels), PANEL_WIDTH), vectors.values.dtype)
        _kernels().times_panels(*self._arrays, vectors.panels, product)
        return product.reshape(self.shape[0], len(vectors.panels) * PANEL_WIDTH)[:, :n_vectors]

    def transposed_times(self, vectors: Array) -> Array:
        if vectors.shape[1] == 1:
            return super().transposed_times(vectors)
        return self.transposed.times(Vectors(vectors))

    def add_row_gram(self, out: Array) -> None:
        _kernels().add_lower_gram(*self._arrays, self.shape[1], out)
