"""Threads for work on blocks of rows, as many as the user allows BLAS."""

import os
from collections import deque
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import AbstractContextManager
from functools import cache
from typing import Any, TypeVar

import scipy.linalg  # noqa: F401  (loads SciPy's BLAS, so that the controller finds it)
from threadpoolctl import ThreadpoolController

T = TypeVar("T")


@cache
def _blas() -> ThreadpoolController:
    return ThreadpoolController().select(user_api="blas")


def thread_count() -> int:
    return min((library["num_threads"] for library in _blas().info()), default=os.cpu_count() or 1)


def limit_blas(n_threads: int) -> AbstractContextManager[Any]:
    return _blas().limit(limits=n_threads)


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
