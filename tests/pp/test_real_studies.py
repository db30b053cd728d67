"""Inputs as real studies have them: each gives the clean result, or an error with its true cause."""

import anndata as ad
import numpy as np
import pandas as pd
import pytest
from scipy import sparse

from benchmarks.verdict import clones, cytometry, imaging_panel, replicates
from scfdrpca import FDRWarning, get, tl
from scfdrpca.pp import informative_genes, normalize_depth, recipe_fdr
from tests.pp.support import FORMS, dense, logged, marked, mixed, unchanged, unequal
from tests.support import assert_same_pca, loaded, no_doubts, saved


@pytest.fixture(scope="module")
def done():
    return recipe_fdr(unequal(), copy=True)


# --- Genes that are kept out of the choice ---


def test_excluded_genes_are_not_chosen_but_count_in_the_totals(done, tmp_path):
    adata = unequal()
    adata.var["allowed"] = adata.var["marks"] != 0
    recipe_fdr(adata, mask_var="allowed")
    assert not adata.var["highly_variable"][~adata.var["allowed"]].any()
    assert adata.var["highly_variable"][adata.var["marks"] > 0].all()
    pd.testing.assert_series_equal(adata.obs["fdr_total_counts"], done.obs["fdr_total_counts"])
    np.testing.assert_array_equal(dense(adata.X), dense(done.X))
    assert "The choice excluded 30 genes beforehand, such as g" in get.report(
        loaded(saved(adata, tmp_path / "a.h5ad"))
    )

    steps = normalize_depth(unequal(), copy=True)
    informative_genes(steps, mask_var=adata.var["allowed"].to_numpy())
    pd.testing.assert_series_equal(steps.var["highly_variable"], adata.var["highly_variable"])
    recipe_fdr(adata)
    assert "excluded" not in get.report(adata)
    assert "signal_allowed" not in adata.var


def test_calibrating_keeps_those_genes_out_too():
    adata = unequal()
    with no_doubts():
        recipe_fdr(adata, mask_var=adata.var["marks"] < 1, n_top_genes=200)
    assert tl.calibrate(adata, "type", n_draws=2)["n_comps"].max() < 2.5


def test_a_mask_that_leaves_too_few_genes_is_blamed():
    with pytest.raises(ValueError, match="5 allowed genes"):
        recipe_fdr(unequal(), mask_var=np.arange(700) < 5)


def test_the_components_say_how_few_genes_carry_them():
    rng = np.random.default_rng(0)
    x = rng.normal(size=(2000, 300))
    x[:, :9] += 6 * rng.normal(size=(2000, 1))
    x[:, 100:299] += 0.6 * rng.normal(size=(2000, 1))
    with no_doubts():
        table = get.components(tl.fdr_pca(ad.AnnData(x), copy=True))
    assert table["n_genes"][1] == 5
    assert 85 <= table["n_genes"][2] <= 100


# --- Files that hold only logarithms ---


LOGARITHMS = {
    "per 10,000": lambda x: np.log1p(x / x.sum(axis=1, keepdims=True) * 1e4),
    "log2 of CPM": lambda x: np.log2(1 + x / x.sum(axis=1, keepdims=True) * 1e6),
    "log10 by size factors": lambda x: np.log10(1 + x / np.linspace(0.5, 2, len(x))[:, None]),
    "log2 of counts": lambda x: np.log2(1 + x),
    "log of counts": np.log1p,
}


@pytest.mark.parametrize("kind", LOGARITHMS)
def test_the_counts_are_taken_back_from_plain_logarithms(kind, done):
    adata = unequal()
    values = adata.X = sparse.csr_matrix(LOGARITHMS[kind](dense(adata.X)), dtype=np.float32)
    recipe_fdr(adata)
    assert adata.X is values
    assert "log1p" not in adata.uns
    np.testing.assert_array_equal(dense(adata.layers["counts"]), dense(done.layers["counts"]))
    assert_same_pca(adata, done)
    assert_same_pca(recipe_fdr(adata, copy=True), done)


@pytest.mark.parametrize("form", ["dense", "sparse dask"])
def test_logarithms_in_other_arrays(form, done):
    adata = logged(unequal())
    adata.X = FORMS[form](adata.X)
    assert_same_pca(recipe_fdr(adata, copy=True), done)


def test_logarithms_in_a_backed_file_get_the_cure(tmp_path):
    backed = ad.read_h5ad(saved(logged(unequal()), tmp_path / "a.h5ad"), backed="r")
    with pytest.raises(ValueError, match=r"not in a backed file.*read_lazy"):
        recipe_fdr(backed)


@pytest.mark.parametrize("kind", LOGARITHMS)
def test_normalize_depth_does_not_take_logarithms_again(kind):
    adata = unequal()
    adata.X = LOGARITHMS[kind](dense(adata.X))
    with pytest.raises(ValueError, match="look log-transformed"):
        normalize_depth(adata)


@pytest.mark.parametrize("kind", ["per 10,000", "log2 of counts"])
@pytest.mark.parametrize("n_logged", [20, 550])
def test_one_logged_sample_among_counts_is_refused(kind, n_logged):
    adata = unequal()
    x = dense(adata.X)
    x[-n_logged:] = LOGARITHMS[kind](x[-n_logged:])
    adata.X = sparse.csr_matrix(x)
    with unchanged(adata), pytest.raises(ValueError, match=f"logarithms for about {n_logged} others"):
        recipe_fdr(adata)


# --- Features of several kinds ---


@pytest.mark.parametrize(
    ("name", "message"), [(np.nan, "no type, as after"), ("mRNA", r"unknown type \('mRNA")]
)
def test_features_of_no_known_type_are_not_dropped_in_silence(name, message):
    both, _ = mixed()
    both.var["feature_types"] = np.where(np.arange(850) < 155, both.var["feature_types"].astype(object), name)
    for function in (recipe_fdr, normalize_depth):
        with pytest.raises(ValueError, match=f"{message}.* 695 features"):
            function(both)


@pytest.mark.parametrize(
    ("column", "gene", "other"),
    [
        ("feature_types", "Gene_expression ", "Protein Expression"),
        ("feature_types", "Gene Expression", "Negative Control Probe"),
        ("modality", "GEX", "ATAC"),
    ],
)
def test_other_spellings_and_columns(column, gene, other):
    both, parts = mixed()
    both.var = pd.DataFrame({column: np.repeat([other, gene], [150, 700])}, both.var_names)
    assert_same_pca(recipe_fdr(both, copy=True), recipe_fdr(parts["rna"], copy=True))
    if other.startswith("Protein"):
        expected = recipe_fdr(parts["protein"], modality="protein", copy=True)
        assert_same_pca(recipe_fdr(both, modality="protein", copy=True), expected)


@pytest.mark.parametrize("sign", ["antibodies' names", "peaks' names", "counts"])
def test_kinds_that_lost_their_column_are_noticed(sign, real_data):
    genes = real_data.counts("pbmc3k")[:500]
    others = real_data.counts("buenrostro" if sign == "peaks' names" else "mimitou")[:500].copy()
    others.obs_names = genes.obs_names
    others.var_names = [f"x{j}" for j in range(others.n_vars)] if sign == "counts" else others.var_names
    both = ad.concat([genes, others[:, ~others.var_names.isin(genes.var_names)]], axis="var")
    if sign != "counts":
        both = both[:, both.var_names.argsort()].copy()
    with unchanged(both), pytest.raises(ValueError, match="features seem to be of several kinds"):
        recipe_fdr(both)


# --- Sound data that are not refused ---


def test_features_named_by_their_sequence():
    adata = marked()
    adata.var_names = ["".join(row) for row in np.random.default_rng(0).choice(list("ACGT"), (700, 20))]
    assert recipe_fdr(adata, copy=True).obsm["X_pca"].shape[1] == 3


def test_an_imaging_panel_of_small_and_large_cells(real_data):
    with no_doubts():
        adata = recipe_fdr(imaging_panel(), copy=True)
    assert "empty_droplets" not in adata.uns["fdr_pca"]["verdict"].get("doubts", {})


def test_the_arcsinh_of_cytometry(real_data):
    with no_doubts():
        assert tl.fdr_pca(cytometry(), copy=True).obsm["X_pca"].shape[1] >= 3


@pytest.mark.parametrize("make", [clones, replicates])
@pytest.mark.parametrize("is_logged", [False, True])
def test_clones_and_replicates_are_not_called_smoothed(make, is_logged, real_data):
    adata = make()
    with pytest.warns(FDRWarning) as caught:
        tl.fdr_pca(logged(adata), scale="noise") if is_logged else recipe_fdr(adata)
    assert any("small clones" in str(each.message) for each in caught)
