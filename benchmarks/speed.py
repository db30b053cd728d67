"""Time and peak memory beside the best case of scanpy and crest-sc at 50 components. Takes 4 GB of disk.

Each measurement has a process of its own, and a time is the best of several calls. Needs Linux.
"""

import argparse
import json
import linecache
import os
import re
import subprocess
import sys
import tempfile
import threading
import time
import warnings
from collections import Counter
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import anndata as ad
import numpy as np
import pandas as pd
import scanpy as sc

import scfdrpca

from . import data
from .grown import grown, many_programmes, write_grown
from .report import print_machine, print_table

ARPACK, EIGH, CREST = "scanpy arpack", "scanpy covariance_eigh", "crest-sc"
OPTIONS, STEPS = "fdr_pca with both options", "scanpy regress_out, scale and pca"


def _all_genes(name: str) -> ad.AnnData:
    return data.prepare(data.counts(name), "log-normalised", None)


def _with_batches(adata: ad.AnnData) -> ad.AnnData:
    adata.obs["batch"] = pd.Categorical(np.arange(adata.n_obs) % 8)
    adata.obs["total"] = np.asarray(adata.X.sum(axis=1)).ravel()
    return adata


#: Per input: how to make it, the calls to time, and the peers. A far slower solver is left out.
INPUTS: dict[str, tuple[Callable[[], ad.AnnData], int, tuple[str, ...]]] = {
    "PBMC3k, paper recipe, dense": (data.pbmc3k_paper, 7, (ARPACK, EIGH)),
    "PBMC3k, 2,000 genes, sparse": (
        lambda: data.prepare(data.counts("pbmc3k", labelled=False), "log-normalised", 2000),
        7,
        (ARPACK, CREST),
    ),
    "chen_cortex": (lambda: _all_genes("chen"), 7, (ARPACK, CREST)),
    "xenium_pancreas": (lambda: _all_genes("xenium"), 5, (EIGH, CREST)),
    "100,000 x 2,000 sparse": (
        lambda: _with_batches(grown(100_000, 2000)),
        3,
        (ARPACK, CREST, OPTIONS, STEPS),
    ),
    "50,000 x 2,000 dense": (lambda: grown(50_000, 2000, scaled=True), 4, (EIGH,)),
    "12,800 x 19,600, 30 programmes, noisy genes": (
        lambda: many_programmes(12_800, 19_600, 30, 3),
        2,
        (ARPACK,),
    ),
    "12,800 x 19,600, 80 programmes": (lambda: many_programmes(12_800, 19_600, 80), 2, (ARPACK,)),
}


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
    options = {"scale": "noise", "covariates": ["batch", "total"]} if method == OPTIONS else {}
    return lambda: scfdrpca.tl.fdr_pca(adata, **options)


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
                    counts[
                        bool(
                            "linalg" in path
                            or re.search(r" @ |np\.dot|compiled\(|lapack\.|reduce\(packed|_apply", line)
                        )
                    ] += 1

    with ThreadPoolExecutor(1) as pool:
        pool.submit(sample)
        call()
        done.set()
    return counts[True] / counts.total()


def _megabytes(field: str) -> float:
    return int(re.findall(rf"{field}:\s+(\d+)", Path("/proc/self/status").read_text())[0]) * 1024 / 1e6


def measure_here(method: str, path: str, mode: str, calls: str) -> None:
    warnings.simplefilter("ignore")
    readers = {"memory": ad.read_h5ad, "backed": lambda p: ad.read_h5ad(p, backed="r")}
    adata = readers.get(mode, ad.experimental.read_lazy)(path)
    if mode == "memory" and int(calls) > 1:
        # Loads the code, so that its memory does not count for either side.
        _call(method, adata[:: adata.n_obs // 300, :200].copy())()
    call, seconds = _call(method, adata), []
    Path("/proc/self/clear_refs").write_text("5")
    before, peak = _megabytes("VmRSS"), None
    for _ in range(int(calls)):
        start = time.perf_counter()
        call()
        seconds.append(time.perf_counter() - start)
        peak = peak or _megabytes("VmHWM")
    figures = {"seconds": min(seconds), "peak": peak, "added": peak - before}
    if method == "fdr_pca" and mode == "memory" and int(calls) > 1:
        figures |= {"share": _compiled_share(call), "outliers": adata.uns["fdr_pca"]["n_outliers"]}
    print(json.dumps(figures))


def measure(method: str, path: Path, mode: str = "memory", calls: int = 2, **environment: str) -> dict:
    command = [sys.executable, "-m", "benchmarks.speed", "--measure", method, str(path), mode, str(calls)]
    done = subprocess.run(command, capture_output=True, text=True, env=os.environ | environment, check=False)
    if done.returncode:
        raise RuntimeError(f"{method} failed on {path}:\n{done.stderr}")
    return json.loads(done.stdout.splitlines()[-1])


def in_memory(folder: Path) -> None:
    rows = []
    for name, (make, calls, peers) in INPUTS.items():
        adata = make()
        ad.AnnData(adata.X, obs=adata.obs if STEPS in peers else None).write_h5ad(
            path := folder / "input.h5ad"
        )
        if name.startswith("PBMC3k"):
            cold = measure("fdr_pca", path, calls=1, NUMBA_CACHE_DIR=tempfile.mkdtemp(dir=folder))
            print(f"{name}: the first call ever, which compiles, takes {cold['seconds']:.1f} s")
        own = measure("fdr_pca", path, calls=calls)
        for peer in peers:
            other = measure(peer, path, calls=min(calls, 2) if peer == STEPS else calls)
            figures = {
                "ours, s": own["seconds"],
                "peer, s": other["seconds"],
                "ratio": own["seconds"] / other["seconds"],
            }
            memory = {"ours, added MB": round(own["added"]), "peer, added MB": round(other["added"])}
            rows.append(
                {
                    "input": name,
                    "outliers": own["outliers"],
                    "peer": peer,
                    **figures,
                    **memory,
                    "share compiled": own["share"],
                }
            )
    print_table("In memory", pd.DataFrame(rows))


def from_disk(folder: Path) -> None:
    modes, found = {"backed": "h5ad", "lazy": "zarr"}, {}
    for n_cells in (100_000, 1_000_000):
        paths = [folder / f"{n_cells}.{suffix}" for suffix in modes.values()]
        write_grown(paths, n_cells, 2000)
        for mode, path in zip(modes, paths, strict=True):
            found[mode, n_cells] = measure("fdr_pca", path, mode, calls=2)
    rows = []
    for mode, suffix in modes.items():
        small, large = found[mode, 100_000], found[mode, 1_000_000]
        times = [small["seconds"], large["seconds"], large["seconds"] / small["seconds"]]
        rows.append([f"{mode} {suffix}", *times, round(large["peak"])])
    columns = ["input", "100,000 cells, s", "1,000,000 cells, s", "ratio", "peak MB of the process"]
    print_table("From disk, 2,000 genes", pd.DataFrame(rows, columns=columns))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", choices=["memory", "disk"])
    parser.add_argument("--measure", nargs=4, help=argparse.SUPPRESS)
    arguments = parser.parse_args()
    if arguments.measure:
        return measure_here(*arguments.measure)
    print_machine()
    with tempfile.TemporaryDirectory() as folder:
        for name, part in {"memory": in_memory, "disk": from_disk}.items():
            if arguments.only in {None, name}:
                part(Path(folder))


if __name__ == "__main__":
    main()
