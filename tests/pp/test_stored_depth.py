"""What a later fit needs of a normalisation is stored, and not inferred from the values."""

import anndata as ad
import numpy as np
import pytest
import scanpy as sc

import scfdrpca
from benchmarks.data import thinned
from scfdrpca import FDRWarning
from scfdrpca.pp import informative_genes, normalize_depth, recipe_fdr
from scfdrpca.tl import fdr_pca
from tests.pp.support import dense, logged, unchanged, unequal
from tests.support import assert_close, assert_same_pca


@pytest.fixture(scope="module")
def normalised():
    adata = unequal()
    adata.layers["counts"] = adata.X
    return normalize_depth(adata, copy=True)


def fitted(adata, **options):
    return fdr_pca(adata, scale="noise", mask_var=None, copy=True, **options)


def test_rounded_values_keep_their_weights(normalised):
    rounded = normalised.copy()
    rounded.X.data = rounded.X.data.round(4)
    assert_same_pca(fitted(rounded), fitted(normalised))


def test_values_keep_their_weights_without_uns(normalised):
    joined = ad.concat([normalised[:300], normalised[300:]])
    assert not joined.uns
    assert_same_pca(fitted(joined), fitted(normalised))


def test_a_recipe_on_some_genes_leaves_the_totals_that_the_values_need(normalised):
    adata = normalised[:, :400].copy()
    expected = fitted(adata)
    recipe_fdr(adata, layer="counts", key_added="some")
    assert_same_pca(fitted(adata), expected)
    scfdrpca.tl.reselect(adata, key="some")


def test_nor_does_it_take_those_of_another_result():
    adata = recipe_fdr(unequal(), copy=True)
    adata = adata[:, adata.var["highly_variable"]].copy()
    scores = adata.obsm["X_pca"]
    recipe_fdr(adata, key_added="some")
    scfdrpca.tl.reselect(adata)
    assert_close(adata.obsm["X_pca"], scores)


@pytest.mark.parametrize("tool", [fdr_pca, informative_genes])
@pytest.mark.parametrize("options", [{}, {"depth": 50}])
def test_samples_that_were_normalised_apart_are_refused(tool, options):
    counts = unequal()
    samples = [counts[:300].copy(), thinned(counts[300:].copy(), 0.5, np.random.default_rng(0))]
    joined = ad.concat([normalize_depth(each, copy=True, **options) for each in samples])
    with (
        unchanged(joined),
        pytest.raises(ValueError, match=r"normalised apart.*Join the samples' counts first"),
    ):
        tool(joined)
    tool(ad.concat([normalize_depth(each, depth=50, target_sum=500, copy=True) for each in samples]))


def test_so_is_one_such_sample_beside_scanpys_values():
    counts = unequal()
    joined = ad.concat([normalize_depth(counts[:300], copy=True), logged(counts[300:])], join="outer")
    with pytest.raises(ValueError, match="normalised apart"):
        fdr_pca(joined)


def test_values_without_their_totals_are_refused(normalised):
    adata = normalised.copy()
    del adata.obs["fdr_total_counts"]
    with pytest.raises(ValueError, match=r"'fdr_total_counts'\] is gone"):
        fdr_pca(adata)


def test_moved_values_lose_their_weights_with_a_warning(normalised):
    adata = normalised.copy()
    adata.layers["moved"] = adata.X
    with pytest.warns(FDRWarning, match="all cells count alike.*layer='moved'"):
        fdr_pca(adata, layer="moved")


def test_a_matrix_that_was_made_anew_from_the_counts_gets_no_weights(normalised):
    adata = normalised.copy()
    adata.X = logged(unequal()).X
    assert_same_pca(fitted(adata), fitted(ad.AnnData(adata.X)))


@pytest.mark.parametrize("scaling", ["one total", "volume", "one sample"])
def test_scaled_counts_show_their_depth_whatever_their_totals(scaling):
    counts = unequal()
    scaled = counts.copy()
    sc.pp.normalize_total(scaled, target_sum=1e6)
    if scaling == "volume":
        scaled.X = dense(counts.X) / np.random.default_rng(0).uniform(50, 900, (600, 1))
    if scaling == "one sample":
        scaled = ad.concat([counts[:400], scaled[400:]])
    most_seen = np.argmax(dense(counts.X).sum(axis=0))
    counts, scaled = (
        recipe_fdr(each[:, np.arange(700) != most_seen], copy=True) for each in (counts, scaled)
    )
    assert scaled.uns["recipe_fdr"]["depth"] == dense(counts.layers["counts"]).sum(axis=1).min()
    assert_same_pca(scaled, counts)
    slim = scaled[::-1, scaled.var["highly_variable"]].copy()
    scfdrpca.tl.reselect(slim)
    assert_close(slim.obsm["X_pca"], counts.obsm["X_pca"][::-1])


def test_a_scaled_cell_without_a_single_count_of_1_gets_its_unit():
    counts = np.array([[2, 3, 0, 5, 9], [1, 1, 4, 0, 2], [0, 3, 4, 5, 8]])
    adata = ad.AnnData(counts * np.array([[0.37], [41.3], [7.7]]))
    normalize_depth(adata, check_values=False)
    np.testing.assert_array_equal(adata.obs["fdr_total_counts"], counts.sum(axis=1))
