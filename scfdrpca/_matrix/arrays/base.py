"""A source runs a task on each block of a matrix's rows."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Generator, Iterator
from contextlib import closing, contextmanager
from functools import cached_property, partial
from itertools import pairwise
from typing import Any, TypeVar

import numpy as np
from scipy import sparse

from ..._progress import Progress
from ..._types import Array
from ..blocks import Block, WholeBlock, as_block
from ..blocks.base import SLAB_ENTRIES
from ..blocks.csr import Rows
from ..memory import available_bytes
from ..threads import ordered_map, side_by_side, thread_count

T = TypeVar("T")

#: A sparse block's size: large enough to hide the cost of a task, and a small part of any memory.
_SPARSE_ENTRIES = 2**22
#: The most rows in a block: as many as a slab has, within these limits.
_SPARSE_ROWS = (2**14, 2**16)
#: From this size on, a sparse matrix is cut in two at least, for two threads.
_SHARED_ENTRIES = 2**18
#: A mask may make a block this many times larger, since most of it is dropped at once.
_MAX_MASK_GAIN = 4
#: What a thread holds besides its task's result: a block, and copies of it.
_WORKER_BYTES = 2**27
_WORKERS_MEMORY_SHARE = 0.25


class Source(ABC):
    is_sparse = False
    in_memory = True
    #: How many arrays of the Gram matrix's size are held at once, while it is summed and reduced.
    gram_copies = 4

    def __init__(self, x: Any) -> None:
        self.x = x
        self.shape: tuple[int, int] = (int(x.shape[0]), int(x.shape[1]))
        self.dtype = np.dtype(x.dtype)
        self.progress = Progress(enabled=False)

    @staticmethod
    @abstractmethod
    def accepts(x: Any) -> bool: ...

    @abstractmethod
    def bounds(self, n_columns: int) -> Array:
        """The first row of each block, then the number of rows. Threads must not affect them."""

    @abstractmethod
    def read(self, start: int, stop: int) -> Any:
        """These rows, as a NumPy array or in CSR form."""

    def map(
        self, task: Callable[[Block], T], columns: Array, label: str, task_bytes: int = 0
    ) -> Generator[T, None, None]:
        """The task's result for each block, in order. ``task_bytes`` is the memory that a task adds."""
        bounds = self.bounds(len(columns))
        affordable = int(self._workers_bytes / (_WORKER_BYTES + task_bytes))
        n_workers = max(min(thread_count(), len(bounds) - 1, affordable), 1)
        jobs = (self._reader(a, b, columns) for a, b in pairwise(bounds.tolist()))
        self.progress.stage(label, len(bounds) - 1)

        def run(read: Callable[[], Block]) -> T:
            return task(read())

        # Taking turns would spare neither memory nor a wait for the disk.
        is_at_once = self.in_memory and n_workers == len(bounds) - 1
        for result in (side_by_side if is_at_once else ordered_map)(run, jobs, n_workers):
            self.progress.advance()
            yield result
            del result  # It may be as large as a Gram matrix, and the next ones are under way.

    @cached_property
    def _workers_bytes(self) -> float:
        return _WORKERS_MEMORY_SHARE * available_bytes()

    def _reader(self, start: int, stop: int, columns: Array) -> Callable[[], Block]:
        """Workers decompress zarr side by side. HDF5 would make them take turns, so it is read ahead here."""
        if library_of(getattr(self.x, "group", self.x)) == "zarr":
            return lambda: as_block(self._read_or_explain(start, stop), start, columns)
        return partial(as_block, self._read_or_explain(start, stop), start, columns)

    def _read_or_explain(self, start: int, stop: int) -> Any:
        with explaining_damage(self.x):
            return self.read(start, stop)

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
        blocks = list(self.map(_own_values, columns, "loading"))
        return sparse.vstack(blocks, format="csr") if self.is_sparse else np.concatenate(blocks)

    def whole(self, columns: Array, n_checked: int) -> WholeBlock:
        """The same for a sparse matrix, with no copy where none is needed.

        ``n_checked`` is the number of distinct entries that a pass has found to be sound, in any columns.
        """
        return WholeBlock(Rows.of(self.load(columns)), np.arange(len(columns)))

    def mask_gain(self, n_columns: int) -> float:
        return min(self.shape[1] / n_columns, _MAX_MASK_GAIN)


def library_of(node: Any) -> str:
    return type(node).__module__.partition(".")[0]


def _own_values(block: Block) -> Any:
    """Sparse rows can be a small part of a buffer, which they would keep alive."""
    values = block.as_array()
    return values.copy() if sparse.issparse(values) else values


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
    most, n_rows = int(_SPARSE_ENTRIES * mask_gain), len(indptr) - 1
    most_rows = int(np.clip(SLAB_ENTRIES // n_columns, *_SPARSE_ROWS))
    sizes = np.maximum(np.diff(indptr), most // most_rows + 1).cumsum(dtype=np.int64)
    n_blocks = max(even_count(sizes[-1], most), 1 + (indptr[-1] > _SHARED_ENTRIES))
    return np.unique(
        [0, *np.searchsorted(sizes, np.arange(1, n_blocks) * (sizes[-1] // n_blocks)) + 1, n_rows]
    )
