import anndata as ad
import dask.array as da
import numpy as np
import pandas as pd
import pytest
from scipy import sparse

import scfdrpca
from scfdrpca._linalg.gram import SINGLE_ROWS
from scfdrpca._matrix import Design, Matrix
from scfdrpca._matrix.blocks import csr_view
from scfdrpca._method.fit import fit
from scfdrpca._method.model import Options
from tests.support import assert_close, clustered, expression, fitted, saved

X = expression()


def sparse_bounds(indptr, n_columns):
    entries = np.broadcast_to(np.int32(0), indptr[-1])
    return Matrix.of(csr_view(indptr, entries, entries, n_columns)).source.bounds(n_columns)


@pytest.mark.parametrize("per_row", [1, 200, 5000])
@pytest.mark.parametrize("n_rows", [16_385, 100_000])
def test_like_rows_make_like_blocks(n_rows, per_row):
    heights = np.diff(sparse_bounds(per_row * np.arange(n_rows + 1), 2000))
    assert heights.sum() == n_rows
    assert np.ptp(heights) <= 2


def test_empty_rows_make_no_block_too_tall_for_single_precision():
    bounds = sparse_bounds(np.append(np.zeros(70_000, int), 2000 * np.arange(1000)), 2000)
    assert (bounds[0], bounds[-1]) == (0, 70_999)
    assert 0 < np.diff(bounds).min() <= np.diff(bounds).max() <= SINGLE_ROWS


@pytest.mark.parametrize(("n_columns", "n_blocks"), [(20, 4), (500, 8), (2000, 14)])
def test_narrow_rows_make_taller_blocks(n_columns, n_blocks):
    assert len(sparse_bounds(10 * np.arange(210_001), n_columns)) - 1 == n_blocks


def test_copies_of_a_gene_follow_their_first():
    matrix = Matrix.of(X[:, [0, 3, 6, 9, 3, 0, 3, 12]])
    assert matrix.leaders.tolist() == [0, 1, 2, 3, 1, 0, 1, 7]
    assert (matrix.kept.tolist(), matrix.n_copies.tolist()) == ([0, 1, 2, 3, 7], [2, 3, 1, 1, 1])


def backed(x, folder):
    return ad.read_h5ad(saved(clustered(x), folder / "a.h5ad"), backed="r").X


FORMS = {
    "dense": lambda folder: X,
    "csr": lambda folder: sparse.csr_matrix(X),
    "csc": lambda folder: sparse.csc_array(X),
    "backed dense": lambda folder: backed(X, folder),
    "backed csr": lambda folder: backed(sparse.csr_matrix(X), folder),
    "dask": lambda folder: da.from_array(X, chunks=(70, -1)),
    "lazy zarr": lambda folder: ad.experimental.read_lazy(saved(clustered(), folder / "a.zarr")).X,
}


@pytest.mark.parametrize("form", FORMS)
def test_chosen_rows_are_fitted_like_a_subset(form, tmp_path, small_blocks):
    # Whole blocks are left out at the start, in the middle and at the end.
    rows = np.array([a for a in (*range(90, 280), *range(370, 520)) if a % 7])
    subset = clustered(X[rows])
    subset.obs["batch"] = pd.Categorical(rows % 2)
    fitted(subset, 0.2, scale="noise", covariates="batch")

    design = Design.of(pd.DataFrame({"batch": pd.Categorical(np.arange(600) % 2)}))
    matrix = Matrix.of(FORMS[form](tmp_path), covariates=design, subset=rows)
    options = Options(0.2, "genes", "unequal", 1.0, 0, True, "auto", 0, scale="noise")
    assert_close(fit(matrix, options)[1][rows], subset.obsm["X_pca"])
    assert np.array_equal(sparse.csr_array(matrix.load(rows[[0, 5, 200]])).toarray(), X[rows[[0, 5, 200]]])


@pytest.mark.parametrize("module", ["cupy", "cupyx.scipy.sparse._csr"])
def test_an_array_on_the_gpu_is_told_the_way_to_the_host(module):
    on_gpu = type("ndarray", (), {"__module__": module, "shape": X.shape, "dtype": X.dtype})()
    with pytest.raises(TypeError, match=r"CuPy array on the GPU.*\.get\(\)"):
        scfdrpca.select_subspace(on_gpu)


def test_another_kind_of_array_is_named_with_its_library():
    other = type("ndarray", (), {"__module__": "elsewhere"})()
    with pytest.raises(TypeError, match=r"elsewhere\.ndarray is not supported"):
        scfdrpca.select_subspace(other)
