"""``tl.clusters``, on types that are planted as counts."""

import anndata as ad
import numpy as np
import pandas as pd
import pytest
import scanpy as sc
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import sparse
from scipy.spatial.distance import pdist, squareform
from sklearn.discriminant_analysis import LinearDiscriminantAnalysis
from sklearn.metrics import adjusted_rand_score

from benchmarks.clusters import main_types
from scfdrpca import FDRWarning, get, pl, pp, tl
from scfdrpca._clusters.consensus import Consensus, _discriminant_chances
from scfdrpca._clusters.runs import Runs, _jaccard_graph
from tests.clusters.support import SIZES
from tests.pp.support import unchanged, unequal
from tests.support import loaded, no_doubts, saved


def markers_of(kind):
    return {f"g{j}" for j in range(30 * kind, 30 * kind + 30)}


def of_scores(scores):
    return ad.AnnData(shape=(len(scores), 0), obsm={"X_pca": scores})


def test_planted_types_come_out_numbered_by_size(done):
    clusters = done.obs["fdr_clusters"]
    assert list(clusters.cat.categories) == ["0", "1", "2", "3"]
    assert (clusters.astype(int) == done.obs["type"]).mean() > 0.99
    assert done.obs["fdr_clusters_confidence"].between(0, 1).all()
    assert done.obs["fdr_clusters_confidence"].median() > 0.95
    assert not done.obsp
    assert "neighbors" not in done.uns


def test_a_large_type_is_stable_though_every_run_cuts_it(done):
    assert get.clusters(done)["stability"].min() > 0.95


def test_the_table_describes_each_cluster(adata):
    adata.obs["pct_counts_mt"] = 10.0 * adata.obs["type"]
    table = get.clusters(adata)
    by_cluster = adata.obs.groupby("fdr_clusters", observed=True)
    assert list(table) == ["cells", "stability", "markers", "median_counts", "mito_share"]
    assert table["cells"].tolist() == by_cluster.size().tolist()
    totals = pd.Series(np.ravel(adata.layers["counts"].sum(axis=1)), adata.obs_names)
    assert table["median_counts"].tolist() == totals.groupby(by_cluster.ngroup()).median().tolist()
    assert table["mito_share"].tolist() == pytest.approx([0, 0.1, 0.2, 0.3])
    for kind, genes in enumerate(table["markers"]):
        assert set(genes.split(", ")) < markers_of(kind)


def test_the_mitochondrial_share_comes_from_the_counts():
    adata = unequal(sizes=SIZES)
    adata.var_names = [f"mt-{name}" if name in markers_of(1) else name for name in adata.var_names]
    counts = adata.X.toarray()
    shares = pd.Series(counts[:, 30:60].sum(axis=1) / counts.sum(axis=1), adata.obs_names)
    pp.recipe_fdr(adata)
    tl.clusters(adata)
    expected = shares.groupby(adata.obs["fdr_clusters"], observed=True).median()
    assert get.clusters(adata)["mito_share"].tolist() == pytest.approx(expected.tolist())


def test_a_second_run_and_another_order_of_cells_give_the_same(done):
    again = tl.clusters(done[::-1], copy=True)
    pd.testing.assert_frame_equal(again.obs[::-1], done.obs)
    pd.testing.assert_frame_equal(get.clusters(again), get.clusters(done))
    other_seed = tl.clusters(done, rng=1, copy=True)
    assert adjusted_rand_score(other_seed.obs["fdr_clusters"], done.obs["fdr_clusters"]) > 0.99


@pytest.mark.parametrize("min_comps", [0, 10])
def test_no_biology_gives_one_cluster(min_comps):
    adata = unequal(sizes=(600,))
    with no_doubts():
        pp.recipe_fdr(adata, min_comps=min_comps)
    assert adata.obsm["X_pca"].shape[1] == min_comps
    tl.clusters(adata)
    assert set(adata.obs["fdr_clusters"]) == {"0"}
    assert get.clusters(adata)["cells"].tolist() == [600]
    assert "This left 1 cluster." in get.report(adata)
    pl.clusters(adata).figure.canvas.draw()


def test_close_types_stay_apart_beside_a_far_one():
    rng = np.random.default_rng(0)
    types = np.repeat([0, 1, 2], [400, 400, 400])
    rates = np.full((1200, 1000), 0.5)
    rates[:, 500:] = 0.05
    rates[types == 2, 500:750] = 8
    rates[types < 2, 750:] = 8
    rates[types == 0, 200:230] = 0.95
    rates[types == 1, 230:260] = 0.95
    with no_doubts():
        adata = pp.recipe_fdr(ad.AnnData(rng.poisson(rates)), copy=True)
    tl.clusters(adata)
    # The two overlap, so no method can be always right. This one is told the types.
    told = LinearDiscriminantAnalysis().fit(adata.obsm["X_pca"], types).predict(adata.obsm["X_pca"])
    assert adata.obs["fdr_clusters"].nunique() == 3
    assert adjusted_rand_score(told, adata.obs["fdr_clusters"]) > 0.9
    assert get.cluster_pairs(adata)["variance_share"].min() < 0.008


def test_a_population_of_one_sample_stays_apart_and_is_marked():
    adata = unequal(sizes=SIZES)
    adata.obs["sample"] = np.where(adata.obs["type"] == 2, "patient", ["a", "b", "patient"] * 200)
    pp.recipe_fdr(adata, batch_key="sample")
    with no_doubts():
        tl.clusters(adata)
    table = get.clusters(adata)
    assert table.loc["2", ["largest_sample", "sample_share"]].tolist() == [
        "patient",
        pytest.approx(1, abs=0.02),
    ]
    assert table["sample_share"].drop("2").max() < 0.5


def test_a_sketch_keeps_a_rare_type(monkeypatch):
    monkeypatch.setattr("scfdrpca._clusters.sketch.MAX_CELLS", 600)
    monkeypatch.setattr("scfdrpca._clusters.sketch._N_UNUSUAL", 60)
    types = np.repeat([0, 1, 2], [12_000, 8_000, 25])
    adata = of_scores(np.random.default_rng(0).normal(size=(len(types), 6)) + 14 * np.eye(6)[types])
    tl.clusters(adata)
    np.testing.assert_array_equal(adata.obs["fdr_clusters"].astype(int), types)
    # A clustering of the user's gets cells of each cluster into the sketch too.
    adata.obs["mine"] = np.where(np.arange(len(types)) < 15, 3, types)
    tl.distinct_clusters(adata, "mine")
    assert list(adata.obs["mine_distinct"].cat.categories) == ["0+3", "1", "2"]


def test_another_embedding_is_used(adata):
    adata.obsm["X_pca_harmony"] = np.random.default_rng(0).normal(size=(600, 3))
    adata.obsm["X_pca_harmony"][adata.obs["type"] == 0] += 10
    tl.clusters(adata, use_rep="X_pca_harmony")
    assert adjusted_rand_score(adata.obs["fdr_clusters"], adata.obs["type"] == 0) == 1
    assert "integrated with Harmony" in get.report(adata)


def test_restrict_to_splits_the_chosen_labels_and_keeps_the_others(adata):
    adata.obs["first"] = adata.obs["type"].map({0: "big", 1: "joined", 2: "joined", 3: "small"})
    adata.obs.loc[adata.obs_names[:5], "first"] = None
    tl.clusters(adata, restrict_to=("first", ["joined", "small"]), key_added="second")
    second = adata.obs["second"]
    assert list(second.cat.categories) == ["big", "joined,0", "joined,1", "small"]
    assert second.str.split(",").str[0].fillna("").tolist() == adata.obs["first"].fillna("").tolist()
    assert main_types(second, adata.obs["type"]).tolist() == [0, 1, 2, 3]
    # Of a label that was not split, only an earlier run with the same cells knows the stability.
    stability = get.clusters(adata, "second")["stability"]
    assert stability.isna().tolist() == [True, False, False, False]
    assert stability["small"] == get.clusters(adata)["stability"]["3"]
    text = get.report(adata, groupby="second")
    assert "given 3 labels ('first'), and 5 cells got none. The cells of" in text
    assert text.count("This split them into 3 clusters") == 1
    assert "split them" not in get.report(adata, groupby="first")
    adata.obs["named"] = second.map({"big": "A", "joined,0": "B", "joined,1": "C", "small": "C"})
    assert get.report(adata, groupby="named").count("This split them") == 1


def test_restrict_to_carries_the_first_runs_figures_over(adata, done):
    tl.clusters(adata, restrict_to=("fdr_clusters", "1"))
    pd.testing.assert_frame_equal(adata.obs, done.obs)
    pd.testing.assert_series_equal(get.clusters(adata)["stability"], get.clusters(done)["stability"])


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"restrict_to": "fdr_clusters"}, "a column of obs and a list"),
        ({"restrict_to": ("fdr_clusters", ["9"])}, "names '9', but the labels .* are '0', '1'"),
        ({"restrict_to": ("absent", ["0"])}, "not in adata.obs"),
        ({"use_rep": "X_harmony"}, "no embedding"),
        ({"batch_key": "absent"}, "not in adata.obs"),
        ({"key_added": "type"}, r"obs\['type'\] would be overwritten"),
        ({"key_added": "mine"}, r"obs\['mine_confidence'\] would be overwritten"),
        ({"key_added": ""}, "must be a name"),
        ({"q": 5}, "between 0 and 1"),
    ],
)
def test_bad_arguments_change_nothing(adata, options, message):
    adata.obs["mine_confidence"] = 1
    with unchanged(adata), pytest.raises(ValueError, match=message):
        tl.clusters(adata, **options)


def test_edited_labels_are_never_replaced(adata):
    adata.obs["fdr_clusters"] = adata.obs["fdr_clusters"].cat.rename_categories({"0": "T cells"})
    with unchanged(adata), pytest.raises(ValueError, match="has been edited"):
        tl.clusters(adata)
    assert get.clusters(adata).index[0] == "T cells"
    assert get.clusters(adata)["stability"].notna().all()


def test_cells_that_were_moved_in_a_subset_count_as_an_edit(done):
    subset = done[100:].copy()
    tl.clusters(subset, copy=True)
    subset.obs.loc[subset.obs.index[subset.obs["fdr_clusters"] == "3"][:2], "fdr_clusters"] = "2"
    with pytest.raises(ValueError, match="has been edited"):
        tl.clusters(subset)


def test_a_new_clustering_under_a_tested_name_gets_its_own_table(adata):
    adata.obs["leiden"] = adata.obs["type"]
    tl.distinct_clusters(adata, "leiden")
    adata.obs["leiden"] = adata.obs["type"] // 2
    assert get.clusters(adata, "leiden")["cells"].tolist() == [440, 160]


@pytest.mark.parametrize("column", ["fdr_clusters", "cell type"])
def test_labels_with_one_name_are_pooled(adata, column):
    adata.obs[column] = adata.obs["fdr_clusters"].map({"0": "T", "1": "$B^$", "2": "T", "3": "NK"})
    markers = get.cluster_markers(adata, column, n_genes=20)
    genes = markers.groupby("cluster", observed=True)["gene"].agg(set)
    assert genes["T"] < markers_of(0) | markers_of(2)
    assert genes["$B^$"] < markers_of(1)
    table = get.clusters(adata, column)
    assert table["cells"].to_dict() == adata.obs[column].value_counts().to_dict()
    assert table["stability"].isna().to_dict() == {"T": True, "$B^$": False, "NK": False}
    pl.cluster_markers(adata, column)["mainplot_ax"].figure.canvas.draw()
    leaves = [each.get_text().split(" (")[0] for each in pl.clusters(adata, column).get_yticklabels()]
    assert sorted(leaves) == ["$B^$", "NK", "T", "T"]
    text = get.report(adata, groupby=column)
    assert "This left 4 clusters" in text
    assert f"then named or pooled, which gave 3 labels ('{column}')" in text


def test_labels_from_elsewhere_are_not_credited_to_the_clusters(adata):
    adata.obs["half"] = np.arange(600) % 2
    text = get.report(adata, groupby="half")
    assert "given 2 labels ('half')" in text
    assert "Leiden" not in text


def test_the_markers_of_a_subset_are_its_own(done):
    subset = done[done.obs["type"] < 2]
    assert get.clusters(subset)["cells"].sum() == subset.n_obs
    assert get.cluster_markers(subset)["cluster"].nunique() == subset.obs["fdr_clusters"].nunique()


def test_coarser_levels_are_nested_and_join_the_closest_first():
    places = np.repeat([0, 9, 40, 100], [200, 150, 100, 50])
    adata = of_scores(np.random.default_rng(0).normal(size=(500, 3)) + np.outer(places, [1, 0, 0]) - 50)
    tl.clusters(adata)
    names = [list(get.cluster_level(adata, n).cat.categories) for n in (4, 3, 2, 1)]
    assert names == [["0", "1", "2", "3"], ["0+1", "2", "3"], ["0+1+2", "3"], ["0+1+2+3"]]
    assert (get.cluster_level(adata, 3) == "0+1").tolist() == (places < 10).tolist()
    assert [each.get_text() for each in pl.clusters(adata).get_xticklabels()] == ["4", "3", "2", "1"]
    with pytest.raises(ValueError, match="only 4 clusters"):
        get.cluster_level(adata, 5)


@pytest.mark.parametrize("suffix", [".h5ad", ".zarr"])
def test_a_saved_result_needs_no_matrix(done, suffix, tmp_path):
    again = loaded(saved(done.copy(), tmp_path / f"a{suffix}"))
    again.X = None
    del again.layers["counts"]
    for table in (get.clusters, get.cluster_pairs, get.cluster_markers):
        pd.testing.assert_frame_equal(table(again), table(done))
    assert get.report(again) == get.report(done)
    pl.clusters(again).figure.canvas.draw()
    pl.cluster_markers(again)["mainplot_ax"].figure.canvas.draw()


def test_counts_on_disk_give_the_same_clusters(done, tmp_path):
    backed = ad.read_h5ad(saved(unequal(sizes=SIZES), tmp_path / "a.h5ad"), backed="r")
    pp.recipe_fdr(backed)
    tl.clusters(backed)
    assert adjusted_rand_score(backed.obs["fdr_clusters"], done.obs["fdr_clusters"]) > 0.99


def test_an_old_graph_is_named_after_a_new_pca(adata):
    sc.pp.neighbors(adata, method="gauss", transformer="sklearn")
    tl.distinct_clusters(adata, "type")
    pp.recipe_fdr(adata, n_top_genes=100)
    with pytest.warns(FDRWarning, match="graph was built on other values"):
        tl.distinct_clusters(adata, "type")


@settings(max_examples=25, deadline=None, derandomize=True)
@given(
    n_cells=st.integers(1, 60), n_comps=st.integers(0, 3), n_levels=st.integers(1, 4), seed=st.integers(0, 9)
)
def test_tiny_and_tied_scores_get_a_label_each(n_cells, n_comps, n_levels, seed):
    adata = of_scores(np.random.default_rng(seed).integers(n_levels, size=(n_cells, n_comps)).astype(float))
    tl.clusters(adata)
    sizes = adata.obs["fdr_clusters"].value_counts(sort=False)
    assert sizes.sum() == n_cells
    assert sizes.is_monotonic_decreasing
    assert adata.obs["fdr_clusters_confidence"].between(0, 1 + 1e-6).all()


def test_stability_is_the_mean_jaccard_index_of_the_best_match():
    codes = np.array([0, 0, 0, 0, 1, 1])
    fine = Runs(np.array([[0, 0, 1, 1, 2, 2], [0, 0, 0, 1, 1, 1]]))
    moderate = Runs(np.array([[0, 0, 0, 0, 0, 0], [0, 1, 1, 1, 1, 1]]))
    # The first fine run only cuts the first cluster in two, and its halves count as one.
    expected = [(1 + 3 / 4) / 2, (1 + 2 / 3) / 2]
    assert Consensus(None, fine, moderate).stability(codes) == pytest.approx(expected)


def test_the_graphs_weights_are_scipys_jaccard_indices():
    is_link = np.random.default_rng(0).random((40, 40)) < 0.2
    np.fill_diagonal(is_link, False)
    expected = squareform(1 - pdist(is_link | np.eye(40, dtype=bool), "jaccard"))
    expected[expected < 1 / 15 - 1e-12] = 0
    np.testing.assert_allclose(_jaccard_graph(sparse.csr_array(is_link, dtype=float)).toarray(), expected)


def test_the_discriminant_is_scikit_learns():
    codes = np.repeat([0, 1, 2], [50, 30, 10])
    points = np.random.default_rng(0).normal(size=(90, 4)) + codes[:, None]
    expected = LinearDiscriminantAnalysis(solver="lsqr").fit(points, codes).predict_proba(points)
    np.testing.assert_allclose(_discriminant_chances(points, codes), expected, atol=1e-9)


def test_pbmc3k_keeps_every_type_and_its_markers(real_data):
    adata = real_data.counts("pbmc3k")
    pp.recipe_fdr(adata)
    tl.clusters(adata)
    assert set(main_types(adata.obs["fdr_clusters"], adata.obs["cell_type"])) == set(adata.obs["cell_type"])
    assert adata.obs["fdr_clusters"].nunique() <= 14
    assert {"CD79A", "S100A8", "GNLY", "PF4"} <= set(get.cluster_markers(adata)["gene"])
    assert len(get.report(adata).split("Reference:")[0].split()) <= 170
