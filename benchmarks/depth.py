"""Whether sequencing depth passes for biology, beside the plain logarithm."""

import argparse
from itertools import product

import anndata as ad
import numpy as np
import pandas as pd
import scanpy as sc

import scfdrpca
from scfdrpca._method.selection import count_within
from scfdrpca.simulate._planted import PlantedCounts

from . import data
from .calibration import ALPHAS
from .embedding import recovery, vote, votes
from .recipe_peers import default
from .report import print_machine, print_table
from .runs import in_parallel

MODALITY = {"buenrostro": "atac", "mimitou": "protein"}
LABELLED = (*data.WHOLE, *data.PANELS, *MODALITY)
DEPTHS = {"plain": np.inf, "common depth": None}
#: These are also drawn with so many cells, where a far weaker component can be seen.
GROWN, N_GROWN = ("pbmc3k", "packer"), 100_000
#: The types that are thinned, by data set.
SHALLOW = (
    ("baron", ("delta", "gamma")),
    ("baron", ("gamma",)),
    ("pbmc3k", ("B", "NK")),
    ("pbmc3k", ("FCGR3A+ Mono",)),
    ("kang_donors", ("B cells",)),
    ("kang_donors", ("FCGR3A+ Monocytes",)),
    ("zheng_sorted", ("CD14+ Monocyte", "CD56+ NK")),
    ("zheng_sorted", ("CD14+ Monocyte",)),
    ("marques", ("OPC", "COP")),
    ("marques", ("NFOL1", "PPR")),
    ("packer", ("ASG", "AWB")),
    ("han", ("4", "9")),
    ("haber", ("Goblet", "Endocrine")),
)


def recipe(counts: ad.AnnData, name: str, **options: object) -> ad.AnnData:
    return scfdrpca.pp.recipe_fdr(counts, modality=MODALITY.get(name, "rna"), copy=True, **options)


def types_of(adata: ad.AnnData) -> np.ndarray:
    return pd.factorize(adata.obs["cell_type"], use_na_sentinel=False)[0]


def no_biology(seed: list[int], name: str, n_cells: int | None = None) -> list[dict]:
    rng, counts = np.random.default_rng(seed), data.counts(name, labelled=False)
    cells = None if n_cells is None else rng.integers(counts.n_obs, size=n_cells)
    drawn = ad.AnnData(PlantedCounts(counts.X, np.zeros(counts.n_obs, int)).draw(rng, cells))
    depths = DEPTHS if n_cells is None else {"common depth": None}
    kept = {label: recipe(drawn, name, depth=depth).obsm["X_pca"].shape[1] for label, depth in depths.items()}
    return [{"data": name, "cells": drawn.n_obs} | kept]


def false_share(scores: np.ndarray, types: np.ndarray) -> float:
    """The share of the scores' span that varies within the types."""
    if not scores.shape[1]:
        return 0.0
    basis = pd.DataFrame(np.linalg.qr(scores - scores.mean(axis=0))[0])
    return 1 - (basis.groupby(types).transform("mean") ** 2).to_numpy().sum() / scores.shape[1]


def planted(seed: list[int], name: str, share: float, n_cells: int, n_draws: int) -> list[dict]:
    rng = np.random.default_rng(seed)
    counts = data.thinned(data.sampled(data.counts(name), n_cells, rng), share, rng)
    types, rows = types_of(counts), []
    for _ in range(n_draws):
        drawn = ad.AnnData(scfdrpca.simulate.redraw_counts(counts.X, types, rng=rng))
        fitted = recipe(drawn, name, side="cells", min_comps=40)
        for side, alpha in product(("cells", "genes"), ALPHAS):
            k = count_within(fitted.uns["fdr_pca"][f"fdr_{side}"], alpha)
            false = false_share(fitted.obsm["X_pca"][:, :k].astype(float), types)
            setting = {
                "data": name,
                "counts kept": share,
                "cells": counts.n_obs,
                "side": side,
                "alpha": alpha,
            }
            rows.append(setting | {"k": k, "excess": false / alpha})
    return rows


def half_thinned(counts: ad.AnnData, rng: np.random.Generator) -> ad.AnnData:
    """A random half of the cells keeps a third of its counts, and ``obs["thinned"]`` says which."""
    is_thinned = rng.random(counts.n_obs) < 0.5
    adata = data.thinned(counts, np.where(is_thinned, 1 / 3, 1), rng)
    adata.obs["thinned"] = is_thinned
    return adata


def explained_by_leiden(adata: ad.AnnData, method: str = "umap") -> float:
    """The percentage of the variance of ``obs["thinned"]`` that lies between Leiden's clusters."""
    sc.pp.neighbors(adata, use_rep="X_pca", transformer="sklearn", method=method)
    sc.tl.leiden(adata, flavor="igraph", n_iterations=2)
    is_thinned = adata.obs["thinned"].astype(float)
    return (
        100
        * is_thinned.groupby(adata.obs["leiden"], observed=True).transform("mean").var()
        / is_thinned.var()
    )


def two_runs(seed: list[int], name: str) -> list[dict]:
    counts, row = half_thinned(data.counts(name), np.random.default_rng(seed)), {"data": name}
    for label, depth in DEPTHS.items():
        adata = recipe(counts, name, depth=depth)
        row[f"explained, {label}"] = explained_by_leiden(adata)
        row[f"recovery, {label}"] = recovery(adata.obsm["X_pca"], types_of(adata))
    return [row]


def shallow_types(seed: list[int], name: str, thinned: tuple[str, ...], share: float) -> list[dict]:
    """The recovery of some types that keep only a share of their counts."""
    rng = np.random.default_rng(seed)
    counts = data.sampled(data.counts(name), 3000, rng)
    counts = data.thinned(counts, np.where(counts.obs["cell_type"].isin(thinned), share, 1), rng)
    sc.pp.filter_cells(counts, min_counts=1)
    types, names = pd.factorize(counts.obs["cell_type"], use_na_sentinel=False)
    embeddings = {"recipe": recipe(counts, name).obsm["X_pca"], "scanpy": default(counts)[-1]}
    is_right = {label: votes(scores, types) == types for label, scores in embeddings.items()}
    rows = []
    for each in thinned:
        cells = types == names.get_loc(each)
        row = {"data": name, "type": each, "cells": cells.sum(), "counts kept": f"1/{1 / share:.0f}"}
        rows.append(row | {label: 100 * right[cells].mean() for label, right in is_right.items()})
    return rows


def queries(seed: list[int], name: str) -> list[dict]:
    """Half of the cells are the reference, and the others vote on them at several depths."""
    rng, counts = np.random.default_rng(seed), data.counts(name)
    is_query, types, rows = rng.random(counts.n_obs) < 0.5, types_of(counts), []
    for label, depth in DEPTHS.items():
        row = {"data": name, "values": label}
        for of_reference, of_queries in {1: (1, 1 / 3, 1 / 10), 1 / 3: (1,)}.items():
            reference = recipe(data.thinned(counts[~is_query].copy(), of_reference, rng), name, depth=depth)
            for share in of_queries:
                query = data.thinned(counts[is_query].copy(), share, rng)
                scfdrpca.tl.project(query, reference)
                scores = reference.obsm["X_pca"], query.obsm["X_pca"]
                row[f"{share / of_reference:.2g} times"] = vote(*scores, types[~is_query], types[is_query])
        rows.append(row)
    return rows


def run_no_biology(seed: int) -> None:
    jobs = [(name, N_GROWN) for name in GROWN]
    jobs += [(name, None) for name in (*LABELLED, "zheng_293t", "klein")]
    rows = in_parallel(no_biology, [([seed, i], *job) for i, job in enumerate(jobs)])
    print_table("Components kept in counts with no biology", pd.DataFrame(rows), 0)


def run_planted(seed: int) -> None:
    jobs = [(name, *setting, 2) for name in LABELLED for setting in ((1, 3000), (0.25, 3000), (1, 400))]
    rows = pd.DataFrame(in_parallel(planted, [([seed, i], *job) for i, job in enumerate(jobs)]))
    settings = rows.groupby(["data", "counts kept", "cells", "side", "alpha"], sort=False)["excess"].mean()
    print_table("The scores' mean false share, in alphas", settings.unstack(["side", "alpha"]).reset_index())
    summary = settings.groupby("side").agg(
        settings="size", above=lambda each: (each > 1.2).sum(), worst="max"
    )
    print_table("By the side that was held at alpha", summary.reset_index())


def run_two_runs(seed: int) -> None:
    rows = in_parallel(two_runs, [([seed, i], name) for i, name in enumerate(LABELLED)])
    print_table("After half of the cells were thinned to a third, in percent", pd.DataFrame(rows), 1)


def run_shallow_types(seed: int) -> None:
    jobs = [(*case, share) for case in SHALLOW for share in (1 / 10, 1 / 30)]
    table = pd.DataFrame(in_parallel(shallow_types, [([seed, i], *job) for i, job in enumerate(jobs)]))
    table["gain"] = table["recipe"] - table["scanpy"]
    print_table("Recovery of types that were thinned, in percent", table, 0)


def run_queries(seed: int) -> None:
    names = ("pbmc3k", "zheng_sorted", "han", "packer", "tian", "marques")
    table = pd.DataFrame(in_parallel(queries, [([seed, i], name) for i, name in enumerate(names)]))
    print_table("Label transfer by the query's depth, in percent", table, 1)
    print_table("Mean", table.groupby("values").mean(numeric_only=True).reset_index(), 1)


PARTS = {
    "no-biology": run_no_biology,
    "planted": run_planted,
    "two-runs": run_two_runs,
    "shallow-types": run_shallow_types,
    "queries": run_queries,
}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", help=f"of {', '.join(PARTS)}; by default all")
    parser.add_argument("--seed", type=int, default=0)
    arguments = parser.parse_args()
    data.folder()
    print_machine()
    for part in arguments.parts or PARTS:
        PARTS[part](arguments.seed)


if __name__ == "__main__":
    main()
