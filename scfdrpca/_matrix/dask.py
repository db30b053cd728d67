"""Dask arrays with dense or sparse chunks. Each pass is one graph for the user's scheduler."""

import sys
from collections.abc import Callable
from functools import reduce
from typing import Any

import numpy as np
from scipy import sparse

from .._progress import Progress
from .._resources import is_dask_task, limit_blas
from .._scanpy import n_jobs
from .._types import Array
from .blocks import SLAB_ENTRIES, Block
from .damage import explaining_damage, require_sound
from .sources import Source, T, require_usable

#: This many tasks keep a few workers busy on a small array.
_MIN_TASKS = 8
#: Each sum has this many terms. More would hold more Gram matrices at once.
_FAN_IN = 4
#: A lazy array does not tell how many entries it stores.
_USUAL_DENSITY = 0.08


def is_dask(x: Any) -> bool:
    return "dask.array" in sys.modules and isinstance(x, sys.modules["dask.array"].Array)


class DaskSource(Source):
    # Terms wait for their turn at each level of the tree of sums.
    n_pending = 3 * _FAN_IN

    def __init__(self, x: Any) -> None:
        if np.isnan(x.shape).any():
            raise ValueError(
                "The Dask array has chunks of unknown size. Call its compute_chunk_sizes() first."
            )
        require_usable(x._meta)
        self.is_sparse = sparse.issparse(x._meta)
        if x.numblocks[1] > 1 and self.is_sparse:
            raise ValueError(
                f"The Dask array has sparse chunks that split the genes ({x.numblocks[1]} across), as a "
                "lazily read CSC matrix does. Save the matrix as CSR, or use x.rechunk((10_000, -1))."
            )
        super().__init__(x)
        self.n_stored = int(_USUAL_DENSITY * x.size) if self.is_sparse else 0
        x = x.map_blocks(_ChunkCheck(x.chunks), meta=x._meta)
        if x.numblocks[1] > 1:
            x = x.rechunk((min(x.chunksize[0], max(SLAB_ENTRIES // x.shape[1], 1)), -1))
        self._chunks = x.to_delayed().ravel()
        self._starts = np.cumsum([0, *x.chunks[0]])

    def bounds(self, n_columns: int) -> Array:
        """Join small chunks, since each task returns a whole Gram matrix."""
        entries = SLAB_ENTRIES * (2 * self.mask_gain(n_columns) if self.is_sparse else 1)
        height = max(min(entries // self.shape[1], self.shape[0] // _MIN_TASKS), 1)
        _, firsts = np.unique(self._starts // height, return_index=True)
        return np.unique([*self._starts[firsts], self.shape[0]])

    def read(self, start: int, stop: int) -> list[Any]:
        """The chunks of these rows, not yet computed."""
        inside = (self._starts[:-1] >= start) & (self._starts[1:] <= stop) & (np.diff(self._starts) > 0)
        return list(self._chunks[inside])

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
        from dask import delayed

        shared = delayed(_Job(task, rows, columns, self.is_sparse, self.is_compiled), traverse=False)
        spans = self.spans(rows, len(columns))
        outputs = jobs = [delayed(_Job.run)(shared, self.read(start, stop), start) for start, stop in spans]
        while combine and len(outputs) > 1:
            outputs = [
                delayed(reduce)(combine, outputs[i : i + _FAN_IN]) for i in range(0, len(outputs), _FAN_IN)
            ]
        progress.stage(label, len(jobs))
        with explaining_damage(None):
            results = self._compute(outputs, jobs, progress)
        return results[0] if combine else results

    def _compute(self, outputs: list[Any], jobs: list[Any], progress: Progress) -> list[Any]:
        import dask
        from dask.callbacks import Callback

        holder = self._holding_client()
        if is_dask_task():
            return _compute_inside_task(outputs, is_persisted=holder is not None)
        client = holder or getattr(dask.base.get_scheduler(collections=outputs), "__self__", None)
        if hasattr(client, "scheduler_info"):
            with limit_blas(1):  # The workers may be threads of this process.
                return _compute_on_cluster(client, outputs, jobs, progress)
        keys = {job.key for job in jobs}
        limits = [each for each in (n_jobs(), dask.config.get("num_workers", None)) if each]
        options = {"num_workers": min(limits)} if limits else {}
        with limit_blas(1), Callback(posttask=lambda key, *_: progress.advance(key in keys)):
            return list(dask.compute(*outputs, optimize_graph=False, **options))

    def _holding_client(self) -> Any:
        """The client on whose cluster the array was persisted, if it was."""
        futures = sys.modules["distributed"].futures_of(self.x) if "distributed" in sys.modules else []
        return (futures[0].client or sys.modules["distributed"].get_client()) if futures else None


def _compute_on_cluster(client: Any, outputs: list[Any], jobs: list[Any], progress: Progress) -> list[Any]:
    from dask import delayed
    from distributed import as_completed

    # Watching the jobs themselves would keep every result in the workers' memory.
    futures = client.compute([*outputs, *(delayed(_tick)(job) for job in jobs)])
    try:
        for _ in as_completed(futures[len(outputs) :], loop=client.loop):
            progress.advance()
        return list(client.gather(futures[: len(outputs)]))
    finally:
        client.cancel(futures)


def _compute_inside_task(outputs: list[Any], *, is_persisted: bool) -> list[Any]:
    """A task that merely waited for others would hold a thread that they need, until none is left."""
    import dask
    from distributed import worker_client

    if not is_persisted:
        return list(dask.compute(*outputs, optimize_graph=False, scheduler="synchronous"))
    with worker_client() as client:  # This hands the thread back for as long as the task waits.
        return list(client.gather(client.compute(outputs)))


class _Job:
    """A task with its arguments, which is sent to each worker once."""

    def __init__(
        self,
        task: Callable[[Block], Any],
        rows: Array | None,
        columns: Array,
        is_sparse: bool,
        is_compiled: bool,
    ) -> None:
        self.task = task
        self.rows = rows
        self.columns = columns
        self.is_sparse = is_sparse
        self.is_compiled = is_compiled

    def run(self, chunks: list[Any], start: int) -> Any:
        # What an array declares about its chunks can be wrong, and all blocks must be of one kind.
        if self.is_sparse:
            x = sparse.vstack([sparse.csr_array(chunk) for chunk in chunks], format="csr")
        else:
            x = np.concatenate([c.toarray() if sparse.issparse(c) else np.asarray(c) for c in chunks])
        # The scheduler runs a task on each core that it was given.
        with limit_blas(1):
            return self.task(Block.of(x, start, self.rows, self.columns, self.is_compiled))


class _ChunkCheck:
    """Dask takes on trust what an array declares about its chunks."""

    def __init__(self, sizes: tuple[tuple[int, ...], ...]) -> None:
        self.sizes = sizes

    def __call__(self, chunk: Any, block_id: Any = None) -> Any:
        require_usable(chunk)
        if sparse.issparse(chunk):
            require_sound(chunk)
        declared = tuple(self.sizes[axis][position] for axis, position in enumerate(block_id))
        if chunk.shape != declared:
            raise ValueError(
                f"Block {block_id} of the Dask array has shape {chunk.shape}, but the array declares "
                f"{declared}, as after a map_blocks that filters. Give map_blocks the right chunks."
            )
        return chunk


def _tick(result: object) -> None:
    """Finish as soon as ``result`` is there, and keep none of it."""
