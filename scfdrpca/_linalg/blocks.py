"""The arithmetic on one block of rows: dense or sparse, in NumPy and SciPy or with compiled kernels."""

from abc import ABC, abstractmethod
from collections.abc import Iterator
from copy import copy
from functools import cache, cached_property, lru_cache, reduce
from types import ModuleType
from typing import Any, Self

import numpy as np
from scipy import sparse

from .._types import Array
from .summary import RunningSums, Summary, hashed

#: The most entries that are dense at once in a thread.
SLAB_ENTRIES = 2**24
#: The compiled sparse product sums this many columns at once. Such a group of columns is a *panel*.
PANEL_WIDTH = 32
#: Processors fetch memory in pairs of cache lines.
_FETCHED_BYTES = 128


def float_type(dtype: np.dtype) -> np.dtype:
    """The float type that holds such values. Integers would overflow when squared."""
    return np.dtype(np.float32 if np.can_cast(dtype, np.float32) else np.float64)


def precision(dtype: np.dtype) -> float:
    """The relative rounding error of such values. Integers count as doubles."""
    return float(np.finfo(dtype if dtype.kind == "f" else float).eps)


def read_only(values: Array, dtype: np.dtype | type) -> Array:
    """A contiguous view or copy, through which nothing can change the user's data."""
    view = np.ascontiguousarray(values, dtype).view()
    view.flags.writeable = False
    return view


def is_all(columns: Array, n_columns: int) -> bool:
    return np.array_equal(columns, np.arange(n_columns))


def add_into(total: Array, term: Array, dtype: np.dtype | type = float) -> Array:
    """Sum in this precision, whatever that of the terms."""
    total = total.astype(dtype, copy=False)
    total += term
    return total


class Vectors:
    """The dense factor of a product, which is laid out once for any number of blocks."""

    def __init__(self, values: Array) -> None:
        self.values = values

    @cached_property
    def panels(self) -> Array:
        """Panels by rows by columns, filled up with zeros."""
        n_rows, n_columns = self.values.shape
        size = self.values.itemsize
        shape = -(-n_columns // PANEL_WIDTH), n_rows, PANEL_WIDTH
        # A row that is not aligned would take one more fetch to read.
        buffer = np.zeros(np.prod(shape) + _FETCHED_BYTES // size, self.values.dtype)
        panels = buffer[-buffer.ctypes.data % _FETCHED_BYTES // size :][: np.prod(shape)].reshape(shape)
        for panel, start in zip(panels, range(0, n_columns, PANEL_WIDTH), strict=True):
            panel[:, : n_columns - start] = self.values[:, start : start + PANEL_WIDTH]
        return panels


class Block(ABC):
    """The chosen columns of some rows."""

    is_sparse: bool

    def __init__(self, values: Any, positions: Array) -> None:
        self.values = values
        self.shape: tuple[int, int] = values.shape
        #: Where the rows are in the matrix, in ascending order.
        self.positions = positions

    def as_array(self) -> Any:
        """The values, as a NumPy or SciPy array."""
        return self.values

    def locate(self, positions: Array) -> tuple[Array, Array]:
        """Which of these rows of the matrix are in the block, and where."""
        rows = np.minimum(np.searchsorted(self.positions, positions), self.shape[0] - 1)
        inside = np.flatnonzero(self.positions[rows] == positions)
        return inside, rows[inside]

    def pick(self, rows: Array) -> Self:
        """A copy of these rows."""
        return type(self)(self.values[rows], self.positions[rows])

    def between(self, rows: slice) -> Self:
        """A view of these rows."""
        return type(self)(self._view(rows), self.positions[rows])

    def split(self, height: int) -> Iterator[tuple[slice, Self]]:
        """Views of at most ``height`` rows each, with their place in this block."""
        for first in range(0, self.shape[0], height):
            rows = slice(first, min(first + height, self.shape[0]))
            yield rows, self.between(rows)

    def height_for(self, n_entries: int) -> int:
        """How many rows hold about this many stored entries."""
        return max(n_entries * self.shape[0] // max(self.values.size, 1), 1)

    def write(self, mean: Array, multipliers: Array, out: Array) -> None:
        """Fill ``out`` with ``(values - mean) * multipliers``."""
        rounded = mean.astype(out.dtype)
        np.subtract(self.dense(out), rounded, out=out)
        # Single precision can round a large mean by much of the spread, for which the first row stands.
        error, size = (np.abs(each * multipliers).max(initial=0) for each in (mean - rounded, out[0]))
        if error > precision(out.dtype) * size:
            out -= (mean - rounded).astype(out.dtype)
        if (multipliers != 1).any():
            out *= multipliers.astype(out.dtype)

    @abstractmethod
    def _view(self, rows: slice) -> Any: ...

    @abstractmethod
    def summarise(self) -> Summary: ...

    @abstractmethod
    def take(self, columns: Array) -> Self:
        """These columns. All of them take no copy."""

    @abstractmethod
    def above(self, *below: Self) -> Self:
        """One block with the rows of all."""

    @abstractmethod
    def dense(self, buffer: Array) -> Array:
        """The values as a NumPy array, which is ``buffer`` unless the block has one already."""

    @abstractmethod
    def squared(self) -> Self:
        """The squared values, in double precision."""

    @abstractmethod
    def weighted_sums(self, weights: Any) -> Array:
        """``weights.T @ values`` in double precision, for weights in CSR form."""

    def times(self, vectors: Vectors) -> Array:
        return self.values @ vectors.values

    def transposed_times(self, vectors: Array) -> Array:
        return self.values.T @ vectors


# --- Dense rows ---


#: SciPy converts the values to doubles before it multiplies, so it is given this many rows at a time.
_SUM_ROWS = 512
#: A summary takes this many entries at a time, whose doubles stay in the cache.
_SUMMARY_ENTRIES = 2**17


class DenseBlock(Block):
    is_sparse = False

    @classmethod
    def of(cls, rows: Array, positions: Array, columns: Array) -> Self:
        chosen = cls(rows, positions).take(columns).values
        return cls(read_only(chosen, float_type(rows.dtype)), positions)

    def _view(self, rows: slice) -> Array:
        return self.values[rows]

    def take(self, columns: Array) -> Self:
        if is_all(columns, self.shape[1]):
            return self
        return type(self)(np.take(self.values, columns, axis=1), self.positions)

    def above(self, *below: Self) -> Self:
        values, positions = zip(*((each.values, each.positions) for each in (self, *below)), strict=True)
        return type(self)(np.concatenate(values), np.concatenate(positions))

    def dense(self, buffer: Array) -> Array:
        return self.values

    def squared(self) -> Self:
        return type(self)(np.square(self.values, dtype=float), self.positions)

    def weighted_sums(self, weights: Any) -> Array:
        return reduce(add_into, (weights[rows].T @ part.values for rows, part in self.split(_SUM_ROWS)))

    def summarise(self) -> Summary:
        sums = RunningSums.of(self.values[0], self.positions)
        self._add_to(sums)
        return sums.summary(np.full(self.shape[1], self.shape[0]), self.values.ravel())

    def _add_to(self, sums: RunningSums) -> None:
        height = self.height_for(_SUMMARY_ENTRIES)
        buffers = np.empty((2, min(height, self.shape[0]), self.shape[1]))
        for rows, part in self.split(height):
            doubles, scratch = buffers[:, : part.shape[0]]
            np.minimum(sums.lowest, part.values.min(axis=0), out=sums.lowest)
            np.maximum(sums.highest, part.values.max(axis=0), out=sums.highest)
            doubles[:] = part.values
            deviations = np.subtract(doubles, sums.first_row, out=scratch)
            sums.deviations[:] += deviations.sum(axis=0)
            sums.squares[:] += np.einsum("aj,aj->j", deviations, deviations)
            hashes = hashed(doubles, scratch)
            sums.column_hashes[:] += np.einsum("aj,a->j", hashes, sums.row_keys[rows])
            sums.row_hashes[rows] = np.einsum("aj,j->a", hashes, sums.column_keys)


# --- Sparse rows, with SciPy's arithmetic ---


def csr_view(indptr: Array, indices: Array, data: Array, n_columns: int) -> Any:
    """A CSR array on these arrays. SciPy's constructor would copy a small slice of a large one."""
    view = copy(_empty(len(indptr) - 1, n_columns))
    view.indptr = indptr
    view.indices = indices
    view.data = data
    return view


@lru_cache(maxsize=8)
def _empty(n_rows: int, n_columns: int) -> Any:
    """Copying this takes a tenth of the time to construct one, and tiles come by the thousand."""
    return sparse.csr_array((n_rows, n_columns), dtype=np.float32)


def csr_rows(indptr: Array, indices: Any, data: Any, n_columns: int, rows: slice) -> Any:
    """A view of some rows. ``indices`` and ``data`` may be on disk, and only that part of them is read."""
    own = indptr[rows.start : rows.stop + 1]
    entries = slice(int(own[0]), int(own[-1]))
    return csr_view(own - own[0], indices[entries], data[entries], n_columns)


class CsrBlock(Block):
    """No entry is stored twice, but the indices need not be sorted."""

    is_sparse = True

    @classmethod
    def of(cls, rows: Any, positions: Array, columns: Array) -> Self:
        require_sound(rows)
        index_type = np.int32 if max(len(rows.data), *rows.shape) < 2**31 else np.int64
        indptr = read_only(rows.indptr, index_type)
        indices = read_only(rows.indices, index_type)
        data = read_only(rows.data, float_type(rows.data.dtype))
        values = cls(csr_view(indptr, indices, data, rows.shape[1]), positions).take(columns).values
        if not values.has_canonical_format:
            # Changing the format sorts the entries far sooner than sorting each row does.
            by_column = values.tocsc()
            by_column.sum_duplicates()
            values = values if by_column.nnz == values.nnz else by_column.tocsr()
        return cls(values, positions)

    def as_array(self) -> Any:
        """With sorted indices. SciPy would sort them in place, which the user's read-only arrays refuse."""
        return self.values if self.values.has_sorted_indices else self.values.sorted_indices()

    def _view(self, rows: slice) -> Any:
        return csr_rows(self.values.indptr, self.values.indices, self.values.data, self.shape[1], rows)

    def _with_data(self, data: Array) -> Any:
        return csr_view(self.values.indptr, self.values.indices, data, self.shape[1])

    def take(self, columns: Array) -> Self:
        return self if is_all(columns, self.shape[1]) else type(self)(self.values[:, columns], self.positions)

    def above(self, *below: Self) -> Self:
        values, positions = zip(*((each.values, each.positions) for each in (self, *below)), strict=True)
        return type(self)(sparse.vstack(values, format="csr"), np.concatenate(positions))

    def dense(self, buffer: Array) -> Array:
        return self._with_data(self.values.data.astype(buffer.dtype, copy=False)).toarray(out=buffer)

    def squared(self) -> Self:
        return type(self)(self._with_data(np.square(self.values.data, dtype=float)), self.positions)

    def in_doubles(self) -> Any:
        """A CSR array with its own copy of the values."""
        return self._with_data(self.values.data.astype(float))

    def scaled(self, factors: Array) -> Self:
        """With each column multiplied by a factor, in the factors' precision."""
        return type(self)(self._with_data(self.values.data * factors[self.values.indices]), self.positions)

    def add_row_gram(self, out: Array) -> None:
        """Add ``values @ values.T`` to ``out``. Only the lower triangle is sure to be added."""
        out += (self.values @ self.values.T).toarray()

    def weighted_sums(self, weights: Any) -> Array:
        return (weights.T.tocsr() @ self.values).toarray()

    def summarise(self) -> Summary:
        sums = RunningSums.of(self._view(slice(0, 1)).toarray()[0], self.positions)
        n_stored = self._add_to(sums)
        sums.add_zeros(self.shape[0] - n_stored)
        return sums.summary(n_stored, self.values.data)

    def _add_to(self, sums: RunningSums) -> Array:
        """Add the stored entries, and count them by column."""
        by_column = self.values.tocsc()
        n_stored = np.diff(by_column.indptr).astype(np.int64)
        doubles = by_column.data.astype(float)
        deviations = doubles - sums.first_row.repeat(n_stored)
        seen = np.flatnonzero(n_stored)
        for total, operation, entries in (
            (sums.lowest, np.minimum, doubles),
            (sums.highest, np.maximum, doubles),
            (sums.deviations, np.add, deviations),
            (sums.squares, np.add, deviations**2),
        ):
            total[seen] = operation(total[seen], operation.reduceat(entries, by_column.indptr[seen]))
        hashes = csr_view(by_column.indptr, by_column.indices, hashed(doubles, deviations), self.shape[0])
        sums.column_hashes[:] = hashes @ sums.row_keys
        sums.row_hashes[:] = hashes.T @ sums.column_keys
        return n_stored


# --- Broken indices, which SciPy and the kernels would follow out of their memory ---


_DO_NOT_FIT = (
    "The sparse matrix is damaged: its indices do not fit its shape, as when they count from 1. "
    "Its check_format() method tells more; build or export it again."
)


def require_sound_indptr(indptr: Array, n_lines: int, n_entries: int) -> None:
    """A *line* is a row of a CSR matrix, or a column of a CSC matrix."""
    if (
        indptr.shape != (n_lines + 1,)
        or indptr[0] != 0
        or indptr[-1] > n_entries
        or (indptr[1:] < indptr[:-1]).any()
    ):
        raise ValueError(_DO_NOT_FIT)


def require_sound(matrix: Any) -> None:
    """Check a CSR or CSC matrix. SciPy checks the other formats when it builds them."""
    if matrix.format not in {"csr", "csc"}:
        return
    n_lines, length = matrix.shape if matrix.format == "csr" else matrix.shape[::-1]
    require_sound_indptr(matrix.indptr, n_lines, min(len(matrix.indices), len(matrix.data)))
    indices = matrix.indices[: matrix.indptr[-1]]
    if len(indices) and (indices.min() < 0 or indices.max() >= length):
        raise ValueError(_DO_NOT_FIT)
    if _has_lost_indices(matrix.indptr, indices, length):
        line, place = ("row", "column") if matrix.format == "csr" else ("column", "row")
        raise ValueError(
            f"The sparse matrix is damaged: a {line} lists {place} 0 again and again. A zarr store that has "
            "lost a chunk of its indices reads like this. Copy or save the data again."
        )


def _has_lost_indices(indptr: Array, indices: Array, length: int) -> bool:
    """zarr reads a missing chunk as zeros. Entries that are repeated on purpose spread over all indices."""
    lines = np.searchsorted(indptr, np.flatnonzero(indices == 0), side="right")
    if not (lines[2:] == lines[:-2]).any():  # No line lists index 0 three times.
        return False
    n_repeated_zeros = np.count_nonzero(lines[1:] == lines[:-1])
    places = np.arange(len(indptr) - 1).repeat(np.diff(indptr)) * length + indices.astype(np.int64)
    return bool(2 * n_repeated_zeros > len(places) - len(np.unique(places)))


# --- The blocks of a large matrix, which use the kernels where those save time ---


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

    def write(self, mean: Array, multipliers: Array, out: Array) -> None:
        out[:] = (-mean * multipliers).astype(out.dtype)
        _kernels().write_stored(*self._arrays, read_only(mean, float), read_only(multipliers, float), out)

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


def as_block(rows: Any, first: int, columns: Array, n_all_rows: int) -> Block:
    """Wrap the chosen columns of NumPy or CSR rows, which start at row ``first`` of ``n_all_rows``."""
    positions = first + np.arange(rows.shape[0])
    is_large = uses_kernels(n_all_rows, len(columns))
    if isinstance(rows, np.ndarray):
        return (CompiledDenseBlock if is_large else DenseBlock).of(rows, positions, columns)
    return (CompiledCsrBlock if is_large else CsrBlock).of(rows, positions, columns)
