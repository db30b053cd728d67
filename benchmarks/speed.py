"""Time and peak memory beside scanpy's best case at 50 components. Takes 4 GB of disk."""

import argparse
import tempfile
from collections.abc import Callable
from pathlib import Path

import anndata as ad
import numpy as np
import pandas as pd

from . import data
from .grown import grown, many_programmes, write_grown
from .report import print_machine, print_table
from .timing import ARPACK, EIGH, OPTIONS, OURS, STEPS, measure


def _all_genes(name: str) -> ad.AnnData:
    return data.prepare(data.counts(name), "log-normalised", None)


def _with_batches(adata: ad.AnnData) -> ad.AnnData:
    adata.obs["batch"] = pd.Categorical(np.arange(adata.n_obs) % 8)
    adata.obs["total"] = np.asarray(adata.X.sum(axis=1)).ravel()
    return adata


#: Per input: how to make it, the calls to time, our method, and scanpy's that are not far slower.
INPUTS: dict[str, tuple[Callable[[], ad.AnnData], int, str, tuple[str, ...]]] = {
    "PBMC3k, 1,872 genes, dense": (data.pbmc3k_paper, 7, OURS, (ARPACK, EIGH)),
    "PBMC3k, 2,000 genes, sparse": (
        lambda: data.prepare(data.counts("pbmc3k", labelled=False), "log-normalised", 2000),
        10,
        OURS,
        (ARPACK,),
    ),
    "PBMC3k, all genes, sparse": (lambda: _all_genes("pbmc3k"), 4, OURS, (ARPACK,)),
    "Xenium, 140,194 x 377, sparse": (lambda: _all_genes("xenium"), 4, OURS, (EIGH,)),
    "100,000 x 2,000, sparse": (lambda: grown(100_000, 2000), 3, OURS, (ARPACK,)),
    "the same, with weights and covariates": (
        lambda: _with_batches(grown(100_000, 2000)),
        2,
        OPTIONS,
        (STEPS,),
    ),
    "50,000 x 2,000, dense": (lambda: grown(50_000, 2000, scaled=True), 4, OURS, (EIGH,)),
    "12,800 x 19,600, sparse": (lambda: many_programmes(12_800, 19_600, 80), 3, OURS, (ARPACK,)),
    "the same, shallow, with noisy genes": (
        lambda: many_programmes(12_800, 19_600, 30, 3, depth=0.7),
        3,
        OURS,
        (ARPACK,),
    ),
}


def _row(name: str, own: dict, peer: dict) -> dict:
    return {
        "input": name,
        "seconds": own["seconds"],
        "over the peer's": own["seconds"] / peer["seconds"],
        "first call, seconds": own["first"],
        "over the peer's first": own["first"] / peer["first"],
        "added MB": round(own["added"]),
        "the peer's added MB": round(peer["added"]),
    }


def in_memory(folder: Path) -> list[dict]:
    rows, path = [], folder / "input.h5ad"
    for name, (make, calls, method, peers) in INPUTS.items():
        adata = make()
        ad.AnnData(adata.X, obs=adata.obs if STEPS in peers else None).write_h5ad(path)
        jobs = [(each, path, "memory") for each in (method, *peers)]
        own, *others = measure(jobs, calls, NUMBA_CACHE_DIR=tempfile.mkdtemp(dir=folder))
        best = {figure: min(each[figure] for each in others) for figure in own}
        rows.append(_row(name, own, best))
    return rows


def from_disk(folder: Path) -> list[dict]:
    """The peer is the backed file."""
    rows = []
    for n_cells, calls in {100_000: 3, 1_000_000: 1}.items():
        h5ad, store = paths = [folder / f"{n_cells}.{suffix}" for suffix in ("h5ad", "zarr")]
        write_grown(paths, n_cells, 2000)
        jobs = [(OURS, h5ad, "backed"), (OURS, store, "lazy"), (OURS, store, "opened")]
        found = measure(jobs, calls)
        for name, own in zip(("backed h5ad", "lazy zarr", "zarr as a sparse_dataset"), found, strict=True):
            figures = {"seconds": own["seconds"], "over the peer's": own["seconds"] / found[0]["seconds"]}
            rows.append({"input": f"{n_cells:,} x 2,000, {name}", **figures, "peak MB": round(own["peak"])})
    return rows


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", choices=["memory", "disk"])
    arguments = parser.parse_args()
    print_machine()
    with tempfile.TemporaryDirectory() as folder:
        for name, part in {"memory": in_memory, "disk": from_disk}.items():
            if arguments.only in {None, name}:
                print_table(name.capitalize(), pd.DataFrame(part(Path(folder))))


if __name__ == "__main__":
    main()
