"""Time and peak memory beside scanpy and crest-sc at 50 components. Takes 25 minutes and 4 GB of disk.

Each measurement has a process of its own. Needs Linux, for the peak memory.
"""

import argparse
import json
import os
import re
import subprocess
import sys
import tempfile
import time
import warnings
from collections.abc import Callable
from pathlib import Path

import anndata as ad
import numpy as np
import pandas as pd
import scanpy as sc

import scfdrpca

from . import data
from .grown import grown, write_grown
from .report import print_machine, print_table

PEERS = ("scanpy arpack", "scanpy covariance_eigh", "crest-sc")
#: Per input: how to make it, and the peers. A Gram matrix of 20,000 genes is no contest.
INPUTS: dict[str, tuple[Callable[[], ad.AnnData], tuple[str, ...]]] = {
    "PBMC3k, paper recipe": (data.pbmc3k_paper, PEERS[:2]),
    "100,000 x 2,000 sparse": (lambda: grown(100_000, 2000), PEERS),
    "50,000 x 2,000 dense": (lambda: grown(50_000, 2000, scaled=True), PEERS[:2]),
    "50,000 x 20,000 sparse": (lambda: grown(50_000, 20_000), PEERS[:1]),
}


def _call(method: str, adata: ad.AnnData) -> Callable[[], object]:
    if method == "crest-sc":
        import crest

        frame = crest.BioFrame.from_scipy(adata.X)
        return lambda: crest.tl.pca(frame, n_comps=50, scale=False)
    if method.startswith("scanpy"):
        return lambda: sc.pp.pca(adata, n_comps=50, svd_solver=method.split()[1])
    return lambda: scfdrpca.tl.fdr_pca(adata)


def _megabytes(field: str) -> float:
    return int(re.findall(rf"{field}:\s+(\d+)", Path("/proc/self/status").read_text())[0]) * 1024 / 1e6


def measure_here(method: str, path: str, mode: str, repeats: str) -> None:
    warnings.simplefilter("ignore")
    readers = {"memory": ad.read_h5ad, "backed": lambda p: ad.read_h5ad(p, backed="r")}
    adata = readers.get(mode, ad.experimental.read_lazy)(path)
    call, before, seconds = _call(method, adata), _megabytes("VmRSS"), []
    for _ in range(1 + int(repeats)):
        start = time.perf_counter()
        call()
        seconds.append(time.perf_counter() - start)
    result, peak = adata.uns.get("fdr_pca", {}), _megabytes("VmHWM")
    figures = {"first": seconds[0], "seconds": np.median(seconds[1:]), "peak": peak, "added": peak - before}
    print(json.dumps(figures | {name: result.get(name) for name in ("solver", "n_comps")}))


def measure(method: str, path: Path, mode: str = "memory", repeats: int = 5, **environment: str) -> dict:
    command = [sys.executable, "-m", __spec__.name, "--measure", method, str(path), mode, str(repeats)]
    done = subprocess.run(command, capture_output=True, text=True, env=os.environ | environment, check=False)
    if done.returncode:
        raise RuntimeError(f"{method} failed on {path}:\n{done.stderr}")
    return json.loads(done.stdout.splitlines()[-1])


def in_memory(folder: Path) -> None:
    rows, first_calls = [], []
    for number, (name, (make, peers)) in enumerate(INPUTS.items()):
        make().write_h5ad(path := folder / "input.h5ad")
        repeats = 2 if "20,000" in name else 5
        # An empty cache makes the first call compile, and the second process finds it filled.
        cache = {"NUMBA_CACHE_DIR": str(folder / f"cache{number}")}
        cold = measure("fdr_pca", path, repeats=1, **cache)
        own = measure("fdr_pca", path, repeats=repeats, **cache)
        first_calls.append([name, cold["first"], own["first"], own["seconds"]])
        for peer in peers:
            other = measure(peer, path, repeats=repeats)
            times = [own["seconds"], other["seconds"], own["seconds"] / other["seconds"]]
            rows.append([name, own["solver"], peer, *times, round(own["added"]), round(other["added"])])
    columns = [
        "input",
        "our solver",
        "peer",
        "ours, s",
        "peer, s",
        "ratio",
        "ours, added MB",
        "peer, added MB",
    ]
    print_table("In memory", pd.DataFrame(rows, columns=columns))
    columns = ["input", "first call ever, s", "first call of a process, s", "later calls, s"]
    print_table("First calls", pd.DataFrame(first_calls, columns=columns))


def from_disk(folder: Path) -> None:
    modes, found = {"backed": "h5ad", "lazy": "zarr"}, {}
    for n_cells in (100_000, 1_000_000):
        paths = [folder / f"{n_cells}.{suffix}" for suffix in modes.values()]
        write_grown(paths, n_cells, 2000)
        for mode, path in zip(modes, paths, strict=True):
            found[mode, n_cells] = measure("fdr_pca", path, mode, repeats=2)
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
