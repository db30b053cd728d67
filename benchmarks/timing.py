"""Time methods in turn, each in a process of its own. Needs Linux."""

import json
import linecache
import os
import re
import subprocess
import sys
import threading
import time
import warnings
from collections import Counter
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack
from pathlib import Path

import anndata as ad
import pandas as pd
import scanpy as sc

import scfdrpca

OURS, ARPACK, EIGH, CREST = "fdr_pca", "scanpy arpack", "scanpy covariance_eigh", "crest-sc"
OPTIONS, STEPS = "fdr_pca with both options", "scanpy regress_out, scale and pca"
EQUAL = "fdr_pca with equal noise"
_ARGUMENTS = {
    OURS: {},
    OPTIONS: {"scale": "noise", "covariates": ["batch", "total"]},
    EQUAL: {"noise": "equal"},
}
_COMPILED_CALL = re.compile(r" @ |np\.dot|np\.matmul|compiled\(|lapack\.|syrk\(")
#: Long enough for the last method's idle threads to stop spinning.
_PAUSE_SECONDS = 0.2


def _scanpys_steps(adata: ad.AnnData) -> None:
    """scanpy takes one categorical key or several numeric ones, and is far quicker with numbers."""
    adata = ad.AnnData(adata.X, obs=pd.get_dummies(adata.obs, drop_first=True, dtype=float))
    sc.pp.regress_out(adata, list(adata.obs))
    sc.pp.scale(adata, max_value=10)
    sc.pp.pca(adata, n_comps=50, svd_solver="covariance_eigh")


def _call(method: str, adata: ad.AnnData) -> Callable[[], object]:
    if method == CREST:
        import crest

        frame = crest.BioFrame.from_scipy(adata.X)
        return lambda: crest.tl.pca(frame, n_comps=50, scale=False)
    if method == STEPS:
        return lambda: _scanpys_steps(adata)
    if method.startswith("scanpy"):
        return lambda: sc.pp.pca(adata, n_comps=50, svd_solver=method.split()[1])
    return lambda: scfdrpca.tl.fdr_pca(adata, **_ARGUMENTS[method])


def _compiled_share(call: Callable[[], object]) -> float:
    """The share of samples of the working threads that are in a line that calls BLAS, LAPACK or a kernel."""
    counts, done = Counter(), threading.Event()

    def sample() -> None:
        while not done.wait(0.002):
            for thread, frame in sys._current_frames().items():
                path, line = (
                    frame.f_code.co_filename,
                    linecache.getline(frame.f_code.co_filename, frame.f_lineno or 0),
                )
                if thread != threading.get_ident() and not re.search("threading|concurrent|queue", path):
                    counts["linalg" in path or bool(_COMPILED_CALL.search(line))] += 1

    with ThreadPoolExecutor(1) as pool:
        pool.submit(sample)
        call()
        done.set()
    return counts[True] / counts.total()


def _megabytes(field: str) -> float:
    return int(re.findall(rf"{field}:\s+(\d+)", Path("/proc/self/status").read_text())[0]) * 1024 / 1e6


def _serve(method: str, path: str, mode: str) -> None:
    """Answer each request on standard input with a line of figures."""
    warnings.simplefilter("ignore")
    readers = {"backed": lambda p: ad.read_h5ad(p, backed="r"), "lazy": ad.experimental.read_lazy}
    adata = readers.get(mode, ad.read_h5ad)(path)
    if mode == "memory":
        # Loads the code, so that its memory does not count for either side.
        _call(method, adata[:: adata.n_obs // 300, :200].copy())()
    call = _call(method, adata)
    Path("/proc/self/clear_refs").write_text("5")
    before = _megabytes("VmRSS")
    for request in map(str.strip, sys.stdin):
        figures, start = {}, time.perf_counter()
        if request == "time":
            call()
            seconds, peak = time.perf_counter() - start, _megabytes("VmHWM")
            figures = {"seconds": seconds, "peak": peak, "added": peak - before}
        elif request == "profile":
            figures = {"share": _compiled_share(call), "outliers": adata.uns["fdr_pca"]["n_outliers"]}
        print(json.dumps(figures), flush=True)


def _ask(worker: subprocess.Popen, request: str) -> dict:
    time.sleep(_PAUSE_SECONDS)
    print(request, file=worker.stdin, flush=True)
    if not (answer := worker.stdout.readline()):
        raise RuntimeError(f"{worker.args} failed.")
    return json.loads(answer)


def measure(jobs: list[tuple[str, Path, str]], calls: int, **environment: str) -> list[dict]:
    """Per method, file and mode: the best time, and the first call's memory.

    The jobs take turns, so that a drift in the machine's speed meets them all.
    """
    with ExitStack() as stack:
        pipes = {
            "stdin": subprocess.PIPE,
            "stdout": subprocess.PIPE,
            "text": True,
            "env": os.environ | environment,
        }
        commands = ([sys.executable, "-m", "benchmarks.timing", *map(str, job)] for job in jobs)
        workers = [stack.enter_context(subprocess.Popen(command, **pipes)) for command in commands]
        for worker in workers:
            _ask(worker, "ready")
        rounds = [[_ask(worker, "time") for worker in workers] for _ in range(calls)]
        return [
            own[0]
            | {"seconds": min(each["seconds"] for each in own)}
            | (_ask(worker, "profile") if (method, mode) == (OURS, "memory") else {})
            for (method, _, mode), worker, own in zip(jobs, workers, zip(*rounds, strict=True), strict=True)
        ]


if __name__ == "__main__":
    _serve(*sys.argv[1:])
