"""How many threads a run may use, and the one executor that runs tasks on them."""

import os
import sys
import threading
from collections import deque
from collections.abc import Callable, Generator, Iterable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import AbstractContextManager, ExitStack, contextmanager
from functools import cache
from typing import Any, TypeVar

import scipy.linalg  # noqa: F401  (SciPy's own BLAS must be loaded before threadpoolctl looks for it.)
from threadpoolctl import ThreadpoolController

from .._scanpy import n_jobs

T = TypeVar("T")

#: Without a BLAS to ask, as with Apple's Accelerate, these variables still limit our own threads.
_THREAD_VARIABLES = ("OMP_NUM_THREADS", "VECLIB_MAXIMUM_THREADS")
_CHANGING_LIMITS = threading.RLock()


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


@contextmanager
def limit_blas(n_threads: int) -> Iterator[None]:
    """Lower BLAS's threads for a while.

    MKL and OpenMP keep a limit for each thread, so every worker sets its own. OpenBLAS mostly keeps one for
    the process. Runs that overlap then still leave it as it was, because leaving never lowers it.
    """
    limiter = ExitStack()
    with _CHANGING_LIMITS:
        above = [each for each in _blas().lib_controllers if each.num_threads > n_threads]
        if above:
            paths = [each.filepath for each in above]
            limiter.enter_context(_blas().select(filepath=paths).limit(limits=n_threads))
    try:
        yield
    finally:
        with _CHANGING_LIMITS:
            counts = [each.num_threads for each in above]
            limiter.close()
            for library, count in zip(above, counts, strict=True):
                if count > library.num_threads:
                    library.set_num_threads(count)


def thread_budget() -> AbstractContextManager[None]:
    """Keep BLAS within ``thread_count`` for a whole run."""
    return limit_blas(thread_count())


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
