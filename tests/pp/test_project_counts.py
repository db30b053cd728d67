import anndata as ad
import dask.array as da
import numpy as np
import pytest
import scanpy as sc

import scfdrpca
from scfdrpca import FDRWarning
from scfdrpca.pp import recipe_fdr
from tests.pp.support import dense, marked
from tests.support import assert_close, loaded, no_doubts, saved

MODALITIES = ("rna", "atac", "protein")


@pytest.fixture(scope="module")
def references():
    return {modality: recipe_fdr(marked(), modality=modality, copy=True) for modality in MODALITIES}


def scores(query, reference):
    scfdrpca.tl.project(query, reference)
    return query.obsm["X_pca"]


def one_type():
    """Its own median total and its own IDF are far from the reference's."""
    counts = marked()
    return counts[counts.obs["type"] == 0].copy()


def expected(reference):
    return reference.obsm["X_pca"][reference.obs["type"] == 0]


@pytest.mark.parametrize("modality", MODALITIES)
@pytest.mark.parametrize("form", ["csr", "dense", "backed", "dask"])
def test_cells_of_the_reference_get_their_scores(modality, form, references, tmp_path):
    query = one_type()
    if form == "backed":
        query = ad.read_h5ad(saved(query, tmp_path / "q.h5ad"), backed="r")
    elif form != "csr":
        query.X = dense(query.X).astype(int) if form == "dense" else da.from_array(dense(query.X), (40, -1))
    assert_close(scores(query, references[modality]), expected(references[modality]))
    np.testing.assert_array_equal(dense(query.X[:]), dense(one_type().X))


@pytest.mark.parametrize("modality", MODALITIES)
@pytest.mark.parametrize("name", ["a.h5ad", "a.zarr"])
def test_other_and_reordered_features_after_a_subset_and_a_reload(modality, name, references, tmp_path):
    reference = references[modality]
    slim = loaded(saved(reference[:, reference.var["highly_variable"]].copy(), tmp_path / name))
    extra = one_type()
    extra.var_names = "other" + extra.var_names
    query = ad.concat([extra, one_type()[:, ::-1]], axis="var")
    assert_close(scores(query, slim), expected(reference))


@pytest.mark.parametrize("modality", ["rna", "protein"])
def test_missing_features_count_as_in_the_reference(modality, references):
    reference = references[modality]
    query = one_type()[:, :350].copy()
    with pytest.warns(FDRWarning, match="total is estimated|lacks") as caught:
        found = scores(query, reference)
    assert any("only 350 of the reference's 700" in str(each.message) for each in caught)
    # Half of the total, taken for the whole, would move the type by a third.
    assert_close(found.mean(axis=0), expected(reference).mean(axis=0), 0.15)


def test_a_normalised_query_is_taken_as_it_is(references):
    reference = references["rna"]
    query = ad.AnnData(reference[reference.obs["type"] == 0].to_df())
    assert_close(scores(query, reference), expected(reference))


def test_renamed_genes_and_a_later_run_still_take_counts(references):
    reference, query = references["rna"].copy(), one_type()
    reference.var_names = query.var_names = "new" + query.var_names
    assert_close(scores(query, reference), expected(reference))
    scfdrpca.tl.fdr_pca(reference, 0.2, mask_var=np.arange(700) < 300)
    assert_close(scores(query, reference), expected(reference))


def test_a_run_on_other_values_takes_no_counts(references):
    reference = references["rna"].copy()
    reference.X = reference.layers["counts"].copy()
    sc.pp.normalize_total(reference, target_sum=300)
    sc.pp.log1p(reference)
    with no_doubts():
        scfdrpca.tl.fdr_pca(reference, 0.2)
    with pytest.raises(ValueError, match="raw counts"):
        scores(one_type(), reference)


def test_missing_proteins_that_never_vary_change_no_score():
    counts = marked(n_genes=300)
    counts.X = dense(counts.X)
    counts.X[:, 250:] = 20
    query = counts[:, :250].copy()
    with no_doubts():
        reference = recipe_fdr(counts, modality="protein", copy=True)
        # Their values follow the cell's factor, so they are left out of the fit.
        scfdrpca.tl.fdr_pca(reference, 0.2, mask_var=np.arange(300) < 250)
        assert_close(scores(query, reference), reference.obsm["X_pca"])
