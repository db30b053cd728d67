"""Studies of many samples: the recipe with ``batch_key`` beside scanpy's, and with a known truth.

Usage: python -m benchmarks.batches [real] [planted] [cases] [many]. It needs scanpy 1.13, for Harmony.
"""

import sys
import time
import warnings
from itertools import product

import anndata as ad
import numpy as np
import pandas as pd
import scanpy as sc
from scipy import sparse
from sklearn.metrics import balanced_accuracy_score
from sklearn.neighbors import NearestNeighbors

import scfdrpca
from scfdrpca._method.selection import count_within
from scfdrpca.simulate._planted import PlantedCounts

from . import data
from .calibration import ALPHAS
from .depth import false_share
from .embedding import recovery
from .report import print_machine, print_table
from .runs import in_parallel

SETS = ("tian_two_protocols", "tian_5_lines", "marques", "packer", "kang_donors", "kang_stimulated")
_N_NEIGHBOURS = 15
#: A cell counts for label transfer if other batches have so many of its type.
_MIN_VOTERS = 10


def transfer(scores: np.ndarray, types: np.ndarray, batches: np.ndarray) -> float:
    """Label recovery in percent, with only other batches' cells voting."""
    true, voted = [], []
    for batch in np.unique(batches):
        others = types[batches != batch]
        is_asked = (batches == batch) & (np.bincount(others, minlength=types.max() + 1)[types] >= _MIN_VOTERS)
        if is_asked.any():
            search = NearestNeighbors(n_neighbors=_N_NEIGHBOURS).fit(scores[batches != batch])
            nearest = search.kneighbors(scores[is_asked], return_distance=False)
            true += types[is_asked].tolist()
            voted += [np.bincount(votes).argmax() for votes in others[nearest]]
    return 100 * balanced_accuracy_score(true, voted)


def mixing(scores: np.ndarray, types: np.ndarray, batches: np.ndarray) -> float:
    """The neighbours from other batches, in percent of what a perfect mix within each type would give."""
    nearest = NearestNeighbors(n_neighbors=_N_NEIGHBOURS).fit(scores).kneighbors(return_distance=False)
    cells = pd.crosstab(types, batches).to_numpy()
    expected = 1 - (cells[types, batches] - 1) / np.maximum(cells.sum(axis=1)[types] - 1, 1)
    return min(100 * (batches[nearest] != batches[:, None]).mean() / expected.mean(), 100)


def _scanpy(counts: ad.AnnData) -> ad.AnnData:
    adata = counts.copy()
    sc.pp.filter_genes(adata, min_cells=3)
    sc.pp.normalize_total(adata)
    sc.pp.log1p(adata)
    sc.pp.highly_variable_genes(adata, n_top_genes=min(2000, adata.n_vars), batch_key="batch")
    sc.pp.pca(adata, n_comps=50)
    return adata


def _real(name: str) -> list[dict]:
    counts, rows = data.sampled(data.counts(name), 5000, np.random.default_rng(0)), []
    labels = [pd.factorize(counts.obs[column])[0] for column in ("cell_type", "batch")]
    results = {
        "scanpy": _scanpy(counts),
        "recipe": scfdrpca.pp.recipe_fdr(counts, copy=True),
        "recipe, batch_key": scfdrpca.pp.recipe_fdr(counts, batch_key="batch", copy=True),
    }
    for method, adata in results.items():
        before = adata.obsm["X_pca"]
        after = sc.pp.harmony_integrate(adata, "obs.batch", use="obsm.X_pca", out=True, rng=0)
        row = {"data": name, "method": method, "components": before.shape[1]}
        for when, scores in {"": before, " after Harmony": after}.items():
            row |= {f"transfer{when}": transfer(scores, *labels), f"mixing{when}": mixing(scores, *labels)}
        rows.append(row)
    return rows


def real() -> None:
    table = pd.DataFrame(in_parallel(_real, [(name,) for name in SETS]))
    print_table("In percent", table, 1)
    print_table("Mean", table.groupby("method", sort=False).mean(numeric_only=True).reset_index(), 1)


def planted_study(
    counts: ad.AnnData, types: np.ndarray, batches: np.ndarray, effect: float, rng: np.random.Generator
) -> ad.AnnData:
    """Each batch multiplies each gene by a factor, whose logarithm has this standard deviation."""
    truth, n_batches = PlantedCounts(counts.X, types), batches.max() + 1
    factors = rng.lognormal(0, effect, (n_batches, counts.n_vars))
    truth.pooled = (truth.pooled[:, None] * factors).reshape(-1, counts.n_vars)
    truth.types = types * n_batches + batches
    obs = pd.DataFrame({"type": types, "batch": batches}, counts.obs_names)
    return ad.AnnData(truth.draw(rng), obs=obs)


def unequal_mixes(types: np.ndarray, n_batches: int, rng: np.random.Generator) -> np.ndarray:
    chances = rng.dirichlet(np.ones(n_batches), types.max() + 1)
    return rng.multinomial(1, chances[types]).argmax(axis=1)


def _planted(seed: int, name: str, n_batches: int, effect: float) -> list[dict]:
    rng = np.random.default_rng(seed)
    counts = data.sampled(data.counts(name), 2000, rng)
    types = pd.factorize(counts.obs["cell_type"])[0]
    batches = unequal_mixes(types, n_batches, rng)
    options = {"batch_key": "batch", "copy": True}
    fitted = scfdrpca.pp.recipe_fdr(
        planted_study(counts, types, batches, effect, rng), min_comps=40, **options
    )
    scores = pd.DataFrame(fitted.obsm["X_pca"].astype(float))
    # The FDR is that of the variation within batches, where a type's shift can differ from batch to batch.
    within = (scores - scores.groupby(batches).transform("mean")).to_numpy()
    row = {"data": name, "batches": n_batches, "effect": effect}
    for alpha in ALPHAS:
        k = count_within(fitted.uns["fdr_pca"]["fdr_cells"], alpha)
        row[f"false share at {alpha}, in alphas"] = (
            false_share(within[:, :k], types * n_batches + batches) / alpha
        )
    alone = scfdrpca.pp.recipe_fdr(planted_study(counts, 0 * types, batches, effect, rng), **options)
    return [row | {"components of batch effects alone": alone.obsm["X_pca"].shape[1]}]


def planted() -> None:
    settings = product(("pbmc3k", "packer", "marques", "kang_donors"), ((2, 0.5), (8, 0.2)))
    jobs = [(seed, name, *each) for seed, (name, each) in enumerate(settings)]
    print_table("Types in unequal mixes, with batch effects", pd.DataFrame(in_parallel(_planted, jobs)))


def _cases(name: str, holders: str) -> list[dict]:
    """Four of eight samples are cases, in which some cells triple 40 genes."""
    rng = np.random.default_rng(0)
    counts = data.sampled(data.counts(name), 3000, rng)
    types = pd.factorize(counts.obs["cell_type"])[0]
    batches = rng.integers(8, size=counts.n_obs)
    adata = planted_study(counts, types, batches, 0.1, rng)
    is_type = types == np.bincount(types).argmax()
    is_holder = {
        "every cell": True,
        "one type": is_type,
        "half of one type": is_type & (rng.random(len(types)) < 0.5),
    }
    has_state = (batches < 4) & is_holder[holders]
    x = adata.X.toarray()
    means = x[is_type].mean(axis=0)
    genes = rng.choice(np.argsort(-means)[100:600], 40, replace=False)
    x[np.ix_(has_state, genes)] += rng.poisson(2 * means[genes], (has_state.sum(), 40))
    adata.X = sparse.csr_matrix(x)

    row = {"data": name, "the state is in": holders}
    for title, batch_key in {"without": None, "with batch_key": "batch"}.items():
        fitted = scfdrpca.pp.recipe_fdr(adata, batch_key=batch_key, copy=True)
        row[title] = recovery(fitted.obsm["X_pca"][is_type], has_state[is_type])
    sc.pp.harmony_integrate(fitted, "obs.batch", use="obsm.X_pca", out="obsm.X_pca_harmony")
    return [row | {"and Harmony": recovery(fitted.obsm["X_pca_harmony"][is_type], has_state[is_type])}]


def cases() -> None:
    jobs = product(("kang_donors", "pbmc3k", "baron"), ("half of one type", "one type", "every cell"))
    table = (
        pd.DataFrame(in_parallel(_cases, jobs)).drop(columns="data").groupby("the state is in", sort=False)
    )
    print_table(
        "Recovery of a state that only the cases have",
        table.agg(lambda each: f"{each.min():.0f} to {each.max():.0f}").reset_index(),
    )


def many() -> None:
    counts, rows = data.counts("kang_donors"), []
    counts = ad.AnnData(
        sparse.vstack(
            [scfdrpca.simulate.redraw_counts(counts.X, counts.obs["cell_type"], rng=i) for i in range(2)]
        )
    )
    for n_batches in (2, 2, 20, 200, 2000):
        counts.obs["batch"] = np.arange(counts.n_obs) % n_batches
        start = time.perf_counter()
        adata = scfdrpca.pp.recipe_fdr(counts, batch_key="batch", copy=True)
        rows.append((n_batches, adata.obsm["X_pca"].shape[1], time.perf_counter() - start))
    print_table(
        f"{counts.n_obs:,} cells", pd.DataFrame(rows[1:], columns=["batches", "components", "seconds"])
    )


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    print_machine()
    parts = {"real": real, "planted": planted, "cases": cases, "many": many}
    for part in sys.argv[1:] or parts:
        parts[part]()
