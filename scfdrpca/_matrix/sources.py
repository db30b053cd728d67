"""A source cuts a user's array into blocks of rows, and runs a task on each. One such run is a *pass*."""

import os
from abc import ABC, abstractmethod
from collections.abc import Callable
from contextlib import closing
from functools import partial
from itertools import pairwise
from typing import Any, TypeVar

import numpy as np

from .._progress import Progress
from .._resources import available_bytes, ordered_map, require_memory, thread_count
from .._types import Array
from .blocks import SLAB_ENTRIES, Block, csr_rows
from .damage import explaining_damage, require_sound, require_sound_indptr

T = TypeVar("T")

#: Up to this many stored entries, the kernels would save less time than it takes to compile them.
#: The rule is fixed, so that the first call rounds as every later one does.
SMALL_ENTRIES = 2**23
#: A sparse block of this size hides the cost of a task, and is a small part of any memory.
_SPARSE_ENTRIES = 2**22
#: A sparse block has at most as many rows as a slab, within these limits.
_SPARSE_ROWS = (2**14, 2**16)
#: From these sizes on, a sparse and a dense matrix are cut in two at least, for two threads.
_SHARED_SPARSE_ENTRIES = 2**18
_SHARED_DENSE_ENTRIES = 2**20
#: A mask may make a block this many times larger, since most of it is dropped at once.
_MAX_MASK_GAIN = 4
#: Besides its task's result, a thread holds a block and copies of it.
_WORKER_BYTES = 2**27
_WORKERS_MEMORY_SHARE = 0.25


class Source(ABC):
    is_sparse = False
    in_memory = False
    #: Whether the array is a part of an open file. A Dask array only reads from one.
    is_in_file = False
    #: Of a sparse matrix.
    n_stored = 0
    #: How many of a task's results can be held at once while they are summed, when memory is short.
    n_pending = 1

    def __init__(self, x: Any) -> None:
        self.x = x
        self.shape: tuple[int, int] = (int(x.shape[0]), int(x.shape[1]))
        self.dtype = np.dtype(x.dtype)

    @property
    def is_compiled(self) -> bool:
        """Whether its blocks use the kernels. Without the compiler those would be far too slow."""
        return self.n_stored > SMALL_ENTRIES and os.environ.get("NUMBA_DISABLE_JIT", "0") == "0"

    @abstractmethod
    def bounds(self, n_columns: int) -> Array:
        """The first row of each block, then the number of rows. Threads must not affect them."""

    @abstractmethod
    def read(self, start: int, stop: int) -> Any:
        """These rows, as a NumPy or CSR array."""

    def run(
        self,
        task: Callable[[Block], Any],
        combine: Callable[[T, T], T] | None,
        rows: Array | None,
        columns: Array,
        progress: Progress,
        label: str,
        task_bytes: int,
    ) -> Any:
        """The blocks' results combined in order, or else as a list. ``task_bytes`` is what a task holds."""
        spans = self.spans(rows, len(columns))
        affordable = int(_WORKERS_MEMORY_SHARE * available_bytes() / (_WORKER_BYTES + task_bytes))
        n_workers = min(thread_count(), len(spans), affordable)
        # Workers decompress zarr side by side. HDF5 would make them take turns, so it is read ahead here.
        is_zarr = library_of(getattr(self.x, "group", self.x)) == "zarr"
        jobs = ((start, stop, None if is_zarr else self.read(start, stop)) for start, stop in spans)

        progress.stage(label, len(spans))
        results: list[Any] = []
        work = partial(self._work, task, rows, columns)
        with explaining_damage(self.x), closing(ordered_map(work, jobs, n_workers)) as finished:
            for result in finished:
                results.append(combine(results.pop(), result) if combine and results else result)
                progress.advance()
                del result  # It may be as large as a Gram matrix, and the next ones are under way.
        return results[0] if combine else results

    def _work(self, task: Callable[[Block], T], rows: Array | None, columns: Array, job: tuple) -> T:
        start, stop, x = job
        x = self.read(start, stop) if x is None else x
        return task(Block.of(x, start, rows, columns, self.is_compiled))

    def spans(self, rows: Array | None, n_columns: int) -> list[tuple[int, int]]:
        """The start and stop of each block that holds some of these rows."""
        bounds = self.bounds(n_columns)
        n_wanted = np.diff(bounds if rows is None else np.searchsorted(rows, bounds))
        return [span for span, count in zip(pairwise(bounds.tolist()), n_wanted, strict=True) if count]

    def mask_gain(self, n_columns: int) -> float:
        return min(self.shape[1] / n_columns, _MAX_MASK_GAIN)


def library_of(node: Any) -> str:
    return type(node).__module__.partition(".")[0]


def require_usable(x: Any) -> None:
    if library_of(x) in {"cupy", "cupyx"}:
        raise TypeError(
            "The matrix is a CuPy array on the GPU, and scfdrpca runs on the CPU. Bring it to the host with "
            "adata.X = adata.X.get(), or with rapids_singlecell.get.anndata_to_CPU(adata)."
        )
    if np.ma.is_masked(x):
        raise ValueError(
            "The matrix is a masked array, and a PCA cannot skip the entries under its mask. Fill them, as "
            "with np.ma.filled or dask.array.ma.filled, or drop their cells or genes."
        )


def _even_count(total: float, per_block: float) -> int:
    """How many blocks to cut. An even number leaves no thread of a pair idle."""
    return 1 if total <= per_block else 2 * int(np.ceil(total / per_block / 2))


class DenseSource(Source):
    """In memory, or in an HDF5 or zarr file."""

    def __init__(self, x: Any) -> None:
        self.in_memory = isinstance(x, np.ndarray)
        self.is_in_file = not self.in_memory
        # Dropping a subclass keeps np.matrix and AnnData's views from changing what a slice means.
        super().__init__(np.asarray(x) if self.in_memory else x)

    def bounds(self, n_columns: int) -> Array:
        n_rows, width = self.shape
        gain = self.mask_gain(n_columns) if self.in_memory else 1
        least = 2 if n_rows * n_columns > _SHARED_DENSE_ENTRIES else 1
        n_blocks = max(_even_count(n_rows * width, SLAB_ENTRIES * gain), least)
        return np.unique(np.linspace(0, n_rows, n_blocks + 1).astype(int))

    def read(self, start: int, stop: int) -> Array:
        return self.x[start:stop]


class SparseSource(Source):
    """In memory, or in an h5ad or zarr file."""

    is_sparse = True

    def __init__(self, x: Any) -> None:
        super().__init__(x)
        self.is_in_file = hasattr(x, "group")
        self.in_memory = not self.is_in_file or x.format == "csc"
        with explaining_damage(x):
            if self.in_memory:
                csr = self._in_memory_as_csr()
                self._arrays = csr.indptr, csr.indices, csr.data
            else:
                self._arrays = x.group["indptr"][...], x.group["indices"], x.group["data"]
        indptr, indices, data = self._arrays
        # Each block's indices are checked when it is read.
        require_sound_indptr(indptr, self.shape[0], min(indices.shape[0], data.shape[0]))
        self.n_stored = int(indptr[-1])

    def _in_memory_as_csr(self) -> Any:
        x = self.x
        if self.is_in_file:
            # Every block of rows would read the whole file, so it is read once.
            require_memory(
                2 * x.group["data"].shape[0] * (self.dtype.itemsize + 8),
                "A backed CSC matrix cannot be read by rows, and loading it",
                "Save it as CSR, which is read in blocks.",
            )
            x = x.to_memory()
        if x.format != "csr":
            require_sound(x)  # The conversion follows the indices unchecked.
        return x.tocsr()

    def bounds(self, n_columns: int) -> Array:
        """Blocks of about equal size. A short row counts as longer, so that no block has too many rows."""
        indptr = self._arrays[0]
        # A block of a file is read with all of its genes, and several are in memory at once.
        gain = self.mask_gain(n_columns) if self.in_memory else 1
        most = int(_SPARSE_ENTRIES * gain)
        most_rows = int(np.clip(SLAB_ENTRIES // n_columns, *_SPARSE_ROWS))
        sizes = np.maximum(np.diff(indptr), most // most_rows + 1).cumsum(dtype=np.int64)
        least = 2 if indptr[-1] > _SHARED_SPARSE_ENTRIES else 1
        n_blocks = max(_even_count(sizes[-1], most), least)
        cuts = np.searchsorted(sizes, np.arange(1, n_blocks) * (sizes[-1] // n_blocks)) + 1
        return np.unique([0, *cuts, self.shape[0]])

    def read(self, start: int, stop: int) -> Any:
        return csr_rows(*self._arrays, self.shape[1], slice(start, stop))
