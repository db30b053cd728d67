"""Cells whose types, gradients and cuts are known."""

import anndata as ad
import numpy as np
import pandas as pd
from scipy import sparse

import scfdrpca

SIZES = (260, 180, 110, 50)


def points(scores, labels):
    """With no matrix."""
    obs = pd.DataFrame({"leiden": labels}, index=np.arange(len(scores)).astype(str))
    return ad.AnnData(obs=obs, obsm={"X_pca": scores})


def log_normalised(counts):
    totals = counts.sum(axis=1, keepdims=True)
    return np.log1p(counts / totals * np.median(totals)).astype(np.float32)


def top_scores(x, k):
    u, s, _ = np.linalg.svd(x - x.mean(axis=0), full_matrices=False)
    return (u * s)[:, :k]


def halves(values, names):
    return np.where(values < np.median(values), *names).tolist()


def tissue(*, vary_depth=False):
    """Type a is cut through noise, and type b along a gradient. Type c is whole, and marked by g0 to g4."""
    rng, types = np.random.default_rng(0), np.repeat([0, 1, 2], [240, 240, 120])
    logs = (rng.normal(0, 0.7, 200) + rng.normal(0, 0.5, (3, 200)))[types]
    logs[:, :5] = np.where(types == 2, 3, -3)[:, None]
    stage = rng.normal(size=600)
    logs += np.outer(stage * (types == 1), rng.normal(0, 0.25, 200))
    depth = rng.uniform(-2.5 * vary_depth, 0, 600)
    counts = rng.poisson(np.exp(logs + depth[:, None]))
    x = log_normalised(counts)
    # The top component of pure noise is the cut that looks most like a real one.
    cut = depth[:240] if vary_depth else top_scores(x[:240], 1)[:, 0]
    labels = [*halves(cut, ("a1", "a2")), *halves(stage[240:480], ("b1", "b2")), *["c"] * 120]
    adata = ad.AnnData(sparse.csr_matrix(x), layers={"counts": sparse.csr_matrix(counts)})
    adata.obs["leiden"], adata.obsm["X_pca"] = pd.Categorical(labels), top_scores(x, 8)
    adata.uns["stage"] = stage * (types == 1)
    adata.var_names = [f"g{i}" for i in range(200)]
    return adata


def run(adata, merge="all", **options):
    """By gaps alone, unless ``merge`` says otherwise."""
    scfdrpca.tl.distinct_clusters(adata, "leiden", merge=merge, **options)
    return scfdrpca.get.cluster_pairs(adata, "leiden")


def found(adata):
    return list(adata.obs["leiden_distinct"].cat.categories)


def verdicts(pairs):
    return {"|".join(sorted([row.first, row.second])): row.verdict for row in pairs.itertuples()}
