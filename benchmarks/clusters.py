"""How well ``tl.distinct_clusters`` merges, for docs/clusters.md.

Usage: python -m benchmarks.clusters [labels] [lines] [shuffled] [clouds] [speed]
"""

import sys
import time
import warnings
from collections import Counter
from collections.abc import Callable

import anndata as ad
import numpy as np
import pandas as pd
import scanpy as sc
from scipy import sparse
from sklearn.cluster import KMeans
from sklearn.metrics import adjusted_rand_score
from sklearn.neighbors import kneighbors_graph

import scfdrpca

from . import data
from .report import print_machine, print_table

#: The test's constants were chosen on the first sets.
TUNING = ("pbmc3k", "paul", "tian", "packer", "zheng_sorted")
HELD_OUT = ("baron", "kang_donors", "han", "tian_5_lines", "haber")
STARTS = (1, 3)
HINDSIGHT = (0.05, 0.1, 0.2, 0.3, 0.5, 0.7, 1, 1.5, 2, 3)
_MAX_CELLS = 4000


def counts(name: str) -> ad.AnnData:
    adata = data.counts(name)
    if adata.n_obs > _MAX_CELLS:
        adata = adata[np.sort(np.random.default_rng(0).choice(adata.n_obs, _MAX_CELLS, replace=False))].copy()
    adata.X = sparse.csr_matrix(adata.X)
    return adata


def shuffled(adata: ad.AnnData, *, vary_depth: bool) -> ad.AnnData:
    """Each gene's counts are permuted within each type. Then cells can keep from a fifth to all of theirs."""
    rng, types = np.random.default_rng(0), pd.factorize(adata.obs["cell_type"])[0]
    members = [np.flatnonzero(types == each) for each in np.unique(types)]
    blocks = [sparse.csr_matrix(rng.permuted(adata.X[cells].toarray(), axis=0)) for cells in members]
    x = sparse.vstack(blocks, format="csr")[np.argsort(np.concatenate(members))]
    if vary_depth:
        shares = np.exp(rng.uniform(np.log(0.2), 0, adata.n_obs))
        x.data = rng.binomial(x.data.astype(int), shares.repeat(np.diff(x.indptr))).astype(np.float32)
        x.eliminate_zeros()
    return ad.AnnData(x, obs=adata.obs.copy())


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


def leiden(adata: ad.AnnData, resolution: float) -> pd.Series:
    sc.tl.leiden(adata, resolution, flavor="igraph", n_iterations=2, directed=False)
    return adata.obs["leiden"]


def merged(adata: ad.AnnData, merge: str = "all") -> pd.Series:
    scfdrpca.tl.distinct_clusters(adata, "leiden", merge=merge)
    return adata.obs["leiden_distinct"]


def main_types(adata: ad.AnnData, column: str) -> pd.Series:
    return pd.crosstab(adata.obs[column], adata.obs["cell_type"]).idxmax(axis=1)


def verdicts(adata: ad.AnnData, *, same_type: bool) -> Counter:
    """Of the merged pairs whose sides have the same commonest type, or different ones."""
    cells, found = pd.crosstab(adata.obs["leiden"], adata.obs["cell_type"]), Counter()
    entry, pairs = adata.uns["leiden_distinct"], scfdrpca.get.cluster_pairs(adata, "leiden")
    cells = cells.loc[entry["clusters"]["names"]].to_numpy()
    for sides, pair in zip(entry["pairs"]["sides"], pairs.itertuples(), strict=True):
        is_same = cells[sides == 1].sum(axis=0).argmax() == cells[sides == 2].sum(axis=0).argmax()
        found[pair.verdict] += pair.merged and is_same == same_type
    return found


def labels() -> None:
    rows = {}
    for name in (*TUNING, *HELD_OUT):
        adata, row, found = embedded(counts(name)), {}, Counter()
        types = adata.obs["cell_type"]
        for resolution in STARTS:
            row[f"Leiden at {resolution}"] = adjusted_rand_score(types, leiden(adata, resolution))
            row[f"merged from {resolution}"] = adjusted_rand_score(types, merged(adata))
            found += verdicts(adata, same_type=False)
        row["only noise merged from 3"] = adjusted_rand_score(types, merged(adata, "noise"))
        row["best resolution"] = max(adjusted_rand_score(types, leiden(adata, each)) for each in HINDSIGHT)
        rows[name] = row | {"unlike pairs called gradients": f"{found['gradient']} of {found.total()}"}
    table = pd.DataFrame.from_dict(rows, orient="index")
    for title, names in {"tuning": TUNING, "held out": HELD_OUT, "all": (*TUNING, *HELD_OUT)}.items():
        table.loc[f"mean, {title}"] = table.loc[list(names)].mean(numeric_only=True)
    print_table("Adjusted Rand index with the labels", table.reset_index(names="data"), digits=3)


def lines() -> None:
    five, rows = counts("tian_5_lines"), []
    a549 = five[five.obs["cell_type"] == "A549"].copy()
    for name, adata in {"293T": embedded(counts("zheng_293t")), "A549": embedded(a549)}.items():
        for resolution in STARTS:
            rows.append((name, resolution, leiden(adata, resolution).nunique(), merged(adata).nunique()))
    print_table("One cell line", pd.DataFrame(rows, columns=["line", "resolution", "Leiden", "distinct"]))


def shuffled_types() -> None:
    rows = []
    for vary_depth in (False, True):
        for title, names in {"tuning": TUNING, "held out": HELD_OUT}.items():
            sums, found = Counter(), Counter()
            for name in names:
                adata = embedded(shuffled(counts(name), vary_depth=vary_depth))
                for resolution in STARTS:
                    leiden(adata, resolution)
                    merged(adata)
                    before, after = main_types(adata, "leiden"), main_types(adata, "leiden_distinct")
                    sums.update(clusters=len(after), pieces=int(after.duplicated().sum()))
                    sums.update(types=before.nunique(), kept=len(set(before) & set(after)))
                    found += verdicts(adata, same_type=True)
            row = {
                "depth": "varies" if vary_depth else "even",
                "data": title,
                "second pieces of a type": f"{sums['pieces']} of {sums['clusters']}",
                "Leiden's types kept": f"{sums['kept']} of {sums['types']}",
            }
            rows.append(row | {verdict: found[verdict] for verdict in ("noise", "too few cells", "gradient")})
    print_table("Genes shuffled within types, with the verdicts on cuts in a type", pd.DataFrame(rows))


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
    parts = {"labels": labels, "lines": lines, "shuffled": shuffled_types, "clouds": clouds, "speed": speed}
    for part in sys.argv[1:] or parts:
        parts[part]()
