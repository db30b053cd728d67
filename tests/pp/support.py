"""Counts in which the informative genes are known."""

import copy
from contextlib import contextmanager

import anndata as ad
import dask.array as da
import numpy as np
import pandas as pd
import scanpy as sc
from scipy import sparse

from benchmarks.data import thinned
from tests.support import leaves

N_MARKERS = 30


def marked(sizes=(150, 150, 150, 150), n_genes=700, fold=8.0, seed=0):
    """Poisson counts. Each type raises 30 genes, which ``var["marks"]`` names. Others hold -1."""
    rng, types = np.random.default_rng(seed), np.repeat(np.arange(len(sizes)), sizes)
    marks = np.where(np.arange(n_genes) < N_MARKERS * len(sizes), np.arange(n_genes) // N_MARKERS, -1)
    base = np.where(marks < 0, rng.lognormal(-0.5, 0.8, n_genes), 0.3)
    types = rng.permutation(types)
    x = rng.poisson(base * np.where(types[:, None] == marks, fold, 1))
    return ad.AnnData(
        sparse.csr_matrix(x.astype(np.float32)),
        obs=pd.DataFrame({"type": types}, index=[f"c{i}" for i in range(len(types))]),
        var=pd.DataFrame({"marks": marks}, index=[f"g{j}" for j in range(n_genes)]),
    )


def unequal(**options):
    """The same, in cells whose depths span a factor of six."""
    adata, rng = marked(**options), np.random.default_rng(1)
    return thinned(adata, 6 ** -rng.random(adata.n_obs), rng)


def mixed():
    genes, proteins = unequal(), marked(n_genes=150, seed=0)
    proteins.X *= 20
    proteins.var_names = "anti-" + proteins.var_names
    both = ad.concat(
        {"Antibody Capture": proteins, "Gene Expression": genes}, axis="var", label="feature_types"
    )
    both.obs = proteins.obs = genes.obs
    return both, {"rna": genes, "protein": proteins}


def _in_two_parts(x):
    """Each count is stored as two entries."""
    parts = np.column_stack([x.data // 2, x.data - x.data // 2]).ravel()
    return sparse.csr_matrix((parts, x.indices.repeat(2), 2 * x.indptr), shape=x.shape)


FORMS = {
    "integers": lambda x: x.astype(np.uint8),
    "csc": lambda x: sparse.csc_array(x).astype(np.int64),
    "dense": lambda x: x.toarray().astype(float),
    "repeated entries": _in_two_parts,
    "dask": lambda x: da.from_array(x.toarray().astype(int), (170, 300)),
    "sparse dask": lambda x: da.from_array(x, (170, -1), asarray=False),
}


def logged(adata, target_sum=None):
    adata = adata.copy()
    sc.pp.normalize_total(adata, target_sum=target_sum)
    sc.pp.log1p(adata)
    return adata


def dense(x):
    x = x.compute() if hasattr(x, "compute") else x
    return x.toarray() if sparse.issparse(x) else np.asarray(x)


def _state(adata):
    slots = {name: getattr(adata, name) for name in ("layers", "obsm", "varm", "uns")}
    tables = {"var": dict(adata.var.items()), "obs": dict(adata.obs.items())}
    return {path: copy.deepcopy(dense(v)) for path, v in leaves({"X": adata.X} | slots | tables).items()}


@contextmanager
def unchanged(adata):
    before = _state(adata)
    yield
    np.testing.assert_equal(_state(adata), before)
