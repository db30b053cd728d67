"""How well ``tl.clusters`` keeps cell types, and how well its clusters come back.

Usage: python -m benchmarks.clusters [labels] [planted] [samples] [lines] [clouds]
"""

import sys
import warnings
from itertools import combinations, permutations

import anndata as ad
import numpy as np
import pandas as pd
import scanpy as sc
from sklearn.metrics import adjusted_rand_score
from sklearn.neighbors import kneighbors_graph

import scfdrpca
from scfdrpca._clusters.consensus import STABLE
from scfdrpca.simulate._planted import PlantedCounts

from . import data
from .report import print_table
from .runs import in_parallel

#: The rules were chosen on the first sets.
TUNING = ("pbmc3k", "zheng_sorted", "packer", "haber", "baron")
HELD_OUT = ("han", "kang_donors", "chen", "marques", "young")
N_CELLS = 3000
#: Each run's share of the cells. The last run only shows whether the others' stable clusters come back.
SHARES = (0.97, 0.97, 0.97, 0.8)
#: Labels with fewer cells do not count.
_MIN_TYPE = 15


def counts(name: str) -> ad.AnnData:
    return data.sampled(data.counts(name), N_CELLS, np.random.default_rng(0))


def add_graph(adata: ad.AnnData) -> ad.AnnData:
    """The exact, unweighted graph of 15 neighbours."""
    graph = kneighbors_graph(adata.obsm["X_pca"], 15)
    adata.obsp["connectivities"] = ((graph + graph.T) > 0).astype(np.float32)
    adata.uns["neighbors"] = {"connectivities_key": "connectivities", "distances_key": "distances"}
    return adata


def embedded(adata: ad.AnnData) -> ad.AnnData:
    # A cell line can have no component, and then no graph either.
    scfdrpca.pp.recipe_fdr(adata, min_comps=3)
    return add_graph(adata)


def leiden(adata: ad.AnnData, resolution: float, seed: int = 0) -> pd.Series:
    sc.tl.leiden(adata, resolution, flavor="igraph", n_iterations=2, directed=False, random_state=seed)
    return adata.obs["leiden"]


def merged(adata: ad.AnnData, merge: str = "unmarked") -> pd.Series:
    scfdrpca.tl.distinct_clusters(adata, "leiden", merge=merge)
    return adata.obs["leiden_distinct"]


def clustered(adata: ad.AnnData, **options: object) -> pd.Series:
    scfdrpca.tl.clusters(adata, **options)
    return adata.obs["fdr_clusters"]


def plain_scanpy(adata: ad.AnnData, seed: int) -> pd.Series:
    sc.pp.normalize_total(adata, target_sum=1e4)
    sc.pp.log1p(adata)
    sc.pp.highly_variable_genes(adata, n_top_genes=min(2000, adata.n_vars))
    sc.pp.pca(adata, n_comps=50)
    return leiden(add_graph(adata), 1, seed)


def main_types(clusters: pd.Series, types: pd.Series) -> pd.Series:
    return pd.crosstab(clusters, types).idxmax(axis=1)


def types_kept(clusters: pd.Series, types: pd.Series) -> tuple[float, int]:
    """The percentage of each type's cells whose cluster is named after it, on average; and the clusters."""
    is_right = clusters.astype(object).map(main_types(clusters, types)) == types.astype(object)
    by_type = is_right.groupby(types, observed=True).agg(["mean", "size"])
    return 100 * by_type.loc[by_type["size"] >= _MIN_TYPE, "mean"].mean(), clusters.nunique()


def _as_many(adata: ad.AnnData, n_clusters: int, seed: int) -> pd.Series:
    """Leiden at the resolution that comes closest to so many clusters."""
    low, high, tried = 0.05, 6.0, []
    for _ in range(7):
        resolution = np.sqrt(low * high)
        tried.append(leiden(adata, resolution, seed))
        low, high = (resolution, high) if tried[-1].nunique() < n_clusters else (low, resolution)
    return min(tried, key=lambda each: abs(each.nunique() - n_clusters))


def _shared(one: pd.Series, other: pd.Series) -> tuple[pd.Series, pd.Series]:
    return one.align(other, join="inner")


def _best_jaccard(one: pd.Series, other: pd.Series) -> pd.Series:
    shared = pd.crosstab(*_shared(one, other))
    either = np.add.outer(shared.sum(axis=1).to_numpy(), shared.sum(axis=0).to_numpy()) - shared
    return (shared / either).max(axis=1)


def _labelled(name: str) -> list[dict]:
    whole = counts(name)
    runs = []
    stabilities = []
    for seed, share in enumerate(SHARES):
        adata = data.sampled(whole, int(share * whole.n_obs), np.random.default_rng(seed))
        found = {"plain scanpy": plain_scanpy(adata.copy(), seed)}
        found["Leiden at 1"] = leiden(embedded(adata), 1, seed)
        found["tl.clusters"] = clustered(adata, rng=seed)
        found["Leiden, as many"] = _as_many(adata, found["tl.clusters"].nunique(), seed)
        leiden(adata, 3, seed)
        found["Leiden at 3, merged"] = merged(adata)
        runs.append(found)
        stabilities.append(scfdrpca.get.clusters(adata)["stability"])

    rows = []
    for method in runs[0]:
        own = [run[method] for run in runs[:-1]]
        kept, count = np.mean([types_kept(each, whole.obs["cell_type"][each.index]) for each in own], axis=0)
        agreement = 100 * np.mean([adjusted_rand_score(*_shared(*pair)) for pair in combinations(own, 2)])
        rows.append({"data": name, "method": method, "kept": kept, "clusters": count, "agreement": agreement})
    for first, second in permutations(range(len(runs)), 2):
        if first < len(runs) - 1:
            jaccard = _best_jaccard(runs[first]["tl.clusters"], runs[second]["tl.clusters"])
            for cluster, value in jaccard.items():
                row = {"data": name, "share": SHARES[second], "comes back": value >= 0.7}
                rows.append(row | {"stable": stabilities[first][cluster] >= STABLE})
    return rows


def labels() -> None:
    rows = pd.DataFrame(in_parallel(_labelled, [(name,) for name in (*TUNING, *HELD_OUT)]))
    table = rows.pivot_table(["kept", "clusters", "agreement"], "data", "method", sort=False)
    for title, names in {"tuning": TUNING, "held out": HELD_OUT, "all": (*TUNING, *HELD_OUT)}.items():
        table.loc[f"mean, {title}"] = table.loc[list(names)].mean()
    shown = table["kept"].map("{:.1f} / ".format) + table["clusters"].map("{:.1f} / ".format)
    shown += table["agreement"].map("{:.1f}".format)
    print_table("Types kept / clusters / agreement", shown.reset_index())

    returns = rows.dropna(subset="share").astype({"comes back": float})
    returns["held out"] = returns["data"].isin(HELD_OUT)
    table = returns.groupby(["held out", "share", "stable"])["comes back"].agg(["size", "mean"])
    print_table("The share of clusters that come back in a run on other cells", table.reset_index())


def _drawn(name: str, n_cells: int, has_types: bool) -> ad.AnnData:
    real = data.counts(name)
    rng = np.random.default_rng(0)
    types = pd.factorize(real.obs["cell_type"])[0] * has_types
    cells = rng.integers(real.n_obs, size=n_cells)
    adata = ad.AnnData(PlantedCounts(real.X, types).draw(rng, cells))
    adata.obs["type"] = types[cells]
    return adata


def _planted(name: str, n_cells: int, has_types: bool) -> list[dict]:
    adata = _drawn(name, n_cells, has_types)
    types = adata.obs["type"]
    found = {"tl.clusters": clustered(embedded(adata))}
    if n_cells == N_CELLS:
        leiden(adata, 3)
        found["Leiden at 3, merged"] = merged(adata)
        found["restrict_to, each cluster"] = clustered(
            adata, restrict_to=("fdr_clusters", found["tl.clusters"].unique())
        )
    rows = []
    for method, clusters in found.items():
        named = main_types(clusters, types)
        row = {"planted": has_types, "cells": n_cells, "method": method, "sets": 1, "clusters": len(named)}
        rows.append(
            row
            | {"second pieces": named.duplicated().sum(), "types": types.nunique(), "kept": named.nunique()}
        )
    return rows


def planted() -> None:
    jobs = [(name, 50_000, True) for name in ("pbmc3k", "packer", "chen", "kang_donors")]
    jobs += [("kang_donors", 50_000, False)]
    jobs += [(name, N_CELLS, has_types) for has_types in (True, False) for name in (*TUNING, *HELD_OUT)]
    table = pd.DataFrame(in_parallel(_planted, jobs)).groupby(["planted", "cells", "method"]).sum()
    print_table("Counts drawn from each type's profile", table.reset_index())


def _one_samples_type(name: str, is_pure: bool) -> list[dict]:
    """One type lies in the first of four samples, which in the pure case holds nothing else."""
    adata = _drawn(name, N_CELLS, has_types=True)
    types = adata.obs["type"]
    rows = []
    for own in types.value_counts().index[1:4]:
        samples = np.random.default_rng(0).integers(int(is_pure), 4, size=adata.n_obs)
        adata.obs["sample"] = np.where(types == own, 0, samples)
        row = {"data": name, "pure sample": is_pure, "cells": (types == own).sum()}
        for title, batch_key in {"with batch_key": "sample", "without": None}.items():
            run = scfdrpca.pp.recipe_fdr(adata, batch_key=batch_key, copy=True)
            clusters = clustered(run)
            row[title] = 100 * (clusters.map(main_types(clusters, types))[types == own] == own).mean()
        rows.append(row)
    return rows


def samples() -> None:
    jobs = [
        (name, is_pure) for is_pure in (False, True) for name in ("pbmc3k", "baron", "kang_donors", "han")
    ]
    print_table(
        "The share kept of a type that one sample has", pd.DataFrame(in_parallel(_one_samples_type, jobs))
    )


def lines() -> None:
    five = counts("tian_5_lines")
    rows = []
    for name, adata in {
        "293T": counts("zheng_293t"),
        "A549": five[five.obs["cell_type"] == "A549"].copy(),
    }.items():
        rows.append((name, leiden(embedded(adata), 1).nunique(), clustered(adata).nunique()))
    print_table("One cell line", pd.DataFrame(rows, columns=["line", "Leiden at 1", "tl.clusters"]))


def clouds(n_runs: int = 10) -> None:
    """With one cloud every split is false, so the FDR is the share of runs that leave any."""
    rng, rows = np.random.default_rng(0), []
    shapes = {
        "Gaussian": lambda size: rng.normal(size=size),
        "Student's t, 3 df": lambda size: rng.normal(size=size) / np.sqrt(rng.chisquare(3, (size[0], 1)) / 3),
        "flat": lambda size: rng.uniform(size=size),
    }
    for shape, draw in shapes.items():
        for size in ((300, 30), (500, 1), (2000, 10), (5000, 2)):
            n_split = 0
            for _ in range(n_runs):
                adata = ad.AnnData(shape=(size[0], 0), obsm={"X_pca": draw(size)})
                n_split += clustered(adata).nunique() > 1
            rows.append((shape, *size, f"{n_split} of {n_runs}"))
    columns = ["cloud", "cells", "dimensions", "runs with a split"]
    print_table("One cloud", pd.DataFrame(rows, columns=columns))


if __name__ == "__main__":
    warnings.simplefilter("ignore", scfdrpca.FDRWarning)
    parts = {"labels": labels, "planted": planted, "samples": samples, "lines": lines, "clouds": clouds}
    for part in sys.argv[1:] or parts:
        parts[part]()
