"""The gene test with half of the genes shuffled, and beside a permutation JackStraw."""

import time
from itertools import product

import anndata as ad
import numpy as np
import pandas as pd
from scipy import sparse, stats
from sklearn.decomposition import PCA

import scfdrpca

from . import data
from .report import print_machine, print_table
from .runs import in_parallel, run

Q = 0.1
#: Seurat's defaults.
REPLICATES, PERMUTED_SHARE = 100, 0.01


def calls(adata: ad.AnnData) -> np.ndarray:
    scfdrpca.tl.significant_genes(adata)
    return adata.varm["fdr_pca_qvalues"] <= Q


def half_shuffled(name: str, recipe: str, scale: str | None) -> list[dict]:
    x, rng = data.prepare(data.counts(name), recipe, 2000).X, np.random.default_rng(0)
    x, half = x[:, rng.permutation(x.shape[1])], x.shape[1] // 2
    x = (sparse.hstack if sparse.issparse(x) else np.hstack)(
        [x[:, :half], scfdrpca.simulate.shuffle_genes(x[:, half:], rng)]
    )
    called = calls(run(x.tocsr() if sparse.issparse(x) else x, alpha=0.2, scale=scale))
    figures = {
        "shuffled share of calls": called[half:].sum() / called.sum(),
        "other genes called": called[:half].any(axis=1).mean(),
    }
    return [{"data": name, "recipe": recipe + " with weights" * bool(scale), **figures}]


def jackstraw(x: np.ndarray, k: int, rng: np.random.Generator) -> np.ndarray:
    """Calls from the loadings that a few permuted genes get in each of many new PCAs."""

    def loadings(values: np.ndarray) -> np.ndarray:
        return np.abs(PCA(k, svd_solver="arpack", random_state=0).fit(values).components_.T)

    null = []
    for _ in range(REPLICATES):
        genes, mixed = rng.choice(x.shape[1], round(PERMUTED_SHARE * x.shape[1]), replace=False), x.copy()
        mixed[:, genes] = rng.permuted(x[:, genes], axis=0)
        null.append(loadings(mixed)[genes])
    p = (np.concatenate(null)[None] >= loadings(x)[:, None]).mean(axis=1)
    return stats.false_discovery_control(p, axis=0) <= Q


def beside_jackstraw() -> pd.DataFrame:
    adata = run(data.pbmc3k_paper().X, alpha=0.2)
    start, ours, middle = time.perf_counter(), calls(adata), time.perf_counter()
    theirs = jackstraw(adata.X, ours.shape[1], np.random.default_rng(0))
    ratio = (middle - start) / (time.perf_counter() - middle)
    counts = {
        "components": ours.shape[1],
        "our calls": ours.sum(),
        "JackStraw's": theirs.sum(),
        "both": (ours & theirs).sum(),
    }
    return pd.DataFrame([counts | {"time, ours over JackStraw's": f"{ratio:.4f}"}])


def main() -> None:
    data.folder()
    print_machine()
    jobs = [
        (name, *how)
        for name, how in product(
            data.LABELLED, [("log-normalised", None), ("scaled", None), ("log-normalised", "noise")]
        )
    ]
    rows = pd.DataFrame(in_parallel(half_shuffled, jobs))
    print_table(f"Half of the genes shuffled, q = {Q}", rows, 3)
    print_table("PBMC3k, paper recipe", beside_jackstraw())


if __name__ == "__main__":
    main()
