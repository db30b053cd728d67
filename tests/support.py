"""Data with a known signal, and comparisons that many tests make."""

import tracemalloc
import warnings
from collections.abc import Mapping
from contextlib import contextmanager

import anndata as ad
import numpy as np
from scipy import sparse

import scfdrpca


def spiked(n_cells, n_genes, strengths=(9, 7, 5, 4), seed=0, noise_scale=1):
    """Gaussian noise of variance 1 / (longer side), plus a signal. Also gives its cell and gene bases."""
    rng = np.random.default_rng(seed)
    cells = rng.normal(size=(n_cells, len(strengths)))
    cells = np.linalg.qr(cells - cells.mean(axis=0))[0]
    genes = np.linalg.qr(rng.normal(size=(n_genes, len(strengths))))[0]
    noise = noise_scale * rng.normal(size=(n_cells, n_genes)) / np.sqrt(max(n_cells, n_genes))
    return noise + (cells * strengths) @ genes.T, cells, genes


def counts(n_cells=600, n_genes=200, n_types=5, seed=0):
    """Poisson counts of equally common cell types. Gene i % 3 == 0 is frequent, and the others rare."""
    rng = np.random.default_rng(seed)
    base = np.where(np.arange(n_genes) % 3, 0.05, 1.0)
    rates = base * rng.lognormal(sigma=1.2, size=(n_types, n_genes))
    return rng.poisson(rates[np.arange(n_cells) % n_types])


def expression(*args, **options):
    return np.log1p(counts(*args, **options)).astype(np.float32)


def reversed_rows(x):
    flipped = sparse.csr_array(x[:, ::-1])
    return sparse.csr_array((flipped.data, x.shape[1] - 1 - flipped.indices, flipped.indptr), shape=x.shape)


def clustered(x=None):
    adata = ad.AnnData(sparse.csr_matrix(expression()) if x is None else x)
    adata.obs["type"] = (np.arange(adata.n_obs) % 5).astype(str)
    adata.obs["type"] = adata.obs["type"].astype("category")
    return adata


def fitted(x=None, alpha=0.1, **options):
    adata = x if isinstance(x, ad.AnnData) else clustered(x)
    scfdrpca.tl.fdr_pca(adata, alpha, **options)
    return adata


@contextmanager
def no_doubts():
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", scfdrpca.FDRWarning)
        yield


def result(x, alpha=0.1, **options):
    """The stored result, whatever is doubtful about it."""
    with no_doubts():
        return fitted(x, alpha, check_values=False, **options).uns["fdr_pca"]


def svd_scores(x, k):
    """Centred scores from a plain float64 SVD, with scanpy's signs."""
    x = x.toarray().astype(float) if sparse.issparse(x) else np.asarray(x, float)
    u, s, vt = np.linalg.svd(x - x.mean(axis=0), full_matrices=False)
    return (u * s)[:, :k] * np.sign(vt[np.arange(k), np.abs(vt[:k]).argmax(axis=1)])


def assert_close(actual, expected, share=1e-4):
    """Equal to a share of the largest value."""
    assert np.shape(actual) == np.shape(expected)
    np.testing.assert_allclose(
        actual, expected, rtol=0, atol=share * np.abs(np.asarray(expected)).max(initial=0)
    )


def assert_same_pca(actual, expected):
    assert actual.uns["fdr_pca"]["n_comps"] == expected.uns["fdr_pca"]["n_comps"] > 0
    assert_close(actual.obsm["X_pca"], expected.obsm["X_pca"])
    assert_close(actual.uns["fdr_pca"]["fdr"][:20], expected.uns["fdr_pca"]["fdr"][:20], 1e-3)


def leaves(tree, path=""):
    """A nested mapping as a flat one."""
    if not isinstance(tree, Mapping):
        return {path: tree}
    return {p: leaf for name, branch in tree.items() for p, leaf in leaves(branch, f"{path}/{name}").items()}


def slots(adata):
    return leaves({"obsm": adata.obsm, "varm": adata.varm, "uns": adata.uns})


@contextmanager
def untouched(adata):
    before = slots(adata)
    yield
    after = slots(adata)
    assert after.keys() == before.keys()
    assert all(after[path] is before[path] for path in before)


def saved(adata, path):
    (adata.write_h5ad if path.suffix == ".h5ad" else adata.write_zarr)(path)
    return path


def loaded(path):
    return ad.read_h5ad(path) if path.suffix == ".h5ad" else ad.read_zarr(path)


def with_densities(n_rows, densities):
    """Random values, of which each column has its own share."""
    rng = np.random.default_rng(0)
    values = rng.uniform(1, 3, (n_rows, len(densities))) * (rng.random((n_rows, len(densities))) < densities)
    return values.astype(np.float32)


def in_halves(x):
    """A CSR array that stores each entry twice."""
    x = sparse.csr_array(x)
    return sparse.csr_array((x.data.repeat(2) / 2, x.indices.repeat(2), 2 * x.indptr), shape=x.shape)


def peak_bytes(call):
    tracemalloc.start()
    try:
        call()
        return tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
