"""What a notebook does between two calls: reruns, further splits, joins and new names."""

import anndata as ad
import numpy as np
import pandas as pd
import pytest
import scanpy as sc

from scfdrpca import FDRWarning, get, pp, tl
from tests.pp.support import unchanged, unequal
from tests.support import loaded, no_doubts, saved


@pytest.mark.parametrize("column", ["fdr_clusters", "by hand"])
def test_a_further_split_keeps_the_integration_and_the_batches(adata, column):
    adata.obs["sample"] = np.arange(600) % 2
    adata.obsm["X_pca_harmony"] = adata.obsm["X_pca"].copy()
    adata.obsm["X_pca"][:, 0] += 100 * adata.obs["sample"].to_numpy()
    tl.clusters(adata, use_rep="X_pca_harmony", batch_key="sample")
    adata.obs["by hand"] = adata.obs["fdr_clusters"].shift(1, fill_value="0")
    tl.clusters(adata, restrict_to=(column, ["0"]), key_added="fine")
    assert get.clusters(adata, "fine")["sample_share"].max() < 0.7
    with no_doubts():
        tl.clusters(adata, restrict_to=(column, ["0"]), key_added="fine", use_rep="X_pca")
    assert get.clusters(adata, "fine")["sample_share"].max() == 1


@pytest.mark.parametrize("options", [{}, {"uns_merge": "first"}, {"join": "outer"}])
def test_scores_of_several_runs_are_refused_once_joined(options):
    counts = unequal()
    halves = [pp.recipe_fdr(counts[start::2], copy=True) for start in (0, 1)]
    joined = ad.concat(halves, **options)
    with unchanged(joined), pytest.raises(ValueError, match="from 2 runs of the recipe"):
        tl.clusters(joined)
    for refit in (pp.recipe_fdr, tl.fdr_pca, sc.pp.pca):
        again = joined.copy()
        refit(again)
        tl.clusters(again)
        assert again.obs["fdr_clusters"].nunique() == 4


def test_scores_in_one_space_may_be_joined(done):
    plain = pp.recipe_fdr(done[::2], copy=True)
    with pytest.warns(FDRWarning, match="a PCA of its own"):
        query = tl.project(pp.recipe_fdr(done[1::2], copy=True), plain, copy=True)
    for parts in ([done[:200], done[200:]], [plain, query]):
        joined = ad.concat(parts, join="outer")
        tl.clusters(joined, key_added="again")
        assert joined.obs["again"].nunique() == 4


def test_splits_in_place_are_reported_after_the_first_run(adata, tmp_path):
    tl.clusters(adata, restrict_to=("fdr_clusters", ["0"]))
    adata = loaded(saved(adata, tmp_path / "a.h5ad"))
    tl.clusters(adata, restrict_to=("fdr_clusters", ["1"]))
    text = get.report(adata)
    assert "Cells were clustered on these components" in text
    assert "The cells of '0' and '1' were then clustered again in the same way. This left 4 clusters" in text


def test_a_split_of_an_earlier_clustering_is_not_credited_to_the_present_one(adata):
    adata.obs["first"] = adata.obs["type"] // 2
    tl.clusters(adata, restrict_to=("first", [0]), key_added="fine")
    adata.obs["first"] = np.arange(600) % 3
    with pytest.warns(FDRWarning, match="leaves out how 'fine' was made"):
        text = get.report(adata, groupby="fine")
    assert "'first'" not in text


def test_the_report_names_what_it_has_to_leave_out(adata):
    adata.obs["partly"] = adata.obs["fdr_clusters"].map({"0": "T", "1": "B"})
    n_missing = adata.obs["partly"].isna().sum()
    assert f"2 labels ('partly'), and {n_missing} cells got none" in get.report(adata, groupby="partly")
    renamed = adata.copy()
    renamed.obs_names = "first_" + renamed.obs_names
    with pytest.warns(FDRWarning, match="leaves out how 'fdr_clusters' was made"):
        get.report(renamed)
    sc.pp.highly_variable_genes(adata, n_top_genes=50)
    with pytest.warns(FDRWarning, match="leaves out how the genes were chosen"):
        get.report(adata)


def test_an_edit_shows_under_new_cell_names(adata):
    adata.obs_names = "first_" + adata.obs_names
    tl.clusters(adata, copy=True)
    adata.obs.loc[adata.obs["fdr_clusters"] == "1", "fdr_clusters"] = "0"
    with unchanged(adata), pytest.raises(ValueError, match="has been edited"):
        tl.clusters(adata)


def test_a_repeated_gene_name_takes_no_other_genes_symbol(adata):
    best = get.cluster_markers(adata)["gene"][0]
    adata.var["symbol"] = adata.var_names
    adata.var_names = [*adata.var_names[:-1], best]
    assert get.cluster_markers(adata, gene_symbols="symbol")["gene"][0] == best


def test_levels_take_the_users_names(adata):
    adata.obs["named"] = adata.obs["fdr_clusters"].cat.rename_categories(["T", "B", "NK", "DC"])
    assert list(get.cluster_level(adata, 1, "named").cat.categories) == ["T+B+NK+DC"]
    adata.obs["coarse"] = get.cluster_level(adata, 3)
    with pytest.raises(ValueError, match=r"'coarse'.* Pass groupby='fdr_clusters'"):
        get.cluster_level(adata, 2, "coarse")


def test_a_number_and_its_text_are_one_label(adata):
    adata.obs["mixed"] = adata.obs["type"].astype(object).replace({0: "1"})
    assert get.clusters(adata, "mixed")["cells"].to_dict() == {"1": 440, "2": 110, "3": 50}


def test_a_mask_follows_its_gene_names():
    counts = unequal()
    allowed = pd.Series(np.arange(counts.n_vars) >= 30, counts.var_names)
    pp.recipe_fdr(counts, mask_var=allowed[::-1])
    assert not counts.var["highly_variable"][~allowed].any()
