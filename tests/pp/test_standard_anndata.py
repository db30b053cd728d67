"""The recipe leaves an AnnData that other tools read rightly."""

import anndata as ad
import numpy as np
import pytest
import scanpy as sc

import scfdrpca
from scfdrpca.pp import normalize_depth, recipe_fdr
from tests.pp.support import FORMS, dense, logged, mixed, unequal
from tests.support import assert_close, assert_same_pca, loaded, saved


@pytest.fixture(scope="module")
def done():
    return recipe_fdr(unequal(), copy=True)


@pytest.mark.parametrize("form", ["integers", "csc", "dense", "sparse dask"])
@pytest.mark.parametrize("options", [{}, {"depth": 60, "target_sum": 500}])
def test_x_is_scanpys(form, options):
    adata = unequal()
    adata.X = FORMS[form](adata.X)
    expected = logged(adata, 1e4)
    recipe_fdr(adata, **options)
    assert adata.X.dtype == expected.X.dtype
    np.testing.assert_allclose(dense(adata.X), dense(expected.X), rtol=2e-7)
    assert adata.uns["log1p"] == expected.uns["log1p"] == {"base": None}


@pytest.mark.parametrize("name", ["a.h5ad", "a.zarr"])
def test_the_mark_keeps_its_base_in_a_file(name, done, tmp_path):
    assert loaded(saved(done.copy(), tmp_path / name)).uns["log1p"]["base"] is None


def test_a_cell_has_the_same_values_whatever_other_cells_are_there(done):
    is_deep = (done.obs["fdr_total_counts"] > 300).to_numpy()
    cut = recipe_fdr(unequal()[is_deep], copy=True)
    np.testing.assert_array_equal(dense(cut.X), dense(done.X)[is_deep])


def test_the_scores_are_those_from_a_layer(done):
    adata = logged(unequal())
    adata.layers["umis"] = unequal().X
    recipe_fdr(adata, layer="umis")
    np.testing.assert_array_equal(adata.obsm["X_pca"], done.obsm["X_pca"])


def test_a_later_fdr_pca_reads_scanpys_values(done):
    usual = ad.AnnData(logged(unequal(), 1e4).X, var=done.var[["highly_variable"]])
    assert_same_pca(*(scfdrpca.tl.fdr_pca(each, copy=True) for each in (done, usual)))


@pytest.mark.parametrize("change", [lambda adata: None, sc.pp.scale, lambda adata: adata.uns.clear()])
@pytest.mark.filterwarnings("ignore:zero-centering a sparse")
def test_a_rerun_starts_from_the_counts_and_leaves_x(change, done):
    adata = done.copy()
    change(adata)
    x = adata.X
    before = dense(x).copy()
    recipe_fdr(adata)
    assert adata.X is x
    np.testing.assert_array_equal(dense(x), before)
    assert_same_pca(adata, done)


def test_counts_that_were_put_back_are_normalised_again(done):
    adata = done.copy()
    adata.X = adata.layers["counts"].copy()
    recipe_fdr(adata)
    np.testing.assert_array_equal(dense(adata.X), dense(done.X))


def test_corrected_counts_beside_the_raw_ones_are_not_passed_over():
    adata = unequal()
    adata.layers["counts"] = adata.X.copy()
    adata.X.data -= 0.2 * np.random.default_rng(0).random(adata.X.nnz, np.float32)
    with pytest.raises(ValueError, match=r"differs from adata\.X"):
        recipe_fdr(adata)


@pytest.mark.parametrize("modality", ["rna", "protein"])
def test_each_modality_gets_its_own_values_whichever_is_fitted(modality):
    both, parts = mixed()
    recipe_fdr(both, modality=modality)
    assert_close(dense(both[:, parts["rna"].var_names].X), dense(logged(parts["rna"], 1e4).X), 1e-6)
    proteins = dense(parts["protein"].X).astype(float)
    clr = np.log1p(proteins / np.exp(np.log1p(proteins).mean(axis=1, keepdims=True)))
    assert_close(dense(both[:, parts["protein"].var_names].X), clr, 1e-5)


def test_a_cut_of_the_dispersions_at_0_keeps_the_markers_alone(done):
    dispersions = done.var["dispersions_norm"]
    assert dispersions.mean() == pytest.approx(0, abs=1e-9)
    assert dispersions.std(ddof=0) == pytest.approx(1)
    np.testing.assert_array_equal(dispersions > 0, done.var["marks"] >= 0)


def test_normalising_a_layer_leaves_the_mark_of_x():
    adata = unequal()
    adata.layers["spliced"] = adata.X.copy()
    normalize_depth(adata, layer="spliced")
    assert "log1p" not in adata.uns
    adata.layers["unspliced"] = adata.X.copy()
    sc.pp.log1p(adata, base=2)
    normalize_depth(adata, layer="unspliced")
    assert adata.uns["log1p"] == {"base": 2}
