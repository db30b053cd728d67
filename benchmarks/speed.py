"""Time and peak memory beside the best case of scanpy and crest-sc at 50 components. Takes 4 GB of disk."""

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
from .timing import ARPACK, CREST, EIGH, EQUAL, OPTIONS, OURS, STEPS, measure


def _all_genes(name: str) -> ad.AnnData:
    return data.prepare(data.counts(name), "log-normalised", None)


def _with_batches(adata: ad.AnnData) -> ad.AnnData:
    adata.obs["batch"] = pd.Categorical(np.arange(adata.n_obs) % 8)
    adata.obs["total"] = np.asarray(adata.X.sum(axis=1)).ravel()
    return adata


def _with_undetected_gene(adata: ad.AnnData) -> ad.AnnData:
    """Real data have such genes, and leaving them out must not cost a copy."""
    adata.X.data[adata.X.indices == adata.n_vars - 1] = 0
    adata.X.eliminate_zeros()
    return adata


#: Per input: how to make it, the calls to time, and the peers. A far slower solver is left out.
INPUTS: dict[str, tuple[Callable[[], ad.AnnData], int, tuple[str, ...]]] = {
    "PBMC3k, paper recipe, dense": (data.pbmc3k_paper, 15, (ARPACK, EIGH)),
    "PBMC3k, 2,000 genes, sparse": (
        lambda: data.prepare(data.counts("pbmc3k", labelled=False), "log-normalised", 2000),
        50,  # A close race, in which 15 calls often miss the best case of one side.
        (ARPACK, CREST, EQUAL),
    ),
    "PBMC3k, all genes, sparse": (lambda: _all_genes("pbmc3k"), 7, (ARPACK,)),
    "chen_cortex": (lambda: _all_genes("chen"), 15, (ARPACK, CREST)),
    "xenium_pancreas": (lambda: _all_genes("xenium"), 15, (EIGH, CREST, EQUAL)),
    "100,000 x 2,000 sparse": (
        lambda: _with_batches(grown(100_000, 2000)),
        3,
        (ARPACK, CREST, OPTIONS, STEPS),
    ),
    "50,000 x 2,000 dense": (lambda: grown(50_000, 2000, scaled=True), 7, (EIGH,)),
    "12,800 x 19,600, 30 programmes, noisy genes": (
        lambda: many_programmes(12_800, 19_600, 30, 3),
        4,
        (ARPACK,),
    ),
    "12,800 x 19,600, 80 programmes": (lambda: many_programmes(12_800, 19_600, 80), 4, (ARPACK,)),
    "12,800 x 19,600, 80 programmes, deep": (
        lambda: _with_undetected_gene(many_programmes(12_800, 19_600, 80, depth=4.5)),
        4,
        (ARPACK,),
    ),
    "12,800 x 19,600, 30 programmes, noisy genes, shallow": (
        lambda: many_programmes(12_800, 19_600, 30, 3, depth=0.7),
        4,
        (ARPACK,),
    ),
}


def in_memory(folder: Path) -> None:
    rows = []
    for name, (make, calls, peers) in INPUTS.items():
        adata = make()
        ad.AnnData(adata.X, obs=adata.obs if STEPS in peers else None).write_h5ad(
            path := folder / "input.h5ad"
        )
        if name.startswith("PBMC3k"):
            (cold,) = measure([(OURS, path, "cold")], 1, NUMBA_CACHE_DIR=tempfile.mkdtemp(dir=folder))
            print(f"{name}: the first call ever, which compiles, takes {cold['seconds']:.1f} s")
        own, *others = measure([(method, path, "memory") for method in (OURS, *peers)], calls)
        for peer, other in zip(peers, others, strict=True):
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
    for n_cells, calls in {100_000: 12, 1_000_000: 4}.items():
        paths = [folder / f"{n_cells}.{suffix}" for suffix in modes.values()]
        write_grown(paths, n_cells, 2000)
        jobs = [(OURS, path, mode) for mode, path in zip(modes, paths, strict=True)]
        found |= {(mode, n_cells): each for mode, each in zip(modes, measure(jobs, calls), strict=True)}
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
    arguments = parser.parse_args()
    print_machine()
    with tempfile.TemporaryDirectory() as folder:
        for name, part in {"memory": in_memory, "disk": from_disk}.items():
            if arguments.only in {None, name}:
                part(Path(folder))


if __name__ == "__main__":
    main()
