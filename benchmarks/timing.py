"""Time methods in turn, each in a process of its own. Needs Linux."""

import json
import os
import re
import subprocess
import sys
import time
import warnings
from collections.abc import Callable
from contextlib import ExitStack
from pathlib import Path

import anndata as ad
import numpy as np
import pandas as pd
import scanpy as sc
import zarr

import scfdrpca

OURS, ARPACK, EIGH = "fdr_pca", "scanpy arpack", "scanpy covariance_eigh"
OPTIONS, STEPS = "fdr_pca with both options", "scanpy regress_out, scale and pca"
RECIPE, SCANPY_RECIPES = "recipe_fdr", ("from counts arpack", "from counts covariance_eigh")
SCRANPY = "scranpy"
CLUSTERS, SCANPY_CLUSTERS = "tl.clusters", "neighbors, leiden and rank_genes_groups"
_ARGUMENTS = {OURS: {}, OPTIONS: {"scale": "noise", "covariates": ["batch", "total"]}}
#: Long enough for the last method's idle threads to stop spinning.
_PAUSE_SECONDS = 0.2


def _scanpys_steps(adata: ad.AnnData) -> None:
    """scanpy takes one categorical key or several numeric ones, and is far quicker with numbers."""
    adata = ad.AnnData(adata.X, obs=pd.get_dummies(adata.obs, drop_first=True, dtype=float))
    sc.pp.regress_out(adata, list(adata.obs))
    sc.pp.scale(adata, max_value=10)
    sc.pp.pca(adata, n_comps=50, svd_solver="covariance_eigh")


def _scanpys_recipe(adata: ad.AnnData, solver: str) -> None:
    """At its leanest: it keeps neither the counts nor the other genes."""
    sc.pp.normalize_total(adata)
    sc.pp.log1p(adata)
    sc.pp.highly_variable_genes(adata, n_top_genes=2000, subset=True)
    sc.pp.scale(adata, max_value=10)
    sc.pp.pca(adata, n_comps=50, svd_solver=solver)


def _scranpys_recipe(counts: object) -> None:
    """The same steps on genes by cells, with all cores."""
    import mattress
    import scranpy

    threads = {"num_threads": os.cpu_count()}
    factors = scranpy.center_size_factors(np.asarray(counts.sum(axis=0)).ravel())
    values = scranpy.normalize_counts(mattress.initialize(counts), factors, delayed=False)
    residuals = scranpy.model_gene_variances(values, **threads)["statistics"]["residual"]
    genes = scranpy.choose_highly_variable_genes(residuals, top=2000)
    scranpy.run_pca(values, subset=genes, number=50, **threads)


def _scanpys_clusters(adata: ad.AnnData) -> None:
    sc.pp.neighbors(adata)
    sc.tl.leiden(adata, flavor="igraph", n_iterations=2, directed=False)
    sc.tl.rank_genes_groups(adata, "leiden", method="t-test")


def _call(method: str, adata: ad.AnnData) -> Callable[[], object]:
    if method == CLUSTERS:
        return lambda: scfdrpca.tl.clusters(adata)
    if method == SCANPY_CLUSTERS:
        return lambda: _scanpys_clusters(adata)
    if method == RECIPE:
        return lambda: scfdrpca.pp.recipe_fdr(adata)
    if method == SCRANPY:
        # It takes no single precision. The conversion is not timed.
        counts = adata.X.T.astype(float)
        return lambda: _scranpys_recipe(counts)
    if method in SCANPY_RECIPES:
        return lambda: _scanpys_recipe(adata, method.split()[-1])
    if method == STEPS:
        return lambda: _scanpys_steps(adata)
    if method.startswith("scanpy"):
        return lambda: sc.pp.pca(adata, n_comps=50, svd_solver=method.split()[1])
    return lambda: scfdrpca.tl.fdr_pca(adata, 0.05, **_ARGUMENTS[method])


def _megabytes(field: str) -> float:
    return int(re.findall(rf"{field}:\s+(\d+)", Path("/proc/self/status").read_text())[0]) * 1024 / 1e6


def _serve(method: str, path: str, mode: str) -> None:
    """Answer each request on standard input with a line of figures."""
    warnings.simplefilter("ignore")
    readers = {
        "backed": lambda path: ad.read_h5ad(path, backed="r"),
        "lazy": ad.experimental.read_lazy,
        "opened": lambda path: ad.AnnData(ad.io.sparse_dataset(zarr.open_group(path, mode="r")["X"])),
    }
    adata = readers.get(mode, ad.read_h5ad)(path)
    call = _call(method, adata)
    Path("/proc/self/clear_refs").write_text("5")
    before = _megabytes("VmRSS")
    for request in map(str.strip, sys.stdin):
        figures, start, processor = {}, time.perf_counter(), time.process_time()
        if request == "time":
            call()
            seconds, peak = time.perf_counter() - start, _megabytes("VmHWM")
            figures = {"seconds": seconds, "peak": peak, "added": peak - before}
            for column in {"fdr_clusters", "leiden"} & set(adata.obs):
                figures["clusters"] = adata.obs[column].nunique()
            figures["processor"] = time.process_time() - processor
            if mode == "memory" and method in (RECIPE, *SCANPY_RECIPES):  # These replace the counts.
                call = _call(method, adata := ad.read_h5ad(path))
        print(json.dumps(figures), flush=True)


def _ask(worker: subprocess.Popen, request: str) -> dict:
    time.sleep(_PAUSE_SECONDS)
    print(request, file=worker.stdin, flush=True)
    if not (answer := worker.stdout.readline()):
        raise RuntimeError(f"{worker.args} failed.")
    return json.loads(answer)


def measure(jobs: list[tuple[str, Path, str]], calls: int, **environment: str) -> list[dict]:
    """Per method, file and mode: the best time, and the first call's time and memory.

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
            | {name: min(each[name] for each in own) for name in ("seconds", "processor")}
            | {"first": own[0]["seconds"]}
            for own in zip(*rounds, strict=True)
        ]


if __name__ == "__main__":
    _serve(*sys.argv[1:])
