"""A source runs a task on each block of a matrix's rows. One such run is a *pass*."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Generator, Iterator
from contextlib import closing, contextmanager
from functools import cached_property, partial
from itertools import pairwise
from operator import methodcaller
from typing import Any, TypeVar

import numpy as np
from scipy import sparse

from .._progress import Progress
from .._types import Array
from .blocks import (
    SLAB_ENTRIES,
    Block,
    as_block,
    csr_rows,
    csr_view,
    float_type,
    require_sound,
    require_sound_indptr,
)
from .resources import available_bytes, ordered_map, require_memory, thread_count

T = TypeVar("T")
#: From the chosen columns and a block of them, another block or none.
Derive = Callable[[Array, Block], Block | None]

#: A sparse block of this size hides the cost of a task, and is a small part of any memory.
_SPARSE_ENTRIES = 2**22
#: A sparse block has at most as many rows as a slab, within these limits.
_SPARSE_ROWS = (2**14, 2**16)
#: From this size on, a sparse matrix is cut in two at least, for two threads.
_SHARED_ENTRIES = 2**18
#: A mask may make a block this many times larger, since most of it is dropped at once.
_MAX_MASK_GAIN = 4
#: Besides its task's result, a thread holds a block and copies of it.
_WORKER_BYTES = 2**27
_WORKERS_MEMORY_SHARE = 0.25


class Source(ABC):
    is_sparse = False
    in_memory = True
    #: How many of a task's results can be held at once while they are summed, when memory is short.
    n_pending = 1

    def __init__(self, x: Any) -> None:
        self.x = x
        self.shape: tuple[int, int] = (int(x.shape[0]), int(x.shape[1]))
        self.dtype = np.dtype(x.dtype)
        self.progress = Progress(enabled=False)

    @staticmethod
    def accepts(x: Any) -> bool:
        """Whether this kind of source reads such an array."""
        return False

    @abstractmethod
    def map(
        self, task: Callable[[Block], T], columns: Array, label: str, task_bytes: int = 0
    ) -> Generator[T, None, None]:
        """The task's result for each block, in order. ``task_bytes`` is the memory that a task adds."""

    def reduce(
        self,
        task: Callable[[Block], T],
        combine: Callable[[T, T], T],
        columns: Array,
        label: str,
        task_bytes: int = 0,
    ) -> T:
        """Combine the results in order. ``combine`` may overwrite its first argument."""
        with closing(self.map(task, columns, label, task_bytes)) as results:
            total = next(results)
            for result in results:
                total = combine(total, result)
                del result
        return total

    def stack(self, task: Callable[[Block], Array], columns: Array, label: str, out: Array) -> Array:
        """Write the results below each other into ``out``."""
        start = 0
        with closing(self.map(task, columns, label)) as results:
            for rows in results:
                out[start : start + len(rows)] = rows
                start += len(rows)
        return out

    def load(self, columns: Array) -> Any:
        """A copy of these columns in memory, as a NumPy or CSR array."""
        blocks = list(self.map(methodcaller("as_array"), columns, "loading"))
        return sparse.vstack(blocks, format="csr") if self.is_sparse else np.concatenate(blocks)

    def take_rows(self, rows: Array) -> "Source":
        """A source of these rows, given in ascending order. They are copied only if they are in memory."""
        return self.view_rows(rows)

    def view_rows(self, rows: Array) -> "Source":
        """The same with no copy, for most of the rows."""
        return DerivedSource(self, partial(_chosen_rows, rows), len(rows), self.dtype)

    def holding(self, columns: Array) -> "Source":
        """A source for many passes over these columns, given in ascending order, or over some of them."""
        return self

    def shares_memory(self, n_columns: int) -> bool:
        """Whether blocks of this many columns are views of the user's matrix, and so cost no memory."""
        return False

    def mask_gain(self, n_columns: int) -> float:
        return min(self.shape[1] / n_columns, _MAX_MASK_GAIN)


class BlockSource(Source):
    """A matrix that can be sliced by rows. Its tasks run on our own threads."""

    @abstractmethod
    def bounds(self, n_columns: int) -> Array:
        """The first row of each block, then the number of rows. Threads must not affect them."""

    @property
    @abstractmethod
    def n_bytes(self) -> int:
        """What the whole matrix takes in memory."""

    @abstractmethod
    def read(self, start: int, stop: int) -> Any:
        """These rows, as a NumPy or CSR array."""

    def map(
        self, task: Callable[[Block], T], columns: Array, label: str, task_bytes: int = 0
    ) -> Generator[T, None, None]:
        bounds = self.bounds(len(columns))
        affordable = int(self._workers_bytes / (_WORKER_BYTES + task_bytes))
        jobs = (self._reader(a, b, columns) for a, b in pairwise(bounds.tolist()))
        self.progress.stage(label, len(bounds) - 1)
        n_workers = min(thread_count(), len(bounds) - 1, affordable)
        with closing(ordered_map(lambda read: task(read()), jobs, n_workers)) as results:
            for result in results:
                self.progress.advance()
                yield result
                del result  # It may be as large as a Gram matrix, and the next ones are under way.

    def holding(self, columns: Array) -> Source:
        """Picking the columns out takes longer than most passes do, so in memory it is done once."""
        if not self.in_memory or len(columns) == self.shape[1] or self.n_bytes > self._workers_bytes:
            return self
        return _HeldSource(self, columns)

    @cached_property
    def _workers_bytes(self) -> float:
        return _WORKERS_MEMORY_SHARE * available_bytes()

    def _reader(self, start: int, stop: int, columns: Array) -> Callable[[], Block]:
        """Workers decompress zarr side by side. HDF5 would make them take turns, so it is read ahead here."""
        if library_of(getattr(self.x, "group", self.x)) == "zarr":
            return lambda: as_block(self._read_or_explain(start, stop), start, columns, self.shape[0])
        return partial(as_block, self._read_or_explain(start, stop), start, columns, self.shape[0])

    def _read_or_explain(self, start: int, stop: int) -> Any:
        with explaining_damage(self.x):
            return self.read(start, stop)


class _HeldSource(BlockSource):
    """A copy of some columns of a matrix in memory, in that matrix's blocks."""

    def __init__(self, whole: BlockSource, columns: Array) -> None:
        super().__init__(whole.x)
        self.is_sparse = whole.is_sparse
        self.progress = whole.progress
        self._whole = whole
        self._columns = columns
        self._blocks = {int(block.positions[0]): block for block in whole.map(itself, columns, "loading")}

    def bounds(self, n_columns: int) -> Array:
        return np.array([*self._blocks, self.shape[0]])

    @property
    def n_bytes(self) -> int:
        return self._whole.n_bytes

    def read(self, start: int, stop: int) -> Any:
        return self._whole.read(start, stop)

    def _reader(self, start: int, stop: int, columns: Array) -> Callable[[], Block]:
        if not np.isin(columns, self._columns).all():
            return super()._reader(start, stop, columns)
        return partial(self._blocks[start].take, np.searchsorted(self._columns, columns))


def itself(block: Block) -> Block:
    return block


class DerivedSource(Source):
    """Made block by block from a matrix that stays where and as it is."""

    def __init__(self, base: Source, derive: Derive, n_rows: int, dtype: np.dtype) -> None:
        self.base = base
        self.derive = derive
        self.x = base.x
        self.shape = (n_rows, base.shape[1])
        self.dtype = dtype
        self.is_sparse = base.is_sparse
        self.in_memory = base.in_memory
        self.n_pending = base.n_pending

    @property
    def progress(self) -> Progress:
        return self.base.progress

    @progress.setter
    def progress(self, progress: Progress) -> None:
        self.base.progress = progress

    def map(
        self, task: Callable[[Block], T], columns: Array, label: str, task_bytes: int = 0
    ) -> Generator[T, None, None]:
        on_base = lifted(task, columns, self, self.base)
        with closing(self.base.map(on_base, columns, label, task_bytes)) as results:
            for result in results:
                yield from result

    def reduce(
        self,
        task: Callable[[Block], T],
        combine: Callable[[T, T], T],
        columns: Array,
        label: str,
        task_bytes: int = 0,
    ) -> T:
        on_base = lifted(task, columns, self, self.base)
        return self.base.reduce(on_base, partial(_combine_present, combine), columns, label, task_bytes)[0]


def lifted(
    task: Callable[[Block], T], columns: Array, source: Source, origin: Source
) -> Callable[[Block], list[T]]:
    """A task on a source's blocks, as one on those of the source that it is derived from, in any steps.

    The result comes in a list, which is empty if nothing is left of the block.
    """
    steps: list[Derive] = []
    while source is not origin and isinstance(source, DerivedSource):
        steps.insert(0, source.derive)
        source = source.base
    return partial(_on_derived, task, steps, columns)


def _on_derived(task: Callable[[Block], T], steps: list[Derive], columns: Array, block: Block) -> list[T]:
    for derive in steps:
        derived = derive(columns, block)
        if derived is None:
            return []
        block = derived
    return [task(block)]


def _chosen_rows(chosen: Array, columns: Array, block: Block) -> Block | None:
    first, stop = np.searchsorted(chosen, [block.positions[0], block.positions[-1] + 1])
    if first == stop:
        return None
    if stop - first < block.shape[0]:
        block = block.pick(chosen[first:stop] - block.positions[0])
    return type(block)(block.values, np.arange(first, stop))


def _combine_present(combine: Callable[[T, T], T], first: list[T], second: list[T]) -> list[T]:
    return [combine(first[0], second[0])] if first and second else first or second


def library_of(node: Any) -> str:
    return type(node).__module__.partition(".")[0]


@contextmanager
def explaining_damage(x: Any) -> Iterator[None]:
    """Name the file of a backed matrix, which the codecs' errors do not."""
    try:
        yield
    except Exception as error:
        node = getattr(x, "group", x)
        place = node.file.filename if hasattr(node, "file") else getattr(node, "store", None)
        if place is None or isinstance(error, MemoryError):
            raise
        raise OSError(
            f"Cannot read the matrix in {place}: {error}. The file seems damaged; copy or save it again."
        ) from error


def even_count(total: float, per_block: float) -> int:
    """How many blocks to cut. An even number leaves no thread of a pair idle."""
    return 1 if total <= per_block else 2 * int(np.ceil(total / per_block / 2))


def sparse_bounds(indptr: Array, n_columns: int, mask_gain: float) -> Array:
    """Blocks of about equal size. A short row counts as longer, so that no block has too many rows."""
    most = int(_SPARSE_ENTRIES * mask_gain)
    n_rows = len(indptr) - 1
    most_rows = int(np.clip(SLAB_ENTRIES // n_columns, *_SPARSE_ROWS))
    sizes = np.maximum(np.diff(indptr), most // most_rows + 1).cumsum(dtype=np.int64)
    n_blocks = max(even_count(sizes[-1], most), 1 + (indptr[-1] > _SHARED_ENTRIES))
    return np.unique(
        [0, *np.searchsorted(sizes, np.arange(1, n_blocks) * (sizes[-1] // n_blocks)) + 1, n_rows]
    )


# --- Dense arrays, in memory or in an HDF5 or zarr file ---


#: From this size on, a matrix is cut in two at least.
_SHARED_DENSE_ENTRIES = 2**20


def require_unmasked(x: Any) -> None:
    if np.ma.is_masked(x):
        raise ValueError(
            "The matrix is a masked array, and a PCA cannot skip the entries under its mask. Fill them, as "
            "with np.ma.filled or dask.array.ma.filled, or drop their cells or genes."
        )


def require_on_host(x: Any) -> None:
    if library_of(x) in {"cupy", "cupyx"}:
        raise TypeError(
            "The matrix is a CuPy array on the GPU, and scfdrpca runs on the CPU. Bring it to the host with "
            "adata.X = adata.X.get(), or with rapids_singlecell.get.anndata_to_CPU(adata)."
        )


class DenseSource(BlockSource):
    def __init__(self, x: Any) -> None:
        require_unmasked(x)
        super().__init__(x)
        self.in_memory = isinstance(x, np.ndarray)

    @staticmethod
    def accepts(x: Any) -> bool:
        return isinstance(x, np.ndarray) or library_of(x) in {"h5py", "zarr"}

    def bounds(self, n_columns: int) -> Array:
        n_rows, width = self.shape
        gain = self.mask_gain(n_columns) if self.in_memory else 1
        n_blocks = max(
            even_count(n_rows * width, SLAB_ENTRIES * gain), 1 + (n_rows * n_columns > _SHARED_DENSE_ENTRIES)
        )
        return np.unique(np.linspace(0, n_rows, n_blocks + 1).astype(int))

    @property
    def n_bytes(self) -> int:
        return self.shape[0] * self.shape[1] * self.dtype.itemsize

    def read(self, start: int, stop: int) -> Array:
        # Dropping a subclass first keeps np.matrix and AnnData's views from changing what a slice means.
        return np.asarray(self.x)[start:stop] if self.in_memory else self.x[start:stop]

    def take_rows(self, rows: Array) -> Source:
        return DenseSource(np.asarray(self.x)[rows]) if self.in_memory else super().take_rows(rows)


# --- Sparse matrices, in memory or in an h5ad or zarr file ---


class SparseSource(BlockSource):
    is_sparse = True

    def __init__(self, x: Any) -> None:
        super().__init__(x)
        self._indptr, self._indices, self._data = self._open()
        # Each block's indices are checked when it is read.
        require_sound_indptr(self._indptr, self.shape[0], min(self._indices.shape[0], self._data.shape[0]))

    @staticmethod
    def accepts(x: Any) -> bool:
        return bool(sparse.issparse(x))

    def _open(self) -> tuple[Array, Any, Any]:
        """The three arrays of the CSR form."""
        return csr_arrays(self.x)

    def bounds(self, n_columns: int) -> Array:
        # A block of a file takes memory for all its columns while it is read.
        gain = self.mask_gain(n_columns) if self.in_memory else min(self.mask_gain(n_columns), 2)
        return sparse_bounds(self._indptr, n_columns, gain)

    @property
    def n_bytes(self) -> int:
        return int(self._indptr[-1]) * (self.dtype.itemsize + 4)

    def read(self, start: int, stop: int) -> Any:
        return csr_rows(self._indptr, self._indices, self._data, self.shape[1], slice(start, stop))

    def shares_memory(self, n_columns: int) -> bool:
        is_converted = self._indices.dtype != np.int32 or self.dtype != float_type(self.dtype)
        return self.in_memory and n_columns == self.shape[1] and not is_converted

    def take_rows(self, rows: Array) -> Source:
        if not self.in_memory:
            return super().take_rows(rows)
        return SparseSource(csr_view(self._indptr, self._indices, self._data, self.shape[1])[rows])


def csr_arrays(matrix: Any) -> tuple[Array, Array, Array]:
    if matrix.format != "csr":
        require_sound(matrix)  # The conversion follows the indices unchecked.
        matrix = matrix.tocsr()
    return matrix.indptr, matrix.indices, matrix.data


class BackedSource(SparseSource):
    def __init__(self, x: Any) -> None:
        super().__init__(x)
        self.in_memory = x.format == "csc"

    @staticmethod
    def accepts(x: Any) -> bool:
        return getattr(x, "format", None) in {"csr", "csc"} and hasattr(x, "group")

    def _open(self) -> tuple[Array, Any, Any]:
        group = self.x.group
        if self.x.format == "csr":
            with explaining_damage(self.x):
                return group["indptr"][...], group["indices"], group["data"]
        # Every block of rows would read the whole file, so it is read once.
        require_memory(
            2 * group["data"].shape[0] * (self.dtype.itemsize + 8),
            "A backed CSC matrix cannot be read by rows, and loading it",
            "Save it as CSR, which is read in blocks.",
        )
        with explaining_damage(self.x):
            return csr_arrays(self.x.to_memory())
