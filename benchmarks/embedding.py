"""How well the scores recover cell types, beside the best fixed count."""

import argparse
from itertools import product

import anndata as ad
import numpy as np
import pandas as pd
import scanpy as sc
from sklearn.metrics import adjusted_rand_score, balanced_accuracy_score
from sklearn.neighbors import NearestNeighbors

import scfdrpca

from . import data
from .calibration import OUTCOME, ours, with_scores
from .grown import planted_truth
from .report import print_machine, print_table
from .runs import in_parallel, run

FIXED = (5, 10, 15, 20, 30, 50)
HALVES = {"tuning": data.TUNING, "held out": data.HELD_OUT, "all": data.LABELLED}
#: In standard deviations. On the tuning data, 2 to 4 do alike.
CLIP = 3
_N_DRAWS = 4


def recovery(scores: np.ndarray, labels: np.ndarray) -> float:
    """In percent: each cell's 15 nearest other cells vote on its type, and every type counts equally."""
    if scores.shape[1] == 0:
        return 100 / len(set(labels))
    return 100 * balanced_accuracy_score(labels, votes(scores, labels))


def votes(scores: np.ndarray, labels: np.ndarray) -> np.ndarray:
    """The commonest label among each cell's 15 nearest other cells."""
    search = NearestNeighbors(n_neighbors=15, algorithm="brute").fit(scores)
    return np.array([np.bincount(each).argmax() for each in labels[search.kneighbors(return_distance=False)]])


def vote(reference: np.ndarray, query: np.ndarray, known: np.ndarray, labels: np.ndarray) -> float:
    """The same for a query, on whose cells only the reference's vote."""
    neighbours = NearestNeighbors(n_neighbors=15).fit(reference).kneighbors(query, return_distance=False)
    return 100 * balanced_accuracy_score(labels, [np.bincount(each).argmax() for each in known[neighbours]])


def leiden_agreement(scores: np.ndarray, labels: np.ndarray) -> float:
    """The adjusted Rand index, at scanpy's default resolution."""
    adata = ad.AnnData(obsm={"scores": scores}, obs=pd.DataFrame(index=np.arange(len(scores)).astype(str)))
    sc.pp.neighbors(adata, use_rep="scores", transformer="sklearn")
    sc.tl.leiden(adata, flavor="igraph", n_iterations=2)
    return adjusted_rand_score(labels, adata.obs["leiden"])


def best_fixed(x: np.ndarray, labels: np.ndarray) -> np.ndarray:
    scores = sc.pp.pca(x, n_comps=max(FIXED))
    return max((scores[:, :k] for k in FIXED), key=lambda each: recovery(each, labels))


def cell_types(name: str, recipe: str) -> list[dict]:
    adata = data.prepare(data.counts(name), recipe, 2000)
    x, labels = adata.to_df().to_numpy(), pd.factorize(adata.obs["cell_type"])[0]
    embeddings = {
        "best fixed": best_fixed(x, labels),
        "scaled, best fixed": best_fixed(sc.pp.scale(x.copy(), max_value=10), labels),
        "alpha 0.05": run(adata.X).obsm["X_pca"],
        "alpha 0.2": run(adata.X, alpha=0.2).obsm["X_pca"],
        "weighted": run(adata.X, alpha=0.2, scale="noise").obsm["X_pca"],
    }
    return [
        {
            "data": name,
            "recipe": recipe,
            "rule": rule,
            "k": scores.shape[1],
            "recovery": recovery(scores, labels),
        }
        | ({} if rule.startswith("alpha") else {"leiden": leiden_agreement(scores, labels)})
        for rule, scores in embeddings.items()
    ]


def report_cell_types(rows: pd.DataFrame) -> None:
    def wide(values: str) -> pd.DataFrame:
        return rows.pivot_table(values, ["data", "recipe"], "rule", sort=False)

    points = wide("recovery")
    points["lead"] = points["weighted"] - points["best fixed"]
    table = points.map("{:.1f}".format)
    for rule, counts in wide("k").items():
        table[rule] += counts.map(" ({:.0f})".format)
    table = table.join(wide("leiden").map("{:.2f}".format).add_prefix("Leiden: "))
    for label, names in HALVES.items():
        means = [
            *points.loc[list(names)].mean().map("{:.1f}".format),
            *wide("leiden").loc[list(names)].mean().map("{:.2f}".format),
        ]
        table.loc[("mean", label), :] = means
    print_table("Label recovery (components kept), and the agreement of Leiden clusters", table.reset_index())


def clipping(name: str, recipe: str) -> list[dict]:
    """Leads over the best fixed count of the unclipped data, and whether the FDR still holds."""
    adata, rng = data.prepare(data.counts(name), recipe, 2000), np.random.default_rng(0)
    x, labels = adata.to_df().to_numpy(), pd.factorize(adata.obs["cell_type"])[0]
    adata.X = clipped = sc.pp.scale(x.copy(), max_value=CLIP)
    base, truth = recovery(best_fixed(x, labels), labels), planted_truth(adata)
    weighted = run(clipped, alpha=0.2, scale="noise").obsm["X_pca"]
    draws = (truth.draw(rng) for _ in range(_N_DRAWS))
    outcomes = [
        row for draw in draws for row in ours("", draw, {"scale": "noise"}, with_peers=False, rng=rng)
    ]
    excess = with_scores(pd.DataFrame(outcomes, columns=OUTCOME)).groupby(["side", "alpha"])["excess"].mean()
    shuffled = run(scfdrpca.simulate.shuffle_genes(clipped, rng), alpha=0.2, scale="noise")
    return [
        {
            "data": name,
            "lead, best fixed": recovery(best_fixed(clipped, labels), labels) - base,
            "lead, weighted": recovery(weighted, labels) - base,
            "Leiden": leiden_agreement(weighted, labels),
            "excess": excess.max(),
            "shuffled": shuffled.uns["fdr_pca"]["n_comps"],
        }
    ]


def report_clipping(rows: pd.DataFrame) -> None:
    columns = {
        "lead, best fixed": ("lead, best fixed", "mean"),
        "lead, weighted": ("lead, weighted", "mean"),
        "its least": ("lead, weighted", "min"),
        "Leiden: weighted": ("Leiden", "mean"),
        "worst FDR, in alphas": ("excess", "max"),
        "kept if shuffled": ("shuffled", "sum"),
    }
    halves = pd.concat([rows[rows["data"].isin(names)].assign(data=half) for half, names in HALVES.items()])
    print_table(
        f"Clipped at {CLIP} deviations", halves.groupby("data", sort=False).agg(**columns).reset_index()
    )


def growth(n_cells: int | None) -> list[dict]:
    if n_cells is None:
        x, label, rank = data.prepare(data.counts("xenium"), "log-normalised", None).X, "xenium", ""
    else:
        draw = planted_truth(data.prepare(data.counts("pbmc3k"), "log-normalised", 2000)).draw(
            np.random.default_rng(0), n_cells
        )
        x, label, rank = draw.x, "planted in pbmc3k", draw.rank
    kept = {
        name: run(x, alpha=0.2, scale=scale).uns["fdr_pca"]["n_comps"]
        for name, scale in {"plain": None, "weighted": "noise"}.items()
    }
    return [{"data": label, "cells": x.shape[0], "true rank": rank, **kept}]


def denoising(name: str, recipe: str) -> list[dict]:
    draw = planted_truth(data.prepare(data.counts(name), recipe, 2000)).draw(np.random.default_rng(0))
    adata, signal = run(draw.x), draw.means[draw.groups]
    x = adata.to_df().to_numpy()
    scores, components, *_ = sc.pp.pca(x, n_comps=max(FIXED), return_info=True)
    best = min(np.mean((scores[:, :k] @ components[:k] + x.mean(axis=0) - signal) ** 2) for k in FIXED)
    errors = {
        label: np.mean((scfdrpca.get.denoised(each, each.var_names).to_numpy() - signal) ** 2) / best
        for label, each in {"plain": adata, "weighted": run(draw.x, scale="noise")}.items()
    }
    return [{"data": name, "recipe": recipe, **errors}]


def main() -> None:
    pairs = list(product(data.LABELLED, ("log-normalised", "pearson")))
    checks = {
        "cell-types": (cell_types, pairs, report_cell_types),
        "clipping": (clipping, pairs, report_clipping),
        "growth": (
            growth,
            [(2638,), (20_000,), (100_000,), (None,)],
            lambda rows: print_table("Kept at alpha 0.2", rows),
        ),
        "denoising": (
            denoising,
            [*pairs, *product(data.LABELLED, ["scaled"])],
            lambda rows: print_table("Squared error over that of the best fixed count", rows),
        ),
    }
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("check", choices=checks, nargs="+")
    data.folder()
    print_machine()
    for measure, jobs, report in map(checks.get, parser.parse_args().check):
        report(pd.DataFrame(in_parallel(measure, jobs)))


if __name__ == "__main__":
    main()
