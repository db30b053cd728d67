"""A sparse matrix that is held whole, with columns that do not count."""

import tracemalloc

import numpy as np
import pandas as pd
import pytest
from scipy import sparse

from scfdrpca._matrix.arrays import as_source
from scfdrpca._matrix.blocks import WholeBlock, runs
from scfdrpca._matrix.blocks.csr import Rows
from scfdrpca._matrix.blocks.panels import Operand
from scfdrpca._matrix.prepared import prepare
from scfdrpca._matrix.products import load
from scfdrpca._matrix.survey import survey
from tests.support import (
    assert_close,
    assert_same_pca,
    clustered,
    expression,
    fitted,
    reversed_rows,
    svd_scores,
)


def with_idle_genes(n_cells, n_genes):
    """One that is not detected, a constant one and a copy."""
    x = expression(n_cells, n_genes)
    x[:, 1], x[:, 4], x[:, 9] = 0, 3, x[:, 6]
    return x


def in_halves(x):
    x = sparse.csr_array(x)
    return sparse.csr_array((x.data.repeat(2) / 2, x.indices.repeat(2), 2 * x.indptr), shape=x.shape)


@pytest.mark.parametrize("n_vectors", [1, 5, 16])
@pytest.mark.parametrize("limit", [0, 10**6], ids=["rows", "runs"])
def test_other_columns_have_no_part_in_any_sum(n_vectors, limit, monkeypatch):
    monkeypatch.setattr(runs, "_MAX_ENTRIES", limit)
    x, rng, columns = expression(300, 50), np.random.default_rng(0), np.flatnonzero(np.arange(50) % 4)
    block, own = WholeBlock(Rows.of(reversed_rows(x)), columns), x[:, columns].astype(float)
    right, left = (rng.normal(size=(n, n_vectors)) for n in (len(columns), len(x)))
    shift, weights = rng.random((2, len(columns)))
    peaks = (np.abs(own - shift - left @ right.T) * (own != 0)).max(axis=0)

    assert_close(block.times(Operand.shifting(right, shift)), (own - shift) @ right, 1e-12)
    assert_close(block.transposed_times(left), own.T @ left, 1e-12)
    assert_close(block.row_squares(shift, weights), (own - shift) ** 2 @ weights, 1e-12)
    assert_close(block.column_peaks(shift, sparse.csr_array(left), right.T), peaks, 1e-12)
    assert np.array_equal(block.pick(np.array([3, 7])).as_array().toarray(), own[[3, 7]])
    assert np.array_equal(block.as_array().toarray(), own)


@pytest.mark.parametrize("n_vectors", [1, 32, 70])
@pytest.mark.parametrize(("dtype", "share"), [(np.float32, 1e-5), (np.float64, 1e-12)])
def test_the_gram_product_covers_each_vector(n_vectors, dtype, share):
    x = expression(300, 90)
    matrix, centred = prepare(survey(as_source(sparse.csr_array(x))), centre=True), x - x.mean(0, float)
    vectors = np.random.default_rng(0).normal(size=(90, n_vectors)).astype(dtype)
    assert_close(load(matrix).gram_times(vectors) * matrix.unit**2, centred.T @ (centred @ vectors), share)


@pytest.mark.parametrize("store", [sparse.csr_array, reversed_rows])
def test_idle_genes_cost_no_copy(store):
    x = store(with_idle_genes(6000, 600))
    matrix = prepare(survey(as_source(x)), centre=True)

    def use():
        loaded = load(matrix)
        return loaded.selected, loaded.gram_times(np.ones((597, 1)))

    use()  # Compiling takes memory too.
    tracemalloc.start()
    use()
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < x.data.nbytes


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
