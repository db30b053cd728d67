"""The guard that refuses work that cannot fit."""

import subprocess
import sys
import tracemalloc
from dataclasses import replace

import dask
import dask.array as da
import numpy as np
import pytest
from scipy import sparse
from threadpoolctl import threadpool_limits

from scfdrpca import _resources as resources
from scfdrpca._linalg.products import Loaded, loaded_bytes
from scfdrpca._linalg.solvers import exact_bytes
from scfdrpca._matrix import Matrix
from tests.support import peak_bytes, result, with_densities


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
    monkeypatch.setattr(resources, "_OWN_CGROUPS", tmp_path / "own")
    monkeypatch.setattr(resources, "_CGROUP_ROOT", tmp_path)
    assert resources.available_bytes() == 4000


@pytest.mark.skipif(sys.platform != "linux", reason="only Linux enforces these limits")
@pytest.mark.parametrize(("kind", "used"), [("RLIMIT_AS", "vms"), ("RLIMIT_DATA", "data")])
def test_a_ulimit_counts(kind, used):
    script = f"""
import psutil
from scfdrpca._resources import available_bytes
process = psutil.Process()
process.rlimit(psutil.{kind}, (process.memory_info().{used} + 10**8,) * 2)
print(available_bytes())
"""
    printed = subprocess.run([sys.executable, "-c", script], capture_output=True, check=True).stdout
    assert int(printed) == pytest.approx(10**8, rel=0.05)


@pytest.mark.parametrize(("store", "dtype"), [(np.asarray, np.float32), (sparse.csr_array, np.float64)])
@pytest.mark.parametrize("shape", [(2100, 2000), (2000, 2100)])
def test_the_guard_is_near_what_an_exact_fit_takes(store, shape, dtype):
    x = store(with_densities(shape[0], [0.05] * shape[1]).astype(dtype))
    with threadpool_limits(1):
        peak = peak_bytes(lambda: result(x))
    assert peak / 1.5 < exact_bytes(Matrix.of(x), shape[1]) < 1.5 * peak


def test_the_guard_covers_what_dask_needs(monkeypatch):
    x = da.from_array(np.random.default_rng(0).normal(size=(1000, 900)), chunks=(50, -1))
    result(x[:, :20])
    tracemalloc.start()
    with dask.config.set(num_workers=2):
        result(x, noise="equal")
        peak = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
        monkeypatch.setattr(resources, "available_bytes", lambda: peak)
        with pytest.raises(MemoryError, match="needs about"):
            result(x, svd_solver="covariance_eigh")


@pytest.mark.usefixtures("size")
@pytest.mark.parametrize("first", [0, 1])
def test_the_guard_counts_what_a_loaded_matrix_holds(first):
    x = sparse.csr_array(with_densities(3000, [0.3] * 1000))
    matrix, left = replace(Matrix.of(x), columns=np.arange(first, 1000)), np.ones((3000, 2))
    Loaded(matrix).transposed_times(left)  # Compiling takes memory too.
    tracemalloc.start()
    (loaded := Loaded(matrix)).transposed_times(left)
    held = tracemalloc.get_traced_memory()[0]
    tracemalloc.stop()
    # With all its columns, the blocks are views of the user's matrix.
    shared = 0 if first else x.data.nbytes + x.indices.nbytes
    assert loaded_bytes(loaded.matrix) == pytest.approx(held + shared, abs=x.data.nbytes / 10)
