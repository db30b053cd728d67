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

import numpy as np
from threadpoolctl import ThreadpoolController

from .._scanpy import n_jobs
from .._types import Array

T = TypeVar("T")

#: From this side on, a square matrix gains more from BLAS's threads than their spinning costs afterwards.
_THREADED_SIDE = 700
#: Of the work, what the threads' first, second and third jobs hold.
_ROUND_SHARES = (12 / 16, 3 / 16, 1 / 16)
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
    return _CREW.size or min(
        (each.num_threads for each in _blas().lib_controllers), default=os.cpu_count() or 1
    )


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
    """Keep BLAS to one thread, and threads of our own ready."""
    if _CREW.size:
        yield
        return
    size = thread_count()
    with limit_blas(1), ThreadPoolExecutor(size) as pool:
        _CREW.size, _CREW.pool = size, pool
        try:
            yield
        finally:
            _CREW.size, _CREW.pool = 0, None


def threads_for_square(side: int) -> AbstractContextManager[Any]:
    """Lend BLAS all threads if they pay, inside ``own_threads`` too."""
    return limit_blas(thread_count() if side >= _THREADED_SIDE else 1)


def count_parts(side: int) -> int:
    """How many threads can share the work on a square matrix."""
    return max(min(thread_count(), 2 * side // _THREADED_SIDE), 1)


def shrinking_jobs(n_threads: int) -> Array:
    """Where to cut work from 0 to 1, so that the threads end together even if one is half as fast as another.

    Cores differ on a shared machine, and in a laptop that has two kinds.
    """
    if n_threads == 1:
        return np.array([0.0, 1.0])
    return np.append(0, np.repeat(_ROUND_SHARES, n_threads).cumsum()) / n_threads


def thread_budget() -> AbstractContextManager[Any]:
    """Keep a whole run within scanpy's ``n_jobs``, and to one thread inside a task of a Dask worker."""
    limit = 1 if _is_dask_task() else n_jobs()
    return nullcontext() if limit is None else limit_blas(limit)


def _is_dask_task() -> bool:
    try:
        return "distributed" in sys.modules and sys.modules["distributed"].get_worker() is not None
    except ValueError:
        return False


@contextmanager
def _helpers(n_workers: int) -> Iterator[tuple[ThreadPoolExecutor, deque[Future[Any]]]]:
    """A pool, and a list for its tasks, of which none is left running."""
    pending: deque[Future[Any]] = deque()
    with ExitStack() as stack:
        if (pool := _CREW.pool) is None or n_workers != _CREW.size:
            pool = stack.enter_context(ThreadPoolExecutor(n_workers))
            stack.enter_context(limit_blas(max(thread_count() // n_workers, 1)))
        try:
            yield pool, pending
        finally:
            wait([future for future in pending if not future.cancel()])


def ordered_map(function: Callable[[Any], T], jobs: Iterable[Any], n_workers: int) -> Iterator[T]:
    """Yield results in the order of the jobs, and take no more jobs than keep the workers busy."""
    if n_workers == 1:
        yield from map(function, jobs)
        return
    with _helpers(n_workers) as (pool, pending):
        for job in jobs:
            pending.append(pool.submit(function, job))
            if len(pending) > n_workers:
                yield pending.popleft().result()
        while pending:
            yield pending.popleft().result()


def side_by_side(function: Callable[[Any], T], items: Iterable[Any], n_threads: int) -> list[T]:
    """The result for each item. This thread takes items too, as it has a core and is awake."""
    waiting, results = deque(enumerate(items)), {}

    def work() -> None:
        try:
            while job := _next(waiting):
                results[job[0]] = function(job[1])
        finally:
            waiting.clear()

    if (n_workers := min(n_threads, len(waiting))) <= 1:
        return [function(item) for _, item in waiting]
    with _helpers(n_workers) as (pool, pending):
        pending.extend(pool.submit(work) for _ in range(n_workers - 1))
        work()
        for future in pending:
            if not future.cancel():
                future.result()
    return [results[place] for place in range(len(results))]


def _next(waiting: deque[T]) -> T | None:
    try:
        return waiting.popleft()
    except IndexError:
        return None


def in_parts(task: Callable[[int, int], T], n_parts: int) -> list[T]:
    """``task(part, n_parts)`` for each part, with a thread for each."""
    return side_by_side(lambda part: task(part, n_parts), range(n_parts), n_parts)
