"""Threads for work on blocks of rows, as many as the user allows BLAS.

NumPy and SciPy each bring a BLAS, whose threads spin after a call and take the cores from all others.
"""

import os
import sys
import threading
from collections import deque
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor, wait
from contextlib import AbstractContextManager, ExitStack, contextmanager, nullcontext
from functools import cache
from typing import Any, TypeVar

from threadpoolctl import ThreadpoolController

from .._scanpy import n_jobs

T = TypeVar("T")

#: From this side on, a square matrix gains more from BLAS's threads than their spinning costs afterwards.
_THREADED_SIDE = 700
_OWNER = threading.RLock()


class _Crew(threading.local):
    """Set in a thread while it is inside ``own_threads``."""

    size = 0
    pool: ThreadPoolExecutor | None = None


_CREW = _Crew()


@cache
def _blas() -> ThreadpoolController:
    return ThreadpoolController().select(user_api="blas")


def thread_count() -> int:
    return _CREW.size or min((each["num_threads"] for each in _blas().info()), default=os.cpu_count() or 1)


@contextmanager
def limit_blas(n_threads: int) -> Iterator[None]:
    """BLAS has one setting per process. If threads took turns to change it, the last would leave it wrong."""
    with ExitStack() as stack:
        if _OWNER.acquire(blocking=False):
            stack.callback(_OWNER.release)
            stack.enter_context(_blas().limit(limits=min(n_threads, thread_count())))
        yield


@contextmanager
def own_threads() -> Iterator[None]:
    """Keep BLAS to one thread, and threads of our own ready for ``ordered_map``."""
    earlier, size = (_CREW.size, _CREW.pool), thread_count()
    with limit_blas(1), ThreadPoolExecutor(size) as pool:
        _CREW.size, _CREW.pool = size, pool
        try:
            yield
        finally:
            _CREW.size, _CREW.pool = earlier


def threads_for_square(side: int) -> AbstractContextManager[Any]:
    """Lend BLAS all threads if they pay, inside ``own_threads`` too."""
    return limit_blas(thread_count() if side >= _THREADED_SIDE else 1)


def count_parts(side: int) -> int:
    """How many threads can share the work on a square matrix."""
    return max(min(thread_count(), 2 * side // _THREADED_SIDE), 1)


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
    ready = _CREW.pool if n_workers == _CREW.size else None
    workers = nullcontext(ready) if ready else ThreadPoolExecutor(n_workers)
    with limit_blas(max(thread_count() // n_workers, 1)), workers as pool:
        try:
            for job in jobs:
                pending.append(pool.submit(function, *job))
                if len(pending) > n_workers:
                    yield pending.popleft().result()
            while pending:
                yield pending.popleft().result()
        finally:
            wait([future for future in pending if not future.cancel()])


def in_parts(task: Callable[[int, int], T], n_parts: int) -> list[T]:
    """``task(part, n_parts)`` for each part, on a thread of its own."""
    return list(ordered_map(task, [(part, n_parts) for part in range(n_parts)], n_parts))
