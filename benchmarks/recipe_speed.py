"""Time and memory from counts to scores and on to clusters, beside scanpy and scranpy. Needs Linux."""

import argparse
import subprocess
import sys
import tempfile
from importlib.util import find_spec
from pathlib import Path

import anndata as ad
import numpy as np
import pandas as pd
import scanpy as sc

import scfdrpca

from . import data
from .report import print_machine, print_table
from .study import write_study
from .timing import CLUSTERS, RECIPE, SCANPY_CLUSTERS, SCANPY_RECIPES, SCRANPY, measure

#: Cells, and how many calls are timed. None stands for PBMC3k itself.
SIZES = {None: 6, 12_800: 4, 100_000: 2}


def counts_file(folder: Path, n_cells: int | None) -> Path:
    path = folder / f"counts_{n_cells or 'pbmc3k'}.h5ad"
    if path.exists():
        return path
    if n_cells is None:
        adata = data.counts("pbmc3k", labelled=False)
        sc.pp.filter_genes(adata, min_cells=3)
        adata.write_h5ad(path)
    else:
        write_study(path, n_cells)
    return path


def in_memory(folder: Path) -> list[dict]:
    rows = []
    for n_cells, calls in SIZES.items():
        path = counts_file(folder, n_cells)
        # With many more cells than genes, ARPACK is the slower of scanpy's solvers.
        methods = [RECIPE, *SCANPY_RECIPES[n_cells is not None :]]
        methods += [SCRANPY] if find_spec("scranpy") else []
        with tempfile.TemporaryDirectory() as cache:
            found = measure([(method, path, "memory") for method in methods], calls, NUMBA_CACHE_DIR=cache)
        for method, own in zip(methods, found, strict=True):
            row = {"cells": n_cells or "PBMC3k", "method": method, "seconds": own["seconds"]}
            row["ours over this"] = found[0]["seconds"] / own["seconds"]
            row["first call, seconds"] = own["first"]
            row["peak GB"] = own["peak"] / 1000
            rows.append(row)
    return rows


def from_disk(folder: Path) -> list[dict]:
    rows = []
    for n_cells, calls in {100_000: 2, 1_000_000: 1}.items():
        (own,) = measure([(RECIPE, counts_file(folder, n_cells), "backed")], calls)
        rows.append({"cells": n_cells, "seconds": own["seconds"], "peak GB": own["peak"] / 1000})
    return rows


def agreement(folder: Path) -> list[dict]:
    path = counts_file(folder, 100_000)
    loaded = ad.read_h5ad(path)
    backed = ad.read_h5ad(path, backed="r")
    for adata in (loaded, backed):
        scfdrpca.pp.recipe_fdr(adata)
    masks = [adata.var["highly_variable"] for adata in (loaded, backed)]
    row = {"genes": masks[0].sum(), "the same on disk": np.array_equal(*masks)}
    row["k"] = loaded.obsm["X_pca"].shape[1]
    row["k on disk"] = backed.obsm["X_pca"].shape[1]
    return [row]


def scores_file(folder: Path, n_cells: int | None, *, backed: bool) -> Path:
    """The counts after the recipe. A backed run adds its result to a copy of the file."""
    path = folder / f"scores_{n_cells or 'pbmc3k'}.h5ad"
    if not path.exists():
        flags = ["--recipe", "rna", *["--backed"] * backed]
        subprocess.run(
            [sys.executable, "-m", "scfdrpca", "run", counts_file(folder, n_cells), "-o", path, *flags],
            check=True,
        )
    return path


def clusters(folder: Path) -> list[dict]:
    """The first call in a new process, once an earlier process has filled numba's cache."""
    rows = []
    for n_cells in (None, 100_000, 1_000_000):
        backed = n_cells == 1_000_000
        path = scores_file(folder, n_cells, backed=backed)
        for method in [CLUSTERS] if backed else [CLUSTERS, SCANPY_CLUSTERS]:
            job = method, path, "backed" if backed else "memory"
            own = min(
                (measure([job], 1)[0] for _ in range(1 if backed else 2)), key=lambda each: each["first"]
            )
            row = {"cells": n_cells or "PBMC3k", "method": method, "clusters": own["clusters"]}
            rows.append(row | {"seconds": own["first"], "peak GB": own["peak"] / 1000})
    return rows


PARTS = {"memory": in_memory, "disk": from_disk, "agreement": agreement, "clusters": clusters}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path, help="keeps the inputs, 25 GB, between runs")
    parser.add_argument("--only", choices=PARTS)
    arguments = parser.parse_args()
    arguments.folder.mkdir(exist_ok=True)
    print_machine()
    for name, part in PARTS.items():
        if arguments.only in {None, name}:
            print_table(name.capitalize(), pd.DataFrame(part(arguments.folder)))


if __name__ == "__main__":
    main()
