"""Dask arrays on a cluster."""

import os
from contextlib import nullcontext

import dask
import dask.array as da
import psutil
import pytest
from distributed import Client, LocalCluster, get_client
from scipy import sparse

from tests.support import assert_close, assert_same_pca, expression, fitted

X = expression()
LOCAL = {"host": "127.0.0.1", "dashboard_address": None}
TWO_THREADS = {"processes": False, "protocol": "tcp", "n_workers": 1, "threads_per_worker": 2, **LOCAL}


def csr_chunks(x):
    return da.from_array(x, chunks=(70, -1)).map_blocks(sparse.csr_matrix, meta=sparse.csr_matrix(x[:0, :0]))


def test_a_cluster_survives_the_death_of_a_worker(tmp_path):
    reads, killed = tmp_path / "reads", tmp_path / "killed"

    def read(chunk, block_id=None):
        """Kill this worker when chunk 5 is read for the second time, amid the covariance pass."""
        if block_id[0] == 5:
            with reads.open("a") as file:
                file.write(f"{os.getpid()}\n")
            if len(reads.read_text().split()) == 2:
                killed.touch()
                psutil.Process().kill()
        return chunk

    options = {"n_workers": 2, "threads_per_worker": 1, **LOCAL}
    with LocalCluster(processes=True, **options) as cluster, Client(cluster):
        x = csr_chunks(X)
        assert_same_pca(fitted(x), fitted(X))
        assert_same_pca(fitted(x.map_blocks(read, meta=x._meta)), fitted(X))
    assert killed.exists()
    assert str(os.getpid()) not in reads.read_text().split()


def scores_of_sample(factor, is_persisted):
    x = csr_chunks(factor * X)
    return fitted(get_client().persist(x) if is_persisted else x).obsm["X_pca"]


@pytest.mark.parametrize("is_persisted", [False, True])
def test_more_fits_inside_tasks_than_there_are_threads(is_persisted):
    with Client(**TWO_THREADS) as client:
        futures = client.map(scores_of_sample, [1, 2, 4], is_persisted=is_persisted)
        for factor, future in zip([1, 2, 4], futures, strict=True):
            assert_close(future.result(timeout=120), factor * fitted(X).obsm["X_pca"])


@pytest.mark.parametrize("way", ["persisted", "configured", "current"])
def test_a_client_that_is_not_the_default(way):
    client, x = Client(set_as_default=False, **TWO_THREADS), csr_chunks(X)
    try:
        contexts = {"configured": lambda: dask.config.set(scheduler=client), "current": client.as_current}
        with contexts.get(way, nullcontext)():
            adata = fitted(client.persist(x) if way == "persisted" else x)
    finally:
        client.close()
    assert_same_pca(adata, fitted(X))
