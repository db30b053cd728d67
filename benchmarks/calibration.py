"""The realised FDR and the power on real noise with a planted truth, and on shuffled genes."""

import argparse
from itertools import product
from pathlib import Path

import numpy as np
import pandas as pd
from scipy import sparse

import scfdrpca
from scfdrpca._method.selection import count_within
from scfdrpca.simulate._planted import PlantedDraw

from . import data
from .grown import planted_truth
from .peers import PEERS, singular_values
from .report import print_machine, print_table
from .runs import in_parallel, run

ALPHAS = (0.05, 0.1, 0.2)
SETTING = ["data", "genes", "depth", "recipe", "side", "alpha"]
#: The columns of the rows that ``ours`` gives.
OUTCOME = ["side", "alpha", "method", "k", "best", "false", "rank", "true rank"]
OURS = {"fdr_pca": {}, 'scale="noise"': {"scale": "noise"}}
#: The other rules need further decompositions, so they run on this many genes only.
PEER_GENES = 500


def one_matrix(
    seed: list[int], n_draws: int, name: str, n_genes: int | None, share: float, recipe: str
) -> list[list]:
    rng = np.random.default_rng(seed)
    adata = data.prepare(data.thinned(data.counts(name), share, rng), recipe, n_genes)
    truth, rows = planted_truth(adata), []
    # A draw of all of PBMC3k's genes costs as much as five others.
    for _ in range(n_draws if adata.X.shape[0] * adata.X.shape[1] < 3e7 else (n_draws + 1) // 2):
        draw = truth.draw(rng)
        for method, options in OURS.items():
            rows += ours(method, draw, options, with_peers=n_genes == PEER_GENES and not options, rng=rng)
    noise = scfdrpca.simulate.shuffle_genes(adata.X, rng)
    for method, options in OURS.items():
        result = run(noise, **options).uns["fdr_pca"]
        k = max(count_within(result[f"fdr_{side}"], max(ALPHAS)) for side in ("genes", "cells"))
        rows.append(["shuffled", max(ALPHAS), method, k, 0, np.nan, result["rank"], 0])
    return [[name, n_genes or "all", share, recipe, *row] for row in rows]


def ours(
    method: str, draw: PlantedDraw, options: dict, *, with_peers: bool, rng: np.random.Generator
) -> list[list]:
    # No selection, true or estimated, reaches past this.
    reach = int(max(draw.rank / (1 - max(ALPHAS)) + 1, 50))
    counts, x = {}, draw.x.toarray() if with_peers and sparse.issparse(draw.x) else draw.x
    if with_peers:
        values = singular_values(x := x - x.mean(axis=0))[: len(x) - 1]
        counts = {name: peer(x, values, rng) for name, peer in PEERS.items()}
        paper = run(draw.x, noise="equal", alpha=max(ALPHAS)).uns["fdr_pca"]
        reach = max(reach, *counts.values(), 2 * paper["n_comps"])
    adata = run(draw.x, alpha=max(ALPHAS), min_comps=min(reach, min(draw.x.shape) - 20), **options)
    result, scale = adata.uns["fdr_pca"], np.asarray(adata.var.get("fdr_pca_scale", np.ones(adata.n_vars)))
    draw, loadings, scores = draw.scaled(scale), adata.varm["PCs"] * scale[:, None], adata.obsm["X_pca"]
    rows = []
    for side, alpha in product(("genes", "cells"), ALPHAS):
        true = draw.true_fdr(loadings, scores, side)
        curves = {method: result[f"fdr_{side}"]}
        curves |= {'noise="equal"': paper[f"fdr_{side}"]} if with_peers else {}
        for name, k in (
            {name: count_within(curve, alpha) for name, curve in curves.items()} | counts
        ).items():
            false = true[min(k, len(true)) - 1] if k else 0.0
            rows.append([side, alpha, name, k, count_within(true, alpha), false, result["rank"], draw.rank])
    return rows


def with_scores(draws: pd.DataFrame) -> pd.DataFrame:
    return draws.assign(found=np.minimum(draws["k"], draws["best"]), excess=draws["false"] / draws["alpha"])


def figures(rows: pd.DataFrame) -> pd.Series:
    false = rows.groupby("alpha")["false"].mean()
    columns = {
        "settings above 1.2 alpha": f"{(rows['excess'] > 1.2).sum()} of {len(rows)}",
        "worst, in alphas": rows["excess"].max(),
        **{f"mean at {alpha}": f"{false[alpha]:.3f}" for alpha in ALPHAS},
        "power": f"{rows['found'].sum() / rows['best'].sum():.3f}",
    }
    return pd.Series(columns)


def summarise(draws: pd.DataFrame) -> None:
    shuffled, draws = draws[draws["side"] == "shuffled"], draws[draws["side"] != "shuffled"]
    draws = with_scores(draws).assign(half=np.where(draws["data"].isin(data.TUNING), "tuning", "held out"))
    settings = draws.groupby(["method", "half", *SETTING], sort=False)[
        ["k", "best", "found", "false", "excess"]
    ].mean()
    own = settings.loc[list(OURS)]
    print_table("All settings", own.groupby("method", sort=False).apply(figures).reset_index())
    print_table("By half", own.groupby(["method", "half"], sort=False).apply(figures).reset_index())
    small = settings.xs(PEER_GENES, level="genes", drop_level=False)
    print_table(f"With {PEER_GENES} genes", small.groupby("method", sort=False).apply(figures).reset_index())
    parts = [
        settings.loc["fdr_pca"]
        .groupby(level, sort=False)
        .apply(figures)
        .rename(lambda v, at=level: f"{at}: {v}")
        for level in SETTING[:-1]
    ]
    print_table("fdr_pca by part", pd.concat(parts).rename_axis("part").reset_index())
    print_table("The worst settings", own.nlargest(8, "excess").reset_index(), digits=3)
    lost = (
        (settings["best"] - settings["found"])
        .loc["fdr_pca"]
        .groupby(["data", "genes", "recipe", "side"])
        .sum()
    )
    print_table(
        "Where power is lost", (lost / settings.loc["fdr_pca", "best"].sum()).nlargest(4).reset_index(), 3
    )

    runs = draws[draws["method"].isin(OURS) & (draws["side"] == "genes") & (draws["alpha"] == ALPHAS[0])]
    shares = (runs["rank"] / runs["true rank"]).groupby(runs["method"], sort=False)
    print_table("Rank over the true rank", shares.agg(["size", "median", "max"]).reset_index())
    columns = {
        "runs": ("k", "size"),
        "runs that select anything": ("k", np.count_nonzero),
        "highest rank": ("rank", "max"),
    }
    print_table(
        "Shuffled genes, alpha 0.2, either side",
        shuffled.groupby("method", sort=False).agg(**columns).reset_index(),
    )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--draws", type=int, default=4)
    parser.add_argument("--csv", type=Path, help="also save every draw")
    arguments = parser.parse_args()
    data.folder()
    print_machine()
    matrices = [
        (name, *each)
        for name in data.LABELLED
        for each in product(data.gene_counts(name), (1.0, 0.25), data.RECIPES)
    ]
    jobs = [([arguments.seed, i], arguments.draws, *each) for i, each in enumerate(matrices)]
    columns = [*SETTING[:-2], *OUTCOME]
    draws = pd.DataFrame(in_parallel(one_matrix, jobs), columns=columns)
    if arguments.csv:
        draws.to_csv(arguments.csv, index=False)
    summarise(draws)


if __name__ == "__main__":
    main()
