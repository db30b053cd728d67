"""Three checks on the real data sets: shuffled genes, the truncated solver, and recovery of cell types."""

import argparse
from itertools import product

import numpy as np
import pandas as pd
from sklearn.metrics import balanced_accuracy_score
from sklearn.neighbors import NearestNeighbors

import scfdrpca
from scfdrpca._stats.selection import count_within

from . import data
from .report import print_machine, print_table
from .runs import in_parallel, run

ALPHAS = (0.05, 0.1, 0.2)
FIXED = (10, 30, 50)
N_SHUFFLES = 50


def shuffled(name: str, recipe: str) -> list[dict]:
    x, rows = data.prepare(data.counts(name), recipe).X, []
    methods = {"fdr_pca": {}, 'noise="equal"': {"noise": "equal"}, "arpack": {"svd_solver": "arpack"}}
    for seed in range(N_SHUFFLES):
        noise = scfdrpca.simulate.shuffle_genes(x, seed)
        for method, options in list(methods.items())[: 3 if seed < 5 else 1]:
            result = run(noise, alpha=0.2, **options).uns["fdr_pca"]
            rows.append({"method": method, "recipe": recipe, "k": result["n_comps"], "rank": result["rank"]})
    return rows


def report_shuffled(rows: pd.DataFrame) -> None:
    columns = {
        "runs": ("k", "size"),
        "runs that select anything": ("k", np.count_nonzero),
        "median rank": ("rank", "median"),
        "highest rank": ("rank", "max"),
    }
    print_table(
        "Shuffled genes, alpha 0.2", rows.groupby("method", sort=False).agg(**columns).reset_index(), 0
    )


def truncated(name: str, recipe: str) -> list[dict]:
    rows = []
    for n_genes in (1000, 2000):
        x = data.prepare(data.counts(name), recipe, n_genes).X
        exact = run(x, svd_solver="covariance_eigh").uns["fdr_pca"]
        for seed in range(3):
            found = run(x, svd_solver="arpack", rng=seed).uns["fdr_pca"]
            for side, alpha in product(("fdr_genes", "fdr_cells"), ALPHAS):
                difference = count_within(found[side], alpha) - count_within(exact[side], alpha)
                rows.append({"data": name, "recipe": recipe, "alpha": alpha, "difference": difference})
    return rows


def report_truncated(rows: pd.DataFrame) -> None:
    table = pd.crosstab(rows["alpha"], rows["difference"]).rename(columns="{:+d}".format).reset_index()
    print_table("Runs by the truncated solver's k less the exact solver's", table)
    if len(far := rows[rows["difference"].abs() > 1]):
        print_table("Off by more than one", far)


def _votes_right(scores: np.ndarray, labels: np.ndarray) -> float:
    """Each cell's 15 nearest other cells vote on its type; every type counts equally."""
    if scores.shape[1] == 0:
        return 1 / len(set(labels))
    neighbours = NearestNeighbors(n_neighbors=15).fit(scores).kneighbors(return_distance=False)
    return balanced_accuracy_score(labels, [np.bincount(votes).argmax() for votes in labels[neighbours]])


def cell_types(name: str, recipe: str) -> list[dict]:
    adata = data.prepare(data.counts(name), recipe, 2000)
    labels, wide = (
        pd.factorize(adata.obs["cell_type"])[0],
        run(adata.X, alpha=max(ALPHAS), min_comps=max(FIXED)),
    )
    counts = {f"alpha {alpha}": count_within(wide.uns["fdr_pca"]["fdr"], alpha) for alpha in ALPHAS}
    counts |= {f"{k} components": k for k in FIXED}
    doubts = ", ".join(run(adata.X).uns["fdr_pca"]["verdict"]["doubts"])
    return [
        {"data": name, "recipe": recipe, "doubts": doubts, "rule": rule, "k": k, "accuracy": accuracy}
        for rule, k in counts.items()
        for accuracy in [_votes_right(wide.obsm["X_pca"][:, :k], labels)]
    ]


def report_cell_types(rows: pd.DataFrame) -> None:
    kept = (" (" + rows["k"].astype(str) + ")").where(rows["rule"].str.startswith("alpha"), "")
    rows["cell"] = rows["accuracy"].map("{:.2f}".format) + kept
    table = rows.pivot_table("cell", ["data", "recipe", "doubts"], "rule", aggfunc="first", sort=False)
    table.loc["mean", "", ""] = rows.groupby("rule")["accuracy"].mean().map("{:.3f}".format)
    print_table("Balanced accuracy (components kept)", table.reset_index())


CHECKS = {
    "shuffled": (shuffled, report_shuffled),
    "truncated": (truncated, report_truncated),
    "cell-types": (cell_types, report_cell_types),
}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("check", choices=CHECKS)
    measure, report = CHECKS[parser.parse_args().check]
    data.folder()
    print_machine()
    report(pd.DataFrame(in_parallel(measure, product(data.FILES, data.RECIPES))))


if __name__ == "__main__":
    main()
