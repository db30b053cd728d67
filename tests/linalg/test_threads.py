import threading
import time
from contextlib import ExitStack

import dask.array as da
import pytest
from distributed import Client
from threadpoolctl import ThreadpoolController, threadpool_limits

from scfdrpca import _resources as resources
from scfdrpca._matrix import sources
from scfdrpca._matrix.centring import Centring
from tests.support import expression, fitted, result, spiked

X = expression()
BLAS = ThreadpoolController().select(user_api="blas")


def blas_threads():
    return max(each.num_threads for each in BLAS.lib_controllers)


def set_blas_threads(count):
    """From a thread that ends, since threadpoolctl leaves BLAS to the last live thread that set it."""
    thread = threading.Thread(target=threadpool_limits, args=(count, "blas"))
    thread.start()
    thread.join()


@pytest.fixture
def threads_seen(monkeypatch):
    if not BLAS.lib_controllers:
        pytest.skip("threadpoolctl cannot see this BLAS, as with Apple's Accelerate")
    seen, tiles = [], Centring.tiles
    monkeypatch.setattr(Centring, "tiles", lambda *a: (seen.append(blas_threads()), tiles(*a))[1])
    before = blas_threads()
    set_blas_threads(4)
    yield seen
    after = blas_threads()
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


class LimitPerThread(threading.local):
    """Stands for MKL, or for a BLAS on OpenMP."""

    filepath, num_threads = "libmkl", 8

    def set_num_threads(self, count):
        self.num_threads = count


class Controller:
    def __init__(self, *libraries):
        self.lib_controllers = libraries

    def select(self, filepath):
        return Controller(*(each for each in self.lib_controllers if each.filepath in filepath))

    def limit(self, limits):
        undo = ExitStack()
        for each in self.lib_controllers:
            undo.callback(each.set_num_threads, each.num_threads)
            each.set_num_threads(limits)
        return undo


def test_a_limit_that_each_thread_keeps_for_itself_reaches_the_workers(monkeypatch, scanpy_setting):
    library = LimitPerThread()
    monkeypatch.setattr(resources, "_blas", lambda: Controller(library))
    scanpy_setting("n_jobs", 4)
    assert set(resources.ordered_map(lambda _: library.num_threads, range(6), 2)) == {2}
    assert library.num_threads == 8


@pytest.mark.parametrize("setting", ["n_jobs", "OMP_NUM_THREADS"])
def test_limits_hold_where_no_blas_is_seen(setting, monkeypatch, scanpy_setting):
    workers, tiles = set(), Centring.tiles
    monkeypatch.setattr(
        Centring, "tiles", lambda *a: (workers.add(threading.current_thread().name), tiles(*a))[1]
    )
    monkeypatch.setattr(resources, "_blas", Controller)
    monkeypatch.setattr(resources.os, "cpu_count", lambda: 16)
    monkeypatch.setattr(sources, "SLAB_ENTRIES", 5000)
    # A Dask cluster of an earlier test leaves OMP_NUM_THREADS=1 in this process.
    for name in resources._THREAD_VARIABLES:
        monkeypatch.delenv(name, raising=False)
    scanpy_setting("n_jobs", 2) if setting == "n_jobs" else monkeypatch.setenv(setting, "2")
    fitted(X)
    # An executor numbers its threads from 0.
    assert max(int(name.rpartition("_")[2]) for name in workers if "Executor" in name) <= 1
    assert resources.thread_count() == 2


@pytest.mark.parametrize("n_threads", [1, 2, 9])
def test_results_keep_their_order(n_threads):
    naps = [0.03, 0, 0.02, 0, 0.01]
    assert list(resources.ordered_map(lambda nap: time.sleep(nap) or nap, naps, n_threads)) == naps


def test_a_failed_map_leaves_no_task_running(threads_seen):
    has_begun, finished = threading.Event(), []

    def task(number):
        if number == 0:
            has_begun.wait()
            raise ZeroDivisionError
        has_begun.set()
        time.sleep(0.1)
        finished.append(number)

    with pytest.raises(ZeroDivisionError):
        list(resources.ordered_map(task, [0, 1], 4))
    assert finished == [1]


def test_no_thread_outlives_a_run(threads_seen):
    before = set(threading.enumerate())
    fitted(spiked(6000, 200, (9, 8, 7))[0])
    assert set(threading.enumerate()) <= before
