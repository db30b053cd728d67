"""The threads and the memory that a run may use."""

import os
import sys
from collections import deque
from collections.abc import Callable, Generator, Iterable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import AbstractContextManager, contextmanager, suppress
from functools import cache
from pathlib import Path
from typing import Any, TypeVar

import psutil
import scipy.linalg  # noqa: F401  (SciPy's own BLAS must be loaded before threadpoolctl looks for it.)
from threadpoolctl import ThreadpoolController

from ._progress import Progress
from ._scanpy import n_jobs

T = TypeVar("T")

#: Without a BLAS to ask, as with Apple's Accelerate, these variables still limit our own threads.
_THREAD_VARIABLES = ("OMP_NUM_THREADS", "VECLIB_MAXIMUM_THREADS")


@cache
def _blas() -> ThreadpoolController:
    return ThreadpoolController().select(user_api="blas")


def thread_count() -> int:
    """As many as BLAS may use, within scanpy's ``n_jobs``. A task of a Dask worker gets one."""
    if is_dask_task():
        return 1
    limits = [library.num_threads for library in _blas().lib_controllers]
    if not limits:
        texts = (os.environ.get(name, "") for name in _THREAD_VARIABLES)
        limits = [os.cpu_count() or 1, *(int(text) for text in texts if text.isdigit())]
    return min(limit for limit in (*limits, n_jobs()) if limit)


def is_dask_task() -> bool:
    try:
        return "distributed" in sys.modules and sys.modules["distributed"].get_worker() is not None
    except ValueError:
        return False


def limit_blas(n_threads: int) -> AbstractContextManager[Any]:
    """Lower BLAS's threads for a while. MKL and OpenMP keep a limit for each thread, so each worker does."""
    above = [each.filepath for each in _blas().lib_controllers if each.num_threads > n_threads]
    return _blas().select(filepath=above).limit(limits=n_threads)


@contextmanager
def running(name: str) -> Iterator[Progress]:
    """For a user's whole call: keep BLAS within ``thread_count``, and show one progress bar."""
    with limit_blas(thread_count()), Progress(name) as progress:
        yield progress


def ordered_map(
    function: Callable[[Any], T], jobs: Iterable[Any], n_workers: int
) -> Generator[T, None, None]:
    """Yield results in the order of the jobs, and take no more jobs than keep the workers busy."""
    if n_workers <= 1:
        yield from map(function, jobs)
        return
    blas_threads = max(thread_count() // n_workers, 1)

    def run(job: Any) -> T:
        with limit_blas(blas_threads):
            return function(job)

    pending: deque[Future[T]] = deque()
    with limit_blas(blas_threads), ThreadPoolExecutor(n_workers) as executor:
        try:
            for job in jobs:
                pending.append(executor.submit(run, job))
                if len(pending) > n_workers:
                    yield pending.popleft().result()
            while pending:
                yield pending.popleft().result()
        finally:
            executor.shutdown(cancel_futures=True)


# --- Memory, so that work which cannot fit is refused before it starts ---


# Containers and batch schedulers set limits that psutil does not see.
_OWN_CGROUPS = Path("/proc/self/cgroup")
_CGROUP_ROOT = Path("/sys/fs/cgroup")
#: Version 1 writes a number near 2**63 for no limit. A group's use is slow to read, and then needless.
_NO_LIMIT = 2**62


def available_bytes() -> int:
    return max(min([psutil.virtual_memory().available, *_cgroup_room(), *_ulimit_room()]), 0)


def _ulimit_room() -> Iterator[int]:
    """What is left under ``ulimit -v`` and ``ulimit -d``, which some batch schedulers set."""
    process = psutil.Process()
    if not hasattr(process, "rlimit"):  # macOS and Windows do not enforce these limits.
        return
    used = process.memory_info()
    for kind, n_used in ((psutil.RLIMIT_AS, used.vms), (psutil.RLIMIT_DATA, used.data)):
        if (limit := process.rlimit(kind)[0]) != psutil.RLIM_INFINITY:
            yield limit - n_used


def _cgroup_room() -> Iterator[int]:
    """What is left under each limit on this process's group, and on the groups above it."""
    try:
        lines = _OWN_CGROUPS.read_text().splitlines()
    except OSError:
        return
    for _, controllers, name in (line.split(":", 2) for line in lines):
        if not controllers:
            root = _CGROUP_ROOT
            limit_file = "memory.max"
            used_entry = "anon"
        elif "memory" in controllers.split(","):
            root = _CGROUP_ROOT / "memory"
            limit_file = "memory.limit_in_bytes"
            used_entry = "total_rss"
        else:
            continue
        own = Path(name.lstrip("/"))
        for group in (own, *own.parents):
            with suppress(OSError, ValueError):
                if (limit := int((root / group / limit_file).read_text())) < _NO_LIMIT:
                    yield limit - _used(root / group, used_entry)


def _used(group: Path, entry: str) -> int:
    """Without cached files, which the system gives back on demand."""
    try:
        return int(dict(line.split() for line in (group / "memory.stat").read_text().splitlines())[entry])
    except (OSError, KeyError):
        return int(psutil.Process().memory_info().rss)


def require_memory(n_bytes: float, purpose: str, cure: str) -> None:
    available = available_bytes()
    if n_bytes > available:
        raise MemoryError(
            f"{purpose} needs about {n_bytes / 1e9:,.1f} GB of memory, and {available / 1e9:,.1f} GB "
            f"are available. {cure}"
        )
