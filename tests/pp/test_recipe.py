import warnings

import anndata as ad
import dask.array as da
import numpy as np
import pandas as pd
import pytest
import scanpy as sc
from scipy import sparse

import scfdrpca
from benchmarks.embedding import recovery
from scfdrpca import FDRWarning
from scfdrpca.pp import recipe_fdr
from tests.pp.support import FORMS, dense, logged, marked, unchanged, unequal
from tests.support import assert_close, assert_same_pca, loaded, no_doubts, saved


@pytest.fixture(scope="module")
def done():
    return recipe_fdr(marked(), copy=True)


def test_it_equals_its_steps(done):
    counts = marked()
    steps = scfdrpca.pp.normalize_depth(counts, copy=True)
    scfdrpca.pp.informative_genes(steps)
    scfdrpca.tl.fdr_pca(steps, 0.2, scale="noise")
    assert_same_pca(done, steps)
    pd.testing.assert_frame_equal(done.var, steps.var, check_like=True, atol=1e-4, rtol=1e-2)
    np.testing.assert_array_equal(dense(done.layers["counts"]), dense(counts.X))
    assert set(done.uns) == {*steps.uns, "recipe_fdr"} - {"normalize_depth"}


@pytest.mark.parametrize(("times", "given", "expected"), [(8, None, 1e4), (50, None, None), (1, 500, 500)])
def test_the_target(times, given, expected):
    adata = marked(n_genes=700)
    adata.X *= times
    expected = expected or np.median(dense(adata.X).sum(axis=1))
    assert recipe_fdr(adata, target_sum=given, copy=True).uns["recipe_fdr"]["target_sum"] == expected
    scfdrpca.pp.normalize_depth(adata, depth=np.inf, target_sum=given)
    np.testing.assert_allclose(np.expm1(dense(adata.X)).sum(axis=1), expected, rtol=1e-4)


@pytest.mark.parametrize("depth", [None, np.inf])
def test_atac_gets_tf_idf_and_the_side_of_the_cells(depth):
    adata = marked()
    x = np.minimum(dense(adata.X), 1)
    x[:, -1], x[3:, -2] = 0, 0
    adata.X = sparse.csr_matrix(x)
    recipe_fdr(adata, modality="atac", depth=depth)
    idf = len(x) / np.maximum(x.sum(axis=0), 1)
    assert_close(dense(adata.X), np.log1p(x / x.sum(axis=1, keepdims=True) * idf * 1e4), 1e-6)
    np.testing.assert_array_equal(adata.var["highly_variable"], np.arange(700) < 698)
    assert adata.uns["fdr_pca"]["params"]["side"] == "cells"


@pytest.mark.parametrize("depth", [None, np.inf])
def test_proteins_get_a_clr_within_each_cell(depth):
    adata = marked(n_genes=200)
    x, adata.var["highly_variable"] = dense(adata.X), False
    recipe_fdr(adata, modality="protein", depth=depth)
    geometric_means = np.prod((1.0 + x.astype(float)) ** (1 / 200), axis=1, keepdims=True)
    assert_close(dense(adata.X), np.log1p(x / geometric_means), 1e-5)
    assert adata.var["highly_variable"].all()


@pytest.mark.parametrize("form", FORMS)
def test_every_form_of_counts_gives_the_same_and_is_kept(form, done):
    adata = marked()
    adata.X = counts = FORMS[form](adata.X)
    recipe_fdr(adata)
    assert adata.layers["counts"] is counts
    np.testing.assert_array_equal(dense(counts), dense(done.layers["counts"]))
    assert isinstance(adata.X, da.Array) == ("dask" in form)
    assert_close(dense(adata.X), dense(done.X), 1e-6)
    assert_same_pca(adata, done)


def test_a_lazily_read_file_stays_lazy(tmp_path):
    counts = marked()
    counts.obs["batch"] = pd.Categorical(np.arange(600) % 2)
    path = saved(counts, tmp_path / "a.h5ad")
    lazy = ad.experimental.read_lazy(path)
    recipe_fdr(lazy, covariates="batch")
    assert isinstance(lazy.X, da.Array)
    assert_same_pca(lazy, recipe_fdr(counts, covariates="batch", copy=True))


@pytest.mark.filterwarnings("ignore::anndata.ImplicitModificationWarning")
@pytest.mark.parametrize("form", ["integers", "dense"])
def test_a_view_or_a_copy_leaves_the_original(form):
    adata = marked()
    adata.X = FORMS[form](adata.X)
    with unchanged(adata):
        view = adata[:500]
        recipe_fdr(view)
        assert_same_pca(view, recipe_fdr(adata[:500], copy=True))
        copied = recipe_fdr(adata, copy=True)
        copied.layers["counts"] *= 2
    np.testing.assert_array_equal(dense(view.layers["counts"]), dense(adata.X)[:500])


def test_raw_and_an_equal_layer_stay(done):
    adata = marked()
    adata.raw = adata
    adata.layers["counts"] = mine = dense(adata.X).astype(int)
    recipe_fdr(adata)
    assert adata.layers["counts"] is mine
    np.testing.assert_array_equal(dense(adata.raw.X), mine)
    assert_same_pca(adata, done)


def test_a_layer_that_differs_is_not_overwritten():
    adata = marked()
    adata.layers["counts"] = dense(adata.X)
    adata.layers["counts"][-1, -1] += 1
    with unchanged(adata), pytest.raises(ValueError, match=r"differs from adata\.X"):
        recipe_fdr(adata)


@pytest.mark.parametrize("layer", [None, "counts"])
@pytest.mark.parametrize("depth", [None, np.inf])
def test_a_subset_of_a_result_is_run_again_as_it_is(depth, layer):
    counts = unequal(sizes=(120,) * 5)
    subset = np.ix_(counts.obs["type"] > 0, np.arange(700) % 9 > 0)
    adata = recipe_fdr(counts, depth=depth, copy=True)[subset[0].ravel()][:, subset[1].ravel()].copy()
    before = adata.X
    recipe_fdr(adata, layer=layer)
    fresh = recipe_fdr(counts[subset[0].ravel()][:, subset[1].ravel()], copy=True)
    assert_same_pca(adata, fresh)
    np.testing.assert_array_equal(dense(adata.X), dense(before))
    np.testing.assert_array_equal(dense(adata.layers["counts"]), dense(counts.X)[subset])


def test_another_modality_drops_what_described_the_earlier_run(done):
    adata = done.copy()
    recipe_fdr(adata, modality="atac", scale=None)
    assert not {"fdr_pca_scale", "signal_share"} & set(adata.var)


@pytest.mark.parametrize("place", ["layer", "lazy layer", "backed", "backed dense", "backed csc"])
def test_from_a_layer_or_a_file_no_matrix_changes_and_all_tools_go_on(place, tmp_path):
    counts = unequal()
    expected = recipe_fdr(counts, copy=True)
    if "layer" in place:
        adata = ad.AnnData(np.ones(counts.shape), obs=counts.obs, var=counts.var)
        adata.layers["umis"] = FORMS["sparse dask"](counts.X) if "lazy" in place else counts.X
        matrices = adata.X, adata.layers["umis"]
        recipe_fdr(adata, layer="umis")
        assert adata.X is matrices[0]
        assert adata.layers["umis"] is matrices[1]
    else:
        counts.X = FORMS.get(place.split()[-1], sparse.csr_matrix)(counts.X)
        adata = ad.read_h5ad(saved(counts, tmp_path / "a.h5ad"), backed="r")
        recipe_fdr(adata)
    assert "counts" not in adata.layers
    assert "log1p" not in adata.uns
    assert_same_pca(adata, expected)
    for each in (adata, expected):
        scfdrpca.tl.reselect(each, 0.5)
        scfdrpca.tl.significant_genes(each)
        scfdrpca.tl.calibrate(each, "type", n_draws=1)
    assert_same_pca(adata, expected)
    assert_close(*(np.nan_to_num(each.varm["fdr_pca_zscores"][:, :3]) for each in (adata, expected)))
    assert_close(*(scfdrpca.get.denoised(each, ["g0", "g699"]).to_numpy() for each in (adata, expected)))
    assert scfdrpca.get.report(adata) == scfdrpca.get.report(expected)
    assert_close(scfdrpca.tl.project(unequal(), adata, copy=True).obsm["X_pca"], expected.obsm["X_pca"])


def test_counts_are_read_with_their_first_totals_after_genes_are_dropped():
    counts = unequal()
    counts.layers["counts"] = counts.X
    recipe_fdr(counts, layer="counts")
    adata = counts[::-1, counts.var["highly_variable"]].copy()
    scfdrpca.tl.reselect(adata)
    assert_close(adata.obsm["X_pca"], counts.obsm["X_pca"][::-1])
    adata.obs["fdr_total_counts"] *= 2
    with pytest.raises(ValueError, match="totals in obs have changed"):
        scfdrpca.tl.reselect(adata)


@pytest.mark.parametrize("value", [-1, np.nan, np.inf])
def test_one_value_that_is_no_count_is_refused(value):
    adata = marked()
    adata.X.data[-1] = value
    with unchanged(adata), pytest.raises(ValueError, match="does not hold counts"):
        recipe_fdr(adata)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"alpha": 30}, "alpha"),
        ({"modality": "adt"}, "'protein'"),
        ({"layer": "counts"}, "not in adata.layers"),
        ({"obsm": "X_pca"}, "takes no 'obsm'"),
        ({"depth": -1}, "depth must be"),
        ({"modality": "atac", "n_top_genes": 100}, "only for RNA"),
        ({"target_sum": -1}, "positive"),
        ({"covariates": "donor"}, "not in adata.obs"),
        ({"side": "left"}, "side"),
    ],
)
def test_bad_arguments(options, message):
    adata = marked()
    with unchanged(adata), pytest.raises((ValueError, TypeError), match=message):
        recipe_fdr(adata, **options)


def test_empty_cells_stay_and_their_warning_as_an_error_changes_nothing():
    adata = marked()
    adata.X = dense(adata.X) * (np.arange(600) > 1)[:, None]
    with unchanged(adata), warnings.catch_warnings():
        warnings.simplefilter("error", FDRWarning)
        with pytest.raises(FDRWarning, match="2 of 600 cells are all zero"):
            recipe_fdr(adata)
    with no_doubts():
        recipe_fdr(adata)
    assert not adata.X[:2].any()
    assert np.isfinite(adata.obsm["X_pca"]).all()


def test_an_interrupt_at_the_last_write_changes_nothing():
    class Interrupted(ad.AnnData):
        def __setattr__(self, name, value):
            super().__setattr__(name, value)
            if name == "X" and "recipe_fdr" in getattr(self, "_uns", ()) and value.data[0] % 1:
                raise KeyboardInterrupt

    adata = marked()
    adata.var["highly_variable_nbatches"] = 1
    adata.__class__ = Interrupted
    with unchanged(adata), pytest.raises(KeyboardInterrupt):
        recipe_fdr(adata)


def test_no_signal_gives_no_components():
    adata = marked(fold=1)
    with pytest.warns(FDRWarning, match="No signal|No component passes") as caught:
        recipe_fdr(adata)
    assert any("No signal" in str(each.message) for each in caught)
    assert adata.obsm["X_pca"].shape == (600, 0)


def test_duplicate_names_options_and_other_entries(done):
    adata = marked()
    adata.var_names = ["twice", "twice", *adata.var_names[2:]]
    adata.obsm["table"], adata.uns["mine"] = adata.obs.copy(), {"a": 1}
    with warnings.catch_warnings():
        warnings.simplefilter("error", UserWarning)
        recipe_fdr(adata, key_added="k", dtype="float64", scale=None)
    assert set(adata.obsm) == {"table", "k"}
    assert adata.obsm["k"].dtype == np.float64
    assert "fdr_k_scale" not in adata.var
    assert adata.uns["mine"] == {"a": 1}


@pytest.mark.parametrize("name", ["a.h5ad", "a.zarr"])
def test_scanpy_and_our_tools_go_on_after_a_reload(name, done, tmp_path):
    adata = loaded(saved(done.copy(), tmp_path / name))
    adata.obs["type"] = adata.obs["type"].astype(str).astype("category")
    scfdrpca.tl.reselect(adata, 0.1)
    scfdrpca.tl.significant_genes(adata)
    sc.tl.rank_genes_groups(adata, "type", method="t-test")
    assert adata.var["marks"][sc.get.rank_genes_groups_df(adata, "2")["names"][0]] == 2


@pytest.mark.mudata
def test_the_modalities_of_a_mudata(done):
    import mudata

    proteins = marked(n_genes=200)
    proteins.var_names = "p" + proteins.var_names
    both = mudata.MuData({"rna": marked(), "adt": proteins})
    recipe_fdr(both["rna"])
    recipe_fdr(both["adt"], modality="protein")
    assert_same_pca(both["rna"], done)
    assert both["adt"].obsm["X_pca"].shape[1] >= 3
    with pytest.raises(TypeError, match="pass one modality"):
        recipe_fdr(both)


def test_sorted_blood_cells_part_far_better_than_on_variable_genes(real_data):
    adata = real_data.counts("zheng_sorted")
    labels, usual = pd.factorize(adata.obs["cell_type"])[0], logged(adata)
    sc.pp.highly_variable_genes(usual, n_top_genes=2000, subset=True)
    recipe_fdr(adata)
    assert recovery(adata.obsm["X_pca"], labels) > recovery(sc.pp.pca(usual.X, n_comps=10), labels) + 8
