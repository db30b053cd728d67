"""When the kernels are compiled, and what can go wrong with that."""

import _thread
import os
import subprocess
import sys
import threading

import numba
import numpy as np
import pytest
from numba.core import event
from scipy import sparse

from scfdrpca._matrix import sources
from scfdrpca._matrix.kernels import kernel
from tests.support import assert_same_pca, expression, fitted


def run(script, root, **environment):
    options = {"capture_output": True, "text": True, "check": True, "cwd": root, "timeout": 600}
    return subprocess.run([sys.executable, "-c", script], env=os.environ | environment, **options).stdout


def test_small_data_do_not_load_the_kernels(pytestconfig):
    script = """
import sys
from scipy import sparse
from tests.support import expression, fitted
for shape in (600, 200), (200, 600):
    for solver in "covariance_eigh", "block_lanczos":
        fitted(sparse.csr_array(expression(*shape)), scale="noise", svd_solver=solver)
print("scfdrpca._matrix.kernels" in sys.modules)
"""
    assert run(script, pytestconfig.rootpath).split() == ["False"]


def test_large_data_run_without_the_compiler(monkeypatch):
    monkeypatch.setattr(sources, "SMALL_ENTRIES", 0)
    monkeypatch.setenv("NUMBA_DISABLE_JIT", "1")
    monkeypatch.delattr("scfdrpca._matrix.kernels.add_product")
    assert_same_pca(fitted(sparse.csr_array(expression())), fitted(expression()))


@pytest.mark.parametrize("error", [OSError(28, "full"), PermissionError(13, "read-only"), EOFError()])
def test_a_broken_cache_stops_nothing(error, monkeypatch, tmp_path):
    def fail(*arguments):
        raise error

    monkeypatch.setattr(numba.config, "CACHE_DIR", str(tmp_path))
    monkeypatch.setattr(numba.core.caching.IndexDataCacheFile, "save", fail)
    assert kernel(lambda value: value + 1)(1) == 2


def test_an_interrupt_amid_compiling_does_not_reach_numba(monkeypatch, tmp_path):
    """Jupyter interrupts in this way on Windows. It comes just as numba takes its lock."""

    class Interrupter(event.Listener):
        threads = ()

        def on_start(self, event):
            self.threads += (threading.current_thread(),)
            if len(self.threads) == 1:
                _thread.interrupt_main()

        def on_end(self, event):
            pass

    monkeypatch.setattr(numba.config, "CACHE_DIR", str(tmp_path))
    total, listener = kernel(lambda values: values[0] + values[1]), Interrupter()
    with event.install_listener("numba:compiler_lock", listener), pytest.raises(KeyboardInterrupt):
        total(np.ones(2))
    assert total(np.ones(2)) == 2
    assert threading.main_thread() not in listener.threads
