"""The realised FDR and the power on real noise with a planted truth, beside other rules."""

import argparse
from itertools import product
from pathlib import Path

import numpy as np
import pandas as pd
from scipy import sparse

from scfdrpca._stats.selection import count_within
from scfdrpca.simulate._planted import PlantedDraw

from . import data
from .grown import planted_truth
from .peers import PEERS, singular_values
from .report import print_machine, print_table
from .runs import in_parallel, run

ALPHAS = (0.05, 0.1, 0.2)
#: Draws at the real number of cells and at 12,000.
DRAWS = {None: 10, 12_000: 3}
SETTING = ["data", "counts", "recipe", "cells", "side", "alpha"]
OURS = {"fdr_pca": "unequal", 'noise="equal"': "equal"}


def one_matrix(seed: list[int], name: str, share: float, recipe: str) -> list[list]:
    rng = np.random.default_rng(seed)
    truth = planted_truth(data.prepare(data.thinned(data.counts(name), share, rng), recipe))
    return [
        [name, share, recipe, n_cells or "real", *row]
        for n_cells, n_draws in DRAWS.items()
        for _ in range(n_draws)
        for row in one_draw(truth.draw(rng, n_cells), rng)
    ]


def one_draw(draw: PlantedDraw, rng: np.random.Generator) -> list[list]:
    x = draw.x.toarray() if sparse.issparse(draw.x) else draw.x
    x = x - x.mean(axis=0, dtype=float).astype(x.dtype)
    values = singular_values(x)[: len(x) - 1]
    counts = {name: peer(x, values, rng) for name, peer in PEERS.items()}
    stated = {name: run(draw.x, noise=noise).uns["fdr_pca"] for name, noise in OURS.items()}
    # The truth is measured on a plain eigendecomposition, not on the tool's own vectors.
    loadings = np.linalg.eigh((x.T @ x).astype(float))[1][:, ::-1][:, : len(values)]
    loadings = loadings[:, : max(*counts.values(), *(2 * each["n_outliers"] for each in stated.values()))]
    scores = x @ loadings.astype(x.dtype)
    rows = []
    for side, alpha in product(("genes", "cells"), ALPHAS):
        true = draw.true_fdr(loadings, scores, side)
        ours = {name: count_within(each[f"fdr_{side}"], alpha) for name, each in stated.items()}
        best = count_within(true, alpha)
        rows += [
            [side, alpha, name, k, best, true[k - 1] if k else 0.0] for name, k in (ours | counts).items()
        ]
    return rows


def summarise(draws: pd.DataFrame) -> None:
    draws = draws.assign(found=np.minimum(draws["k"], draws["best"]), excess=draws["false"] / draws["alpha"])
    settings = draws.groupby(["method", *SETTING], sort=False)[
        ["k", "best", "found", "false", "excess"]
    ].mean()

    def figures(rows: pd.DataFrame) -> pd.Series:
        false = rows.groupby("alpha")["false"].mean()
        columns = {
            "settings above 1.2 alpha": f"{(rows['excess'] > 1.2).sum()} of {len(rows)}",
            "worst, in alphas": rows["excess"].max(),
            **{f"mean at {alpha}": f"{false[alpha]:.3f}" for alpha in ALPHAS},
            "power": f"{rows['found'].sum() / rows['best'].sum():.3f}",
        }
        return pd.Series(columns)

    print_table("False share and power", settings.groupby("method", sort=False).apply(figures).reset_index())
    ours = settings.loc["fdr_pca"]
    parts = [
        ours.groupby(level, sort=False).apply(figures).rename(lambda v, at=level: f"{at}: {v}")
        for level in SETTING[:-1]
    ]
    print_table("fdr_pca by part", pd.concat(parts).rename_axis("part").reset_index())
    print_table("fdr_pca's worst settings", ours.nlargest(5, "excess").reset_index(), digits=3)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--csv", type=Path, help="also save every draw")
    arguments = parser.parse_args()
    data.folder()
    print_machine()
    matrices = product(data.FILES, (1.0, 0.25), data.RECIPES)
    rows = in_parallel(one_matrix, [([arguments.seed, i], *each) for i, each in enumerate(matrices)])
    draws = pd.DataFrame(rows, columns=[*SETTING, "method", "k", "best", "false"])
    if arguments.csv:
        draws.to_csv(arguments.csv, index=False)
    summarise(draws)


if __name__ == "__main__":
    main()
