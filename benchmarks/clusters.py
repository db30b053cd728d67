"""How well ``tl.distinct_clusters`` merges, for docs/clusters.md.

Usage: python -m benchmarks.clusters [labels] [readme] [planted] [lines] [clouds] [speed]
"""

import sys
import time
import warnings
from collections.abc import Callable

import anndata as ad
import numpy as np
import pandas as pd
import scanpy as sc
from scipy import sparse
from sklearn.cluster import KMeans
from sklearn.neighbors import kneighbors_graph

import scfdrpca
from scfdrpca.simulate._planted import PlantedCounts

from . import data
from .report import print_machine, print_table
from .runs import in_parallel

#: The rule for markers was chosen on the first sets.
TUNING = ("pbmc3k", "zheng_sorted", "packer", "haber", "baron")
HELD_OUT = ("han", "kang_donors", "chen", "marques", "young")
N_CELLS, N_SEEDS = 3000, 3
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


def _labelled(name: str) -> list[dict]:
    adata, rows = embedded(counts(name)), []
    for seed in range(N_SEEDS):
        found = {f"Leiden at {each}": leiden(adata, each, seed) for each in (0.5, 1, 3)}
        found["merged"] = merged(adata)
        found["merge='all'"] = merged(adata, "all")
        found["Leiden, as many"] = _as_many(adata, found["merged"].nunique(), seed)
        for method, clusters in found.items():
            kept, count = types_kept(clusters, adata.obs["cell_type"])
            rows.append({"data": name, "method": method, "kept": kept, "clusters": count})
    return rows


def labels() -> None:
    rows = pd.DataFrame(in_parallel(_labelled, [(name,) for name in (*TUNING, *HELD_OUT)]))
    table = rows.pivot_table(["kept", "clusters"], "data", "method", sort=False)
    for title, names in {"tuning": TUNING, "held out": HELD_OUT, "all": (*TUNING, *HELD_OUT)}.items():
        table.loc[f"mean, {title}"] = table.loc[list(names)].mean()
    shown = table["kept"].map("{:.1f}".format) + table["clusters"].map(" ({:.1f})".format)
    print_table("Types kept, and clusters", shown.reset_index())


def readme() -> None:
    adata = data.counts("pbmc3k", labelled=False)
    types, rows = data.counts("pbmc3k").obs["cell_type"].reindex(adata.obs_names), []
    scfdrpca.pp.recipe_fdr(adata)
    sc.pp.neighbors(adata)
    for seed in range(10):
        before = set(main_types(leiden(adata, 3, seed), types))
        after = merged(adata)
        lost = before - set(main_types(after, types))
        rows.append((seed, len(before), ", ".join(lost) or "none", after.nunique()))
    print_table(
        "The README's example", pd.DataFrame(rows, columns=["seed", "types found", "lost", "clusters"])
    )


def _planted(name: str, n_cells: int, has_types: bool) -> list[dict]:
    real, rng = data.counts(name), np.random.default_rng(0)
    types = pd.factorize(real.obs["cell_type"])[0] * has_types
    cells = rng.integers(real.n_obs, size=n_cells)
    adata = embedded(ad.AnnData(PlantedCounts(real.X, types).draw(rng, cells)))
    types = pd.Series(types[cells], adata.obs_names)
    before = main_types(leiden(adata, 3), types)
    after = main_types(merged(adata), types)
    counted = {"Leiden": len(before), "final": len(after), "second pieces": after.duplicated().sum()}
    counted |= {"types found": before.nunique(), "types kept": len(set(before) & set(after))}
    return [{"cells": n_cells, "types": "planted" if has_types else "none", "sets": 1} | counted]


def planted() -> None:
    jobs = [(name, 50_000, True) for name in ("pbmc3k", "packer", "chen", "kang_donors")]
    jobs += [("kang_donors", 50_000, False)]
    jobs += [(name, N_CELLS, has_types) for has_types in (True, False) for name in (*TUNING, *HELD_OUT)]
    table = pd.DataFrame(in_parallel(_planted, jobs)).groupby(["types", "cells"]).sum()
    print_table("Counts drawn from each type's profile", table.reset_index())


def lines() -> None:
    five, rows = counts("tian_5_lines"), []
    a549 = five[five.obs["cell_type"] == "A549"].copy()
    for name, adata in {"293T": embedded(counts("zheng_293t")), "A549": embedded(a549)}.items():
        rows.append(
            (name, leiden(adata, 3).nunique(), merged(adata).nunique(), merged(adata, "all").nunique())
        )
    print_table("One cell line", pd.DataFrame(rows, columns=["line", "Leiden", "merged", "merge='all'"]))


def clouds(n_runs: int = 20) -> None:
    """With one cloud every split is false, so the FDR is the share of runs that leave any."""
    rng, rows = np.random.default_rng(0), []
    shapes = {
        "Gaussian": lambda size: rng.normal(size=size),
        "Student's t, 3 df": lambda size: rng.normal(size=size) / np.sqrt(rng.chisquare(3, (size[0], 1)) / 3),
        "flat": lambda size: rng.uniform(size=size),
    }
    for shape, draw in shapes.items():
        for size, n_clusters in (((300, 30), 8), ((500, 1), 15), ((2000, 10), 15), ((20_000, 2), 15)):
            n_split = 0
            for _ in range(n_runs):
                adata = add_graph(ad.AnnData(shape=(size[0], 0), obsm={"X_pca": draw(size)}))
                adata.obs["leiden"] = KMeans(n_clusters, random_state=0).fit_predict(adata.obsm["X_pca"])
                n_split += merged(adata).nunique() > 1
            rows.append((shape, *size, n_clusters, f"{n_split} of {n_runs}"))
    columns = ["cloud", "cells", "dimensions", "k-means clusters", "runs with a split"]
    print_table("One cloud", pd.DataFrame(rows, columns=columns))


def _atlas(n_cells: int) -> ad.AnnData:
    """Poisson counts of 2,000 genes in 20 types, with 30 components, cut into 50 clusters."""
    rng = np.random.default_rng(0)
    rates = rng.lognormal(-3, 1, 2000) * rng.lognormal(0, 0.7, (20, 2000))
    blocks = [sparse.csr_matrix(rng.poisson(each, (n_cells // 20, 2000)), dtype=np.float32) for each in rates]
    order = rng.permutation(n_cells)
    adata = ad.AnnData(sparse.vstack(blocks, format="csr")[order].log1p())
    scfdrpca.tl.fdr_pca(adata, min_comps=30)
    # Half of the types are cut in two and half in three, along a direction of noise.
    types, noise = order // (n_cells // 20), adata.obsm["X_pca"][:, -1]
    thirds = np.digitize(noise, np.quantile(noise, [1 / 3, 2 / 3]))
    adata.obs["clusters"] = 3 * types + np.where(types % 2, thirds, noise > 0)
    return adata


def _seconds(call: Callable[[], object]) -> float:
    start = time.process_time()
    call()
    return time.process_time() - start


def speed() -> None:
    """In processor time. The first, small round compiles the kernels of both sides, and is not reported."""
    rows = []
    for n_cells in (10_000, 10_000, 100_000):
        adata = _atlas(n_cells)
        peer = _seconds(lambda adata=adata: sc.pp.neighbors(adata))
        peer += _seconds(lambda adata=adata: leiden(adata, 1))
        ours = _seconds(lambda adata=adata: scfdrpca.tl.distinct_clusters(adata, "clusters"))
        rows.append((n_cells, adata.obs["clusters_distinct"].nunique(), peer, ours, ours / peer))
    # Ten copies stand in for a million cells, whose neighbours would take long.
    adata = ad.concat([adata] * 10, index_unique="-", pairwise=True)
    del adata.obs["clusters_distinct"]
    ours = _seconds(lambda: scfdrpca.tl.distinct_clusters(adata, "clusters"))
    rows.append((adata.n_obs, adata.obs["clusters_distinct"].nunique(), np.nan, ours, np.nan))
    columns = ["cells", "distinct of 50", "neighbours and Leiden, s", "distinct_clusters, s", "ratio"]
    print_machine()
    print_table("Processor time", pd.DataFrame(rows[1:], columns=columns))


if __name__ == "__main__":
    warnings.simplefilter("ignore", scfdrpca.FDRWarning)
    parts = {
        "labels": labels,
        "readme": readme,
        "planted": planted,
        "lines": lines,
        "clouds": clouds,
        "speed": speed,
    }
    for part in sys.argv[1:] or parts:
        parts[part]()
