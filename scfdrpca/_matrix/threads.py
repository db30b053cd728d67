"""Threads for work on blocks of rows, as many as the user allows BLAS."""

import os
import sys
import threading
from collections import deque
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import AbstractContextManager, ExitStack, contextmanager, nullcontext
from functools import cache
from typing import Any, TypeVar

import numpy as np
import scipy.linalg  # noqa: F401  (loads SciPy's BLAS, so that the controller finds it)
from threadpoolctl import ThreadpoolController

from .._scanpy import n_jobs
from .._types import Array

T = TypeVar("T")

#: Rows of a product that are worth handing to a thread.
_ROWS_PER_PART = 512
_OWNER = threading.RLock()


@cache
def _blas() -> ThreadpoolController:
    return ThreadpoolController().select(user_api="blas")


def thread_count() -> int:
    return min((library["num_threads"] for library in _blas().info()), default=os.cpu_count() or 1)


@contextmanager
def limit_blas(n_threads: int) -> Iterator[None]:
    """BLAS has one setting per process. If threads took turns to change it, the last would leave it wrong."""
    with ExitStack() as stack:
        if _OWNER.acquire(blocking=False):
            stack.callback(_OWNER.release)
            stack.enter_context(_blas().limit(limits=min(n_threads, thread_count())))
        yield


def thread_budget() -> AbstractContextManager[Any]:
    """Keep a whole run within scanpy's ``n_jobs``, and to one thread inside a task of a Dask worker."""
    limit = 1 if _is_dask_task() else n_jobs()
    return nullcontext() if limit is None else limit_blas(limit)


def _is_dask_task() -> bool:
    try:
        return "distributed" in sys.modules and sys.modules["distributed"].get_worker() is not None
    except ValueError:
        return False


def ordered_map(function: Callable[..., T], jobs: Iterable[tuple[Any, ...]], n_workers: int) -> Iterator[T]:
    """Yield results in the order of the jobs, and take no more jobs than keep the workers busy."""
    if n_workers == 1:
        yield from (function(*job) for job in jobs)
        return
    pending: deque[Future[T]] = deque()
    with limit_blas(max(thread_count() // n_workers, 1)), ThreadPoolExecutor(n_workers) as pool:
        try:
            for job in jobs:
                pending.append(pool.submit(function, *job))
                if len(pending) > n_workers:
                    yield pending.popleft().result()
            while pending:
                yield pending.popleft().result()
        finally:
            pool.shutdown(cancel_futures=True)


def shared_product(left: Array, right: Array, n_threads: int) -> Array:
    """``left @ right`` on threads that, unlike BLAS's, do not go on spinning afterwards."""
    parts = [(rows, right) for rows in np.array_split(left, len(left) // _ROWS_PER_PART + 1)]
    return np.concatenate(list(ordered_map(np.matmul, parts, min(n_threads, len(parts)))))
