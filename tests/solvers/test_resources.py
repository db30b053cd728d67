"""Limits on memory, threads and disk that the surroundings set."""

import gc
import threading
import time
import tracemalloc

import dask
import dask.array as da
import numba
import numpy as np
import pytest
from distributed import Client
from threadpoolctl import threadpool_info, threadpool_limits

from scfdrpca._matrix import memory, threads
from scfdrpca._matrix.blocks import DenseBlock
from scfdrpca._matrix.compiling import kernel
from tests.support import clustered, expression, fitted, result, spiked, untouched

X = expression()


@pytest.mark.parametrize(
    ("line", "folder", "limit", "used"),
    [
        ("0::/slurm/job/step", "slurm/job", "memory.max", "anon"),
        ("4:cpu,memory:/slurm/job/step", "memory/slurm/job", "memory.limit_in_bytes", "total_rss"),
    ],
)
def test_a_jobs_own_memory_limit_counts(line, folder, limit, used, tmp_path, monkeypatch):
    (tmp_path / folder / "step").mkdir(parents=True)
    (tmp_path / folder / "step" / limit).write_text("max\n")
    (tmp_path / folder / limit).write_text("5000\n")
    (tmp_path / folder / "memory.stat").write_text(f"file 3000\n{used} 1000\n")
    (tmp_path / "own").write_text(f"9:pids:/other\n{line}\n")
    monkeypatch.setattr(memory, "_OWN_CGROUPS", tmp_path / "own")
    monkeypatch.setattr(memory, "_CGROUP_ROOT", tmp_path)
    assert memory.available_bytes() == 4000


def test_the_guard_covers_what_dask_needs(monkeypatch):
    x = da.from_array(np.random.default_rng(0).normal(size=(1000, 900)), chunks=(50, -1))
    result(x[:, :20])
    tracemalloc.start()
    with dask.config.set(num_workers=2):
        result(x, noise="equal")
        peak = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
        monkeypatch.setattr(memory, "available_bytes", lambda: peak)
        with pytest.raises(MemoryError, match="needs about"):
            result(x, svd_solver="covariance_eigh")


def set_blas_threads(count):
    """From a thread that ends, since threadpoolctl leaves BLAS to the last live thread that set it."""
    thread = threading.Thread(target=threadpool_limits, args=(count, "blas"))
    thread.start()
    thread.join()


@pytest.fixture
def threads_seen(monkeypatch):
    seen, write = [], DenseBlock.write
    monkeypatch.setattr(DenseBlock, "write", lambda *a: (seen.append(threads.thread_count()), write(*a))[1])
    before = threads.thread_count()
    set_blas_threads(4)
    yield seen
    after = threads.thread_count()
    set_blas_threads(before)
    assert after == 4


@pytest.mark.parametrize(("n_jobs", "expected"), [(2, 2), (8, 4), (-1, 4)])
def test_n_jobs_limits_the_threads(n_jobs, expected, threads_seen, scanpy_setting):
    scanpy_setting("n_jobs", n_jobs)
    fitted(X)
    assert max(threads_seen) == expected


def test_a_dask_task_takes_one_thread(threads_seen):
    options = {"n_workers": 1, "threads_per_worker": 2, "dashboard_address": None}
    with Client(processes=False, host="127.0.0.1", protocol="tcp", **options) as client:
        result(da.from_array(X, chunks=(100, -1)), noise="equal")
        client.submit(result, X).result()
    assert set(threads_seen) == {1}


@pytest.mark.parametrize("error", [OSError(28, "full"), PermissionError(13, "read-only"), EOFError()])
def test_a_broken_cache_stops_nothing(error, monkeypatch, tmp_path):
    def fail(*arguments):
        raise error

    monkeypatch.setattr(numba.config, "CACHE_DIR", str(tmp_path))
    monkeypatch.setattr(numba.core.caching.IndexDataCacheFile, "save", fail)
    assert kernel(lambda value: value + 1)(1) == 2


@pytest.mark.parametrize("was_on", [True, False])
def test_the_collector_rests_only_while_a_kernel_compiles(was_on, monkeypatch, tmp_path):
    monkeypatch.setattr(numba.config, "CACHE_DIR", str(tmp_path))
    seen, save = [], numba.core.caching.IndexDataCacheFile.save
    monkeypatch.setattr(
        numba.core.caching.IndexDataCacheFile, "save", lambda *a: seen.append(gc.isenabled()) or save(*a)
    )
    add_one = kernel(lambda value: value + 1)
    try:
        gc.enable() if was_on else gc.disable()
        assert add_one(1) == 2
        with pytest.raises(numba.TypingError):
            add_one(None)
        assert (seen, gc.isenabled()) == ([False], was_on)
    finally:
        gc.enable()


def test_a_disabled_compiler_is_named(monkeypatch):
    monkeypatch.setattr(numba.config, "DISABLE_JIT", True)
    with pytest.raises(RuntimeError, match="Unset NUMBA_DISABLE_JIT"):
        kernel(lambda value: value + 1)(1)


@pytest.mark.parametrize("chunks", [(100, -1), (100, 50)])
@pytest.mark.parametrize(
    ("spoil", "message"),
    [
        (lambda x: da.ma.masked_greater(x, 2), "mask"),
        (lambda x: x.map_blocks(lambda block: block[1:], meta=x._meta), "declares"),
        (lambda x: x.map_blocks(lambda block: block[:, 1:], meta=x._meta), "declares"),
    ],
)
def test_dask_blocks_are_checked(spoil, message, chunks):
    adata = clustered(da.from_array(X, chunks=chunks))
    adata.X = spoil(adata.X)
    with untouched(adata), pytest.raises(ValueError, match=message):
        fitted(adata)


def test_own_threads_lend_blas_only_what_the_user_allows(threads_seen):
    def blas_threads():
        return {each["num_threads"] for each in threadpool_info() if each["user_api"] == "blas"}

    with threads.limit_blas(3), threads.own_threads():
        assert (threads.thread_count(), blas_threads()) == (3, {1})
        with threads.threads_for_square(5000):
            assert blas_threads() == {3}
        with threads.threads_for_square(50):
            assert blas_threads() == {1}


def test_a_failed_map_leaves_no_task_running(threads_seen):
    has_begun, finished = threading.Event(), []

    def task(number):
        if number == 0:
            has_begun.wait()
            raise ZeroDivisionError
        has_begun.set()
        time.sleep(0.1)
        finished.append(number)

    with threads.own_threads():
        with pytest.raises(ZeroDivisionError):
            list(threads.ordered_map(task, [0, 1], 4))
        assert finished == [1]


@pytest.mark.parametrize("caller_fails", [True, False])
def test_a_failure_side_by_side_starts_no_more_and_leaves_none_running(caller_fails, threads_seen):
    caller, both_begun, finished = threading.current_thread(), threading.Barrier(2, timeout=60), []

    def task(number):
        if number < 2:
            both_begun.wait()
        if (threading.current_thread() is caller) == caller_fails:
            raise ZeroDivisionError
        time.sleep(0.1)
        finished.append(number)

    with threads.limit_blas(2), threads.own_threads():
        with pytest.raises(ZeroDivisionError):
            threads.side_by_side(task, range(100), 2)
        assert 1 <= len(finished) < 50


@pytest.mark.parametrize("n_threads", [1, 2, 9])
def test_results_side_by_side_keep_their_order(n_threads):
    naps = [0.03, 0, 0.02, 0, 0.01]
    assert threads.side_by_side(lambda nap: time.sleep(nap) or nap, naps, n_threads) == naps


def test_no_thread_outlives_a_run(threads_seen):
    before = set(threading.enumerate())
    fitted(spiked(6000, 200, (9, 8, 7))[0])
    assert set(threading.enumerate()) <= before
