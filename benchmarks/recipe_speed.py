"""Time and memory from counts to scores, beside scanpy's five steps. Needs Linux."""

import argparse
from pathlib import Path

import anndata as ad
import numpy as np
import pandas as pd
import scanpy as sc

from . import data
from .grown import planted_truth
from .report import print_machine, print_table
from .timing import RECIPE, SCANPY_RECIPES, measure

#: Cells, and how many calls are timed. None stands for PBMC3k itself.
SIZES = {None: 2, 12_800: 2, 100_000: 1}


def counts_file(folder: Path, n_cells: int | None) -> Path:
    """Each gene of a grown cell comes from a cell of PBMC3k of one type and depth."""
    path = folder / f"counts_{n_cells or 'pbmc3k'}.h5ad"
    if not path.exists():
        adata, rng = data.counts("pbmc3k", labelled=n_cells is not None), np.random.default_rng(0)
        sc.pp.filter_genes(adata, min_cells=3)
        if n_cells:
            adata.obs["depth"] = np.asarray(adata.X.sum(axis=1)).ravel()
            adata = ad.AnnData(planted_truth(adata).draw(rng, n_cells).x[rng.permutation(n_cells)])
        adata.write_h5ad(path)
    return path


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path, help="keeps the inputs, 0.8 GB, between runs")
    folder, rows = parser.parse_args().folder, []
    folder.mkdir(exist_ok=True)
    print_machine()
    for n_cells, calls in SIZES.items():
        path = counts_file(folder, n_cells)
        # With many more cells than genes, ARPACK is the slower of scanpy's solvers.
        methods = (RECIPE, *SCANPY_RECIPES[n_cells is not None :])
        ours, *peers = measure([(method, path, "memory") for method in methods], calls)
        seconds, processor, peak = (
            min(each[name] for each in peers) for name in ("seconds", "processor", "peak")
        )
        rows.append(
            {
                "cells": n_cells or "PBMC3k",
                "recipe_fdr, s": ours["seconds"],
                "scanpy, s": seconds,
                "ratio": ours["seconds"] / seconds,
                "ratio of processor time": ours["processor"] / processor,
                "recipe_fdr, peak GB": ours["peak"] / 1000,
                "scanpy, peak GB": peak / 1000,
            }
        )
        print_table("From counts to scores", pd.DataFrame(rows))


if __name__ == "__main__":
    main()
