from pathlib import Path

import anndata as ad
import dask.array as da
import numpy as np
import pandas as pd
import pytest
import scanpy as sc

import scfdrpca
from benchmarks.data import thinned
from scfdrpca import FDRWarning
from scfdrpca.pp import normalize_depth, recipe_fdr
from tests.pp.support import dense, logged, marked, unequal
from tests.support import assert_close, assert_same_pca, loaded, no_doubts, saved

MODALITIES = ("rna", "atac", "protein")


@pytest.fixture(scope="module", params=[None, np.inf])
def references(request):
    return {
        modality: recipe_fdr(marked(), modality=modality, depth=request.param, copy=True)
        for modality in MODALITIES
    }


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
    settings = {name: reference.uns["recipe_fdr"][name] for name in ("depth", "target_sum")}
    query = normalize_depth(one_type(), copy=True, **settings)
    assert_close(scores(ad.AnnData(query.to_df()), reference), expected(reference))
    assert_close(scores(query, reference), expected(reference))


def test_renamed_genes_and_a_later_run_still_take_counts(references):
    reference, query = references["rna"].copy(), one_type()
    reference.var_names = query.var_names = "new" + query.var_names
    assert_close(scores(query, reference), expected(reference))
    reference.X = reference.layers["counts"].copy()
    normalize_depth(reference)
    reference.var_names = query.var_names = "newer" + query.var_names
    scfdrpca.tl.fdr_pca(reference, 0.2, mask_var=np.arange(700) < 300)
    assert_close(scores(query, reference), expected(reference))


def test_a_run_on_other_values_takes_no_counts():
    reference = normalize_depth(marked(), copy=True)
    reference.X = marked().X
    del reference.uns["log1p"]
    sc.pp.normalize_total(reference, target_sum=300)
    sc.pp.log1p(reference)
    with no_doubts():
        scfdrpca.tl.fdr_pca(reference, 0.2)
    with pytest.raises(ValueError, match="raw counts"):
        scores(one_type(), reference)


def test_missing_proteins_that_never_vary_change_no_other_value():
    counts = marked(n_genes=300)
    counts.X = dense(counts.X)
    counts.X[:, 250:] = 20
    query = counts[:, :250].copy()
    with no_doubts():
        reference = recipe_fdr(counts, modality="protein", depth=np.inf, copy=True)
        found = scores(query, reference)
    # The missing proteins count towards each cell's factor, and take their mean.
    values = reference.X - reference.X.mean(axis=0)
    assert_close(found, values[:, :250] @ reference.varm["PCs"][:250])


@pytest.mark.parametrize("has_counts", [True, False])
def test_a_refit_after_dropping_cells_and_genes_keeps_the_recipe(has_counts):
    counts = unequal()
    reference = normalize_depth(counts, copy=True)
    if has_counts:
        reference.layers["counts"] = counts.X
    reference = reference[100:, np.arange(700) % 7 > 0].copy()
    scfdrpca.tl.fdr_pca(reference, 0.2, scale="noise")
    assert_close(scores(counts, reference)[100:], reference.obsm["X_pca"])
    assert "binomial downsampling" in scfdrpca.get.report(reference, details=True)


@pytest.mark.parametrize(("of_reference", "of_query"), [(0.25, 1), (np.linspace(0.2, 1, 600), 0.25)])
def test_a_deeper_or_shallower_query_has_the_means_of_its_types(of_reference, of_query):
    rng = np.random.default_rng(0)
    counts = marked((600,) * 4)
    offsets = {}
    for depth in (None, np.inf):
        query = thinned(counts[600:].copy(), of_query, rng)
        reference = recipe_fdr(thinned(counts[:600].copy(), of_reference, rng), depth=depth, copy=True)
        alike = thinned(counts[600:].copy(), np.resize(of_reference, 1800), rng)
        scfdrpca.tl.project(query, reference)
        scfdrpca.tl.project(alike, reference)
        means = [
            pd.DataFrame(each.obsm["X_pca"][:, :3]).groupby(each.obs["type"].to_numpy()).mean()
            for each in (query, alike)
        ]
        offsets[depth] = np.linalg.norm(means[0] - means[1]) / np.linalg.norm(means[1])
    assert offsets[None] < 0.05 < offsets[np.inf]


def test_a_far_shallower_query_is_told_the_cure():
    reference = recipe_fdr(marked(), copy=True)
    query = thinned(marked(), 0.1, np.random.default_rng(0))
    with pytest.warns(FDRWarning, match=r"far below.*depth=\d+"):
        scores(query, reference)


@pytest.mark.parametrize(
    ("prepare", "message"),
    [
        (logged, "plain logarithms"),
        (lambda counts: normalize_depth(counts, depth=90, copy=True), "depth of 90"),
    ],
)
def test_a_query_that_was_normalised_otherwise_is_refused(prepare, message):
    with pytest.raises(ValueError, match=message):
        scores(prepare(one_type()), recipe_fdr(marked(), copy=True))


@pytest.mark.parametrize(("modality", "key"), [*((each, None) for each in MODALITIES), ("rna", "refit")])
@pytest.mark.parametrize("is_rewritten", [False, True])
def test_a_reference_of_release_0_3_gives_counts_the_same_scores(modality, key, is_rewritten):
    """That release ran the recipe on ``marked((40, 40, 40), n_genes=120)``, and a later fit with a mask."""
    reference = loaded(Path(__file__).parents[1] / "store" / "saved" / f"recipe_0.3_{modality}.h5ad")
    stored = reference.obsm[key or "X_pca"]
    query = ad.AnnData(reference.to_df("counts")[:50])
    with no_doubts():
        if is_rewritten:
            scfdrpca.tl.reselect(reference, key=key)
        scfdrpca.tl.project(query, reference, key=key)
    assert_close(query.obsm[key or "X_pca"], stored[:50], 1e-5)


@pytest.mark.parametrize("modality", MODALITIES)
def test_an_infinite_depth_repeats_release_0_3(modality):
    saved_then = loaded(Path(__file__).parents[1] / "store" / "saved" / f"recipe_0.3_{modality}.h5ad")
    adata = saved_then.copy()
    with no_doubts():
        recipe_fdr(adata, modality=modality, depth=np.inf, scale=None if modality == "atac" else "noise")
    assert_close(dense(adata.X), dense(saved_then.X), 1e-6)
    assert_same_pca(adata, saved_then)
