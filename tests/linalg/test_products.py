"""Products with a matrix that is held in memory."""

import numpy as np
import pandas as pd
import pytest
from scipy import sparse

from scfdrpca._matrix.blocks import Block
from tests.linalg.support import loaded
from tests.support import (
    assert_close,
    assert_same_pca,
    clustered,
    expression,
    fitted,
    in_halves,
    no_doubts,
    reversed_rows,
    svd_scores,
    with_densities,
)

pytestmark = pytest.mark.usefixtures("size")


def with_idle_genes(n_cells, n_genes):
    """One that is not detected, a constant one and a copy."""
    x = expression(n_cells, n_genes)
    x[:, 1], x[:, 4], x[:, 9] = 0, 3, x[:, 6]
    return x


@pytest.mark.parametrize("store", [np.asarray, sparse.csr_array])
@pytest.mark.parametrize("n_batches", [1, 3, 40])
def test_every_sum_is_that_of_a_dense_regression(store, n_batches, small_blocks):
    x, batches, rng = expression(400, 90).astype(float), np.arange(400) % n_batches, np.random.default_rng(0)
    factors, right, left = rng.uniform(1, 2, 90), rng.normal(size=(90, 5)), rng.normal(size=(400, 5))
    products = loaded(store(x), batches)
    products.rescale(factors)
    residuals = x - pd.DataFrame(x).groupby(batches).transform("mean").to_numpy()
    z, preparation = residuals * factors / products.unit, products.centring
    block = Block.of(store(x), 0, None, np.arange(90), products.matrix.source.is_compiled)

    assert_close(products.times(right), z @ right, 1e-12)
    assert_close(products.transposed_times(left), z.T @ left, 1e-12)
    assert_close(preparation.dense(block), z, 1e-12)
    assert_close(preparation.row_squares(block, factors), z**2 @ factors, 1e-12)
    assert_close(products.column_squares(left**2), (z**2).T @ left**2, 1e-12)
    is_stored = (x != 0) | (store is np.asarray)
    assert_close(preparation.column_peaks(block), np.abs(residuals * is_stored).max(axis=0), 1e-12)


@pytest.mark.parametrize("n_vectors", [1, 32, 70])
@pytest.mark.parametrize(("dtype", "share"), [(np.float32, 1e-5), (np.float64, 1e-12)])
def test_the_gram_product_covers_each_vector(n_vectors, dtype, share):
    x = expression(300, 90)
    products, centred = loaded(sparse.csr_array(x)), x - x.mean(0, float)
    vectors = np.random.default_rng(0).normal(size=(90, n_vectors)).astype(dtype)
    assert_close(products.gram_times(vectors) * products.unit**2, centred.T @ (centred @ vectors), share)


@pytest.mark.parametrize("store", [sparse.csr_array, reversed_rows, in_halves])
@pytest.mark.parametrize("solver", ["covariance_eigh", "block_lanczos", "arpack"])
def test_idle_genes_change_no_result(store, solver):
    x = with_idle_genes(300, 500)
    adata = fitted(store(x), svd_solver=solver)
    assert_close(adata.obsm["X_pca"], svd_scores(x, 4))
    assert_same_pca(adata, fitted(x, svd_solver=solver))


def test_idle_genes_change_no_weights_under_covariates():
    x = with_idle_genes(300, 500)
    both = clustered(x), clustered(sparse.csr_array(x))
    for adata in both:
        adata.obs["batch"] = pd.Categorical(np.arange(300) % 2)
        fitted(adata, scale="noise", covariates="batch", svd_solver="block_lanczos")
    assert_same_pca(*both)


@pytest.mark.parametrize("value", [np.nan, np.inf])
def test_a_masked_gene_can_hold_anything(value):
    x = expression(300, 500)
    x[5, 0] = value
    adata = fitted(sparse.csr_array(x), mask_var=np.arange(500) > 0, svd_solver="block_lanczos")
    assert_close(adata.obsm["X_pca"], svd_scores(x[:, 1:], 4))


@pytest.mark.parametrize(("offset", "unit"), [(0, 1), (1e4, 1), (0, 1e-39), (0, 1e35)])
def test_sparse_scores_keep_single_precision(offset, unit):
    x = unit * with_densities(500, [1] + [0.3] * 39)
    x[:, 0] += offset
    with no_doubts():
        adata = fitted(sparse.csr_array(x), scale="noise", min_comps=5, check_values=False)
    assert_close(adata.obsm["X_pca"], (x - x.mean(axis=0, dtype=float)) @ adata.varm["PCs"], 1e-6)
