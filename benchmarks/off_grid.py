"""The realised FDR and the power on cuts of the real data that no rule was chosen on."""

from collections.abc import Callable
from itertools import product

import anndata as ad
import numpy as np
import pandas as pd

from . import data
from .calibration import OURS, OUTCOME, figures, ours, with_scores
from .grown import planted_truth
from .report import print_machine, print_table
from .runs import in_parallel

_N_DRAWS = 4


def _two_types(adata: ad.AnnData, rng: np.random.Generator) -> ad.AnnData:
    types = adata.obs["cell_type"]
    return adata[types.isin(types.value_counts().index[:2])]


#: Per cut: what it does to the counts, and the number of genes.
CUTS: dict[str, tuple[Callable[[ad.AnnData, np.random.Generator], ad.AnnData], int]] = {
    "300 cells": (lambda adata, rng: adata[rng.choice(adata.n_obs, 300, replace=False)], 2000),
    "100 genes": (lambda adata, rng: adata, 100),
    "a tenth of the depth": (lambda adata, rng: data.thinned(adata, 0.1, rng), 1000),
    "the two commonest types": (_two_types, 1000),
}


def one_matrix(seed: int, name: str, cut: str, recipe: str) -> list[list]:
    rng, (apply, n_genes) = np.random.default_rng(seed), CUTS[cut]
    truth = planted_truth(data.prepare(apply(data.counts(name), rng), recipe, n_genes))
    draws = (truth.draw(rng) for _ in range(_N_DRAWS))
    return [
        [name, cut, recipe, *row]
        for draw, (method, options) in product(draws, OURS.items())
        for row in ours(method, draw, options, with_peers=False, rng=rng)
    ]


def main() -> None:
    data.folder()
    print_machine()
    jobs = [(seed, *each) for seed, each in enumerate(product(data.LABELLED, CUTS, data.RECIPES))]
    draws = with_scores(
        pd.DataFrame(in_parallel(one_matrix, jobs), columns=["data", "cut", "recipe", *OUTCOME])
    )
    settings = draws.groupby(["method", "cut", "data", "recipe", "side", "alpha"], sort=False).mean()
    print_table("Off the grid", settings.groupby(["method", "cut"], sort=False).apply(figures).reset_index())


if __name__ == "__main__":
    main()
