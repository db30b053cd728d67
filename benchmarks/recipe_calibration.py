"""Whether the recipe's FDR holds, with a truth planted in all genes and a new choice on each draw."""

import argparse
from dataclasses import replace

import anndata as ad
import numpy as np
import pandas as pd
import scanpy as sc

import scfdrpca
from scfdrpca._matrix import Matrix
from scfdrpca._method.counts import Totals
from scfdrpca._method.gene_choice import MAX_CELLS, GeneOptions, choose_features
from scfdrpca._method.model import RECIPE_FIT
from scfdrpca._store.recipes import recipe_from
from scfdrpca.simulate import shuffle_genes
from scfdrpca.simulate._planted import PlantedDraw, measure

from . import data
from .calibration import ALPHAS
from .grown import planted_truth
from .report import print_machine, print_table
from .runs import in_parallel

#: Data set, modality, the share of counts that is kept, and the number of cells.
MATRICES = [
    *(
        (name, "rna", *each)
        for name in ("pbmc3k", "zheng_sorted", "han", "packer")
        for each in ((1, None), (0.25, None), (1, 400), (0.1, 300))
    ),
    *((name, "rna", share, None) for name in ("tian", "kang_stimulated", "haber") for share in (1, 0.25)),
    *(("buenrostro", "atac", share, None) for share in (1, 0.25)),
    *(("mimitou", "protein", share, None) for share in (1, 0.25)),
]
MAX_Q = 0.05


def chosen(x: object, modality: str, like: Matrix) -> np.ndarray:
    matrix = like.of_cells(np.arange(like.n_cells), x)
    return choose_features(
        matrix, Totals.of(matrix).n_seen, modality, GeneOptions(max_cells=MAX_CELLS)
    ).is_chosen


def one_matrix(
    seed: list[int], n_draws: int, name: str, modality: str, share: float, n_cells: int | None
) -> list:
    rng, counts = np.random.default_rng(seed), data.counts(name)
    if n_cells:
        counts = counts[rng.choice(counts.n_obs, n_cells, replace=False)].copy()
    counts = data.thinned(counts, share, rng)
    sc.pp.filter_cells(counts, min_counts=1)
    sc.pp.filter_genes(counts, min_cells=1)
    counts.obs["depth"] = np.asarray(counts.X.sum(axis=1)).ravel()
    adata = scfdrpca.pp.normalize_depth(counts, copy=True)
    normalisation = recipe_from(adata.uns["normalize_depth"]).normalisation
    like = normalisation.weighted(Matrix.of(adata.X), counts.obs["depth"].to_numpy(float))
    truth, rows = planted_truth(adata), []
    for _ in range(n_draws):
        draw = truth.draw(rng)
        mask = chosen(draw.x, modality, like)
        draw = PlantedDraw.of(draw.x[:, mask], draw.groups, draw.means[:, mask], centre=True, design=None)
        for side in ("genes", "cells"):
            outcomes = measure(draw, replace(RECIPE_FIT, side=side), like, list(ALPHAS))
            for alpha, (false, _, k, _) in zip(ALPHAS, outcomes, strict=True):
                rows.append(
                    {"check": "planted", "side": side, "alpha": alpha, "k": k, "excess": false / alpha}
                )

    noise = scfdrpca.pp.recipe_fdr(ad.AnnData(shuffle_genes(counts.X, rng)), modality=modality, copy=True)
    rows.append({"check": "shuffled counts", "k": noise.uns["fdr_pca"]["n_comps"]})
    if modality == "rna":
        rows.append({"check": "q-values", "excess": false_genes(adata, rng) / MAX_Q})
    setting = {"data": name, "modality": modality, "counts kept": share, "cells": adata.n_obs}
    return [setting | row for row in rows]


def false_genes(adata: ad.AnnData, rng: np.random.Generator) -> float:
    """With every other gene shuffled, their share among the significant ones."""
    real, shuffled = ad.AnnData(adata.X[:, ::2]), ad.AnnData(shuffle_genes(adata.X[:, 1::2], rng))
    mixed = ad.concat({"real": real, "shuffled": shuffled}, axis="var", label="kind", index_unique="-")
    scfdrpca.pp.informative_genes(mixed)
    called = mixed.var["kind"][mixed.var["signal_qvalue"] <= MAX_Q]
    return float((called == "shuffled").mean()) if len(called) else 0.0


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--draws", type=int, default=4)
    arguments = parser.parse_args()
    data.folder()
    print_machine()
    jobs = [([arguments.seed, i], arguments.draws, *each) for i, each in enumerate(MATRICES)]
    rows = pd.DataFrame(in_parallel(one_matrix, jobs))
    matrix = ["data", "modality", "counts kept", "cells"]
    settings = (
        rows[rows["check"] == "planted"].groupby([*matrix, "side", "alpha"], sort=False)["excess"].mean()
    )
    print_table("Mean false share, in alphas", settings.unstack(["side", "alpha"]).reset_index())
    print(f"\n{(settings > 1.2).sum()} of {len(settings)} settings are above 1.2 alpha.")
    others = rows[rows["check"] != "planted"]
    table = others.assign(value=others["k"].fillna(others["excess"])).pivot_table(
        "value", matrix, "check", sort=False
    )
    print_table(f"Components kept in noise, and false genes over q = {MAX_Q}", table.reset_index())


if __name__ == "__main__":
    main()
