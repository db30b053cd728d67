"""Awkward input gives the clean input's result, or a message that names the cause."""

import numpy as np
import pandas as pd
import pytest
import scanpy as sc
from scipy import sparse
from threadpoolctl import threadpool_limits

import scfdrpca
from scfdrpca import FDRWarning
from tests.support import (
    assert_close,
    assert_same_pca,
    clustered,
    counts,
    expression,
    fitted,
    no_doubts,
    spiked,
    svd_scores,
)

X = expression()
BOTH_KINDS = pytest.mark.parametrize("kind", [np.asarray, sparse.csr_matrix])


def with_index_types(indices, indptr):
    x = sparse.csr_matrix(X)
    x.indices, x.indptr = x.indices.astype(indices), x.indptr.astype(indptr)
    return x


def messy(kind):
    """Each entry split in two halves, with stored zeros, in random order within its row."""
    rng = np.random.default_rng(0)
    x = X if kind is sparse.csr_matrix else X.T
    rows, columns = np.repeat(np.nonzero((x != 0) | (rng.random(x.shape) < 0.05)), 2, axis=1)
    order = np.lexsort((rng.random(len(rows)), rows))
    indptr = np.searchsorted(rows, np.arange(len(x) + 1))
    return kind((x[rows, columns][order] / 2, columns[order], indptr), shape=X.shape)


def buffers(x):
    return [x.data, x.indices, x.indptr] if sparse.issparse(x) else [x]


FORMS = {
    "csr_array": lambda: sparse.csr_array(X),
    "csc_array": lambda: sparse.csc_array(X),
    "int64 indices": lambda: with_index_types(np.int64, np.int64),
    "mixed indices": lambda: with_index_types(np.int32, np.int64),
    "messy csr": lambda: messy(sparse.csr_matrix),
    "messy csc": lambda: messy(sparse.csc_matrix),
    "fortran": lambda: np.asfortranarray(X),
    "strided": lambda: np.repeat(X, 2, axis=1)[:, ::2],
    "float64": lambda: X.astype(float),
    "big-endian": lambda: X.astype(">f4"),
}


@pytest.mark.parametrize("solver", ["covariance_eigh", "block_lanczos", "arpack"])
@pytest.mark.parametrize("form", FORMS)
def test_every_form_gives_one_result_and_is_only_read(form, solver):
    x = FORMS[form]()
    before = [buffer.copy() for buffer in buffers(x)]
    for buffer in buffers(x):
        buffer.flags.writeable = False
    assert_same_pca(fitted(x, svd_solver=solver), fitted(X, svd_solver=solver))
    for buffer, copy in zip(buffers(x), before, strict=True):
        np.testing.assert_array_equal(buffer, copy, strict=True)


@BOTH_KINDS
@pytest.mark.filterwarnings("ignore::anndata.ImplicitModificationWarning")
def test_a_view_gets_the_result_and_its_parent_does_not(kind):
    parent = clustered(kind(X))
    assert_same_pca(fitted(parent[100:, 20:]), fitted(X[100:, 20:]))
    assert not parent.obsm
    assert not parent.uns


@pytest.mark.parametrize("form", ["frame", "nullable frame", "sparse"])
def test_obsm_forms(form):
    adata = clustered()
    frame = pd.DataFrame(X, index=adata.obs_names)
    adata.obsm["m"] = {"frame": frame, "nullable frame": frame.astype("Float64"), "sparse": adata.X}[form]
    assert_same_pca(fitted(adata, obsm="m"), fitted(X))


def test_obsm_frame_with_text_names_the_column():
    adata = clustered()
    adata.obsm["m"] = pd.DataFrame(X, index=adata.obs_names).assign(donor="a")
    with pytest.raises(TypeError, match="not numeric: 'donor'"):
        fitted(adata, obsm="m")


@pytest.mark.parametrize("form", ["plain", "nullable", "array", "list", "series", "integers", "floats"])
def test_mask_forms(form):
    adata, mask = clustered(), np.arange(200) % 5 > 0
    adata.var["plain"], adata.var["nullable"] = mask, pd.array(mask, "boolean")
    adata.var["integers"], adata.var["floats"] = mask.astype(np.int32), mask.astype(float)
    fitted(
        adata,
        mask_var={"array": mask, "list": mask.tolist(), "series": adata.var["nullable"]}.get(form, form),
    )
    assert_same_pca(adata, fitted(X[:, mask]))
    assert not adata.varm["PCs"][~mask].any()


@BOTH_KINDS
@pytest.mark.parametrize("dtype", [bool, np.int8, np.uint8, np.int16, np.uint16, np.int32, np.int64])
def test_integers_do_not_overflow(dtype, kind):
    x = (
        counts() > 0
        if dtype is bool
        else np.minimum(counts(), 4).astype(dtype) * dtype(np.iinfo(dtype).max // 4)
    )
    with no_doubts():
        assert_close(fitted(kind(x), check_values=False).obsm["X_pca"], svd_scores(x, 4))


@BOTH_KINDS
@pytest.mark.parametrize("solver", ["covariance_eigh", "block_lanczos", "arpack"])
@pytest.mark.parametrize("shape", [(600, 200), (200, 600)])
@pytest.mark.parametrize(("shift", "unit"), [(1e4, 1), (0, 1e-25), (0, 1e25)])
def test_float32_with_a_large_mean_or_odd_units(shift, unit, shape, solver, kind):
    x = (expression(*shape) + np.float32(shift)) * np.float32(unit)
    assert_close(fitted(kind(x), svd_solver=solver).obsm["X_pca"], svd_scores(x, 4))


def test_float32_with_a_signal_that_dwarfs_the_bulk():
    x = spiked(500, 150, (3e3, 9, 7))[0].astype(np.float32)
    found = fitted(x, noise="equal").uns["fdr_pca"]
    expected = np.linalg.svd(x - x.mean(axis=0, dtype=float), compute_uv=False)
    np.testing.assert_allclose(found["singular_values"], expected, rtol=1e-5)


def test_float16():
    assert_close(fitted(X.astype(np.float16)).obsm["X_pca"], svd_scores(X.astype(np.float16), 4))


@BOTH_KINDS
def test_constant_genes_change_nothing(kind):
    adata = fitted(kind(np.hstack([np.zeros((600, 300)), X, np.full((600, 300), 0.3)]).astype(np.float32)))
    assert_same_pca(adata, fitted(X))
    assert not adata.varm["PCs"][:300].any()


def test_genes_left_constant_or_nan_by_subsetting_and_scaling():
    x = X[np.arange(600) % 5 > 0].copy()
    x[:, :8] = 0
    scaled = sc.pp.scale(x)
    assert_same_pca(fitted(scaled), fitted(scaled[:, 8:]))
    with np.errstate(invalid="ignore"), pytest.raises(ValueError, match=r"8 of its genes.*constant"):
        fitted((x - x.mean(axis=0)) / x.std(axis=0))


@BOTH_KINDS
def test_all_zero_cells_are_named(kind):
    x = np.vstack([X, np.zeros((30, 200), np.float32)])
    with pytest.warns(FDRWarning, match="30 of 630 cells are all zero"):
        scores = fitted(kind(x)).obsm["X_pca"]
    assert_close(scores[:600], svd_scores(X, 4))
    assert_close(
        scores[-1], np.linalg.lstsq(np.c_[X, np.ones(600)], svd_scores(X, 4), rcond=None)[0][-1], 1e-3
    )


@BOTH_KINDS
@pytest.mark.parametrize("shape", [(600, 200), (150, 600)])
@pytest.mark.parametrize(("axis", "name"), [(0, "cells"), (1, "genes")])
def test_stacking_twice_adds_no_evidence(axis, name, shape, kind):
    x = expression(*shape)
    twice = np.concatenate([x, x], axis=axis)
    with pytest.warns(FDRWarning, match=f"{name} are exact duplicates"):
        adata = fitted(kind(twice))
    assert_close(adata.uns["fdr_pca"]["fdr"][:20], fitted(x).uns["fdr_pca"]["fdr"][:20], 1e-3)
    assert_close(adata.obsm["X_pca"], svd_scores(twice, 4))


@pytest.mark.filterwarnings("ignore:Variable names are not unique")
def test_duplicate_gene_names():
    adata = clustered()
    adata.var_names = [f"gene{j // 2}" for j in range(200)]
    adata.var["highly_variable"] = np.arange(200) % 4 > 0
    assert_same_pca(fitted(adata), fitted(X[:, np.arange(200) % 4 > 0]))


def test_35_cells():
    x = expression(35, 2000)
    # Among so few cells, rare genes coincide.
    with pytest.warns(FDRWarning, match="genes are exact duplicates"):
        assert_close(fitted(x, side="cells").obsm["X_pca"], svd_scores(x, 4))


def test_a_30_marker_panel():
    x = spiked(3000, 30)[0]
    with pytest.warns(FDRWarning, match="use_rep='X_pca'"):
        assert_close(fitted(x).obsm["X_pca"], svd_scores(x, 4))


@BOTH_KINDS
@pytest.mark.parametrize("n_threads", [1, 2, 5])
def test_threads_and_blocks_change_neither_k_nor_signs(n_threads, kind, request):
    expected = fitted(X)
    request.getfixturevalue("small_blocks")
    with threadpool_limits(n_threads):
        assert_same_pca(fitted(kind(X)), expected)


def test_signs_hold_when_two_loadings_tie():
    x = spiked(400, 100)[0]
    x[:, 0] *= 3
    x[:, 1] = -x[:, 0]
    signs = set()
    for seed in range(8):
        adata = clustered(np.random.default_rng(seed).permutation(x))
        with no_doubts():
            scfdrpca.tl.fdr_pca(adata, min_comps=5)
        signs.add(tuple(np.sign(adata.varm["PCs"][0])))
    assert len(signs) == 1
