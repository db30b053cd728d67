from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest

import scfdrpca
from scfdrpca.get import cluster_markers, cluster_pairs
from tests.clusters.support import points, run, tissue
from tests.support import loaded, no_doubts, saved

ODD = {"a1": "CD4/CD8", "a2": "_$x^$", "b1": "007", "b2": "γδ T", "c": "nan"}


@pytest.fixture
def adata():
    adata = tissue()
    run(adata)
    return adata


def texts(ax):
    ax.figure.canvas.draw()
    return [text.get_text() for text in ax.get_legend().get_texts()]


@pytest.mark.parametrize("suffix", [".h5ad", ".zarr"])
@pytest.mark.parametrize("kind", ["odd names", "one cluster", "no matrix"])
def test_a_saved_result_opens_whole(kind, suffix, tmp_path):
    adata = tissue()
    adata.obs["leiden"] = adata.obs["leiden"].map(ODD) if kind == "odd names" else adata.obs["leiden"]
    if kind == "one cluster":
        adata.obs["leiden"] = 0
    if kind == "no matrix":
        adata.X = None
    expected = run(adata)
    again = loaded(saved(adata, tmp_path / f"a{suffix}"))
    pd.testing.assert_frame_equal(cluster_pairs(again, "leiden"), expected)
    assert list(again.obs["leiden_distinct"]) == list(adata.obs["leiden_distinct"])
    if kind == "odd names":
        pd.testing.assert_frame_equal(cluster_markers(again, "leiden"), cluster_markers(adata, "leiden"))
        scfdrpca.pl.cluster_markers(again, "leiden")["mainplot_ax"].figure.canvas.draw()
    for pair in (None, *expected.index):
        scfdrpca.pl.clusters(again, "leiden", pair).figure.canvas.draw()


def test_renamed_clusters_and_reordered_cells_are_followed(adata):
    adata = adata[::-1].copy()
    adata.obs["leiden"] = adata.obs["leiden"].cat.rename_categories(str.upper)
    pairs = cluster_pairs(adata, "leiden")
    assert {*pairs["first"], *pairs["second"]} == {"A1", "A2", "B1", "B2", "A1+A2", "B1+B2", "C"}
    assert pairs.query("verdict == 'gradient'")["first"].item()[0] == "B"


@pytest.mark.parametrize("reader", [cluster_pairs, scfdrpca.pl.clusters])
@pytest.mark.parametrize("change", ["swap", "subset", "delete"])
def test_changed_clusters_are_noticed(adata, reader, change):
    if change == "swap":
        adata.obs.loc[["0", "599"], "leiden"] = adata.obs.loc[["599", "0"], "leiden"].to_numpy()
    if change == "delete":
        del adata.obs["leiden"]
    with pytest.warns(scfdrpca.FDRWarning, match="no longer those that were tested"):
        reader(adata[1:] if change == "subset" else adata, "leiden")


def test_a_new_run_drops_the_old_colours(adata):
    adata.uns["leiden_distinct_colors"] = ["red"] * 3
    run(adata, merge="noise")
    assert "leiden_distinct_colors" not in adata.uns


def test_the_merged_column_names_the_result_too(adata):
    pd.testing.assert_frame_equal(cluster_pairs(adata, "leiden_distinct"), cluster_pairs(adata, "leiden"))


def test_an_absent_or_newer_result_is_explained(adata):
    adata.obs["louvain"] = ["a", "b"] * 300
    with pytest.raises(
        ValueError, match=r"distinct_clusters\(adata, 'louvain'\) first, or .*'leiden_distinct'"
    ):
        cluster_pairs(adata, "louvain")
    adata.uns["leiden_distinct"]["format_version"] += 1
    with pytest.raises(ValueError, match="Upgrade"):
        cluster_pairs(adata, "leiden")


def test_symbols_name_the_genes(adata):
    adata.var["symbol"] = adata.var_names.str.upper()
    plain, shown = (cluster_pairs(adata, "leiden", n_genes=3, gene_symbols=s) for s in (None, "symbol"))
    assert list(shown["genes_second"]) == list(plain["genes_second"].str.upper())
    ax = scfdrpca.pl.clusters(adata, "leiden", 3, gene_symbols="symbol")
    assert texts(ax)[1].endswith(shown["genes_second"][3])


def test_the_tree_shows_each_cluster_and_verdict(adata, tmp_path):
    ax = scfdrpca.pl.clusters(adata, "leiden", save=tmp_path / "tree.png")
    assert sorted(each.get_text() for each in ax.get_yticklabels()) == [f"{name} (120)" for name in ODD]
    assert texts(ax) == ["gradient: merged", "noise: merged", "distinct: kept apart"]
    assert [line.get_linestyle() for line in ax.lines] == ["-", "-", "--", "--"]
    assert ax.get_title().startswith("3 of 5")
    assert not ax.texts
    assert plt.imread(tmp_path / "tree.png").size


def test_the_bands_carry_the_names_that_the_user_gave(adata):
    types = {"a1": "$T^$", "a2": "$T^$", "b1": "B", "b2": "B", "c": "NK"}
    adata.obs["leiden_distinct"] = adata.obs["leiden"].astype(str).map(types)
    ax = scfdrpca.pl.clusters(adata, "leiden")
    ax.figure.canvas.draw()
    (right,) = ax.child_axes
    heights = {label.get_text(): label.get_position()[1] for label in right.get_yticklabels()}
    leaves = [types[label.get_text().removesuffix(" (120)")] for label in ax.get_yticklabels()]
    assert heights == pd.Series(range(5)).groupby(leaves).mean().to_dict()


def test_a_pair_is_found_by_its_clusters_and_shows_their_cells(adata):
    ax = scfdrpca.pl.clusters(adata, "leiden", ("b2", "b1"))
    assert ax.get_title() == "gradient: merged\nno gap was found"
    for side, patch in enumerate(ax.patches):
        tops, edges, bottoms = patch.get_data()
        assert (tops - bottoms).sum() == pytest.approx(120, abs=2)
        assert np.average(edges[1:] + edges[:-1], weights=tops - bottoms) / 2 == pytest.approx(side, abs=0.1)


@pytest.mark.parametrize("pair", [4, "a1", ("a1", "z")])
def test_an_unknown_pair_leaves_no_figure(adata, pair):
    with pytest.raises(ValueError, match="cluster_pairs"):
        scfdrpca.pl.clusters(adata, "leiden", pair)
    assert not plt.get_fignums()


def test_a_pair_with_no_axis_says_so():
    adata = points(np.random.default_rng(0).normal(size=(50, 2)), [0] * 49 + [1])
    with no_doubts():
        run(adata)
    assert "No axis" in scfdrpca.pl.clusters(adata, "leiden", (0, 1)).texts[0].get_text()


def renamed(adata):
    adata.obs["leiden_distinct"] = adata.obs["leiden_distinct"].cat.rename_categories({"c": "NK"})


def moved(adata):
    adata.obs.loc["0", "leiden_distinct"] = "c"


def blanked(adata):
    adata.obs.loc["0", "leiden_distinct"] = np.nan


@pytest.mark.parametrize("edit", [renamed, moved, blanked])
def test_labels_that_the_user_wrote_are_never_overwritten(adata, edit):
    edit(adata)
    mine = adata.obs["leiden_distinct"].copy()
    with pytest.raises(ValueError, match=r"has been edited.*key_added"):
        run(adata)
    scfdrpca.tl.distinct_clusters(adata, "leiden", merge="noise", key_added="fine/r")
    pd.testing.assert_series_equal(adata.obs["leiden_distinct"], mine)
    assert adata.obs["fine/r"].nunique() == 4
    assert cluster_pairs(adata, "fine/r")["merged"].sum() == 1
    assert cluster_pairs(adata, "leiden")["merged"].sum() == 2


def test_our_own_labels_are_replaced_after_a_subset_and_a_new_clustering(adata):
    subset = adata[240:].copy()
    subset.obs["leiden"] = subset.obs["leiden"].astype(str).str.upper()
    run(subset)
    assert list(subset.obs["leiden_distinct"].cat.categories) == ["B1+B2", "C"]


def test_long_lists_get_short_names_and_the_tables_say_what_they_hold():
    adata = tissue()
    adata.obs["leiden"] = np.r_[np.arange(240) % 8 + 10, [0] * 240, [1] * 120]
    pairs = run(adata)
    assert list(adata.obs["leiden_distinct"].cat.categories) == ["0", "1", "10+"]
    holds = ", ".join(map(str, range(10, 18)))
    assert holds in {*pairs["holds_first"], *pairs["holds_second"]}
    assert set(cluster_markers(adata, "leiden").query("cluster == '10+'")["holds"]) == {holds}


@pytest.mark.parametrize(("name", "version"), [("recipe_0.3_rna", 1), ("recipe_0.4_x", 2)])
def test_a_result_of_an_earlier_release_opens_plots_and_is_replaced(name, version):
    adata = loaded(Path(__file__).parents[1] / "store" / "saved" / f"{name}.h5ad")
    assert adata.uns["halves_distinct"]["format_version"] == version
    left = adata.obs["halves_distinct"].value_counts().to_dict()
    pairs = cluster_pairs(adata, "halves")
    assert pairs["merged"].sum() == adata.obs["halves"].nunique() - len(left) > 0
    for pair in (None, *pairs.index):
        scfdrpca.pl.clusters(adata, "halves", pair).figure.canvas.draw()
    scfdrpca.pl.cluster_markers(adata, "halves")["mainplot_ax"].figure.canvas.draw()
    assert scfdrpca.get.clusters(adata, "halves")["cells"].to_dict() == left
    assert f"This left {len(left)}" in scfdrpca.get.report(adata)
    assert "recurring" not in scfdrpca.get.report(adata)
    with no_doubts():
        scfdrpca.tl.distinct_clusters(adata, "halves")
    assert cluster_markers(adata, "halves")["cluster"].nunique() == len(left)


def test_clusters_that_release_0_5_saved_open_and_plot():
    adata = loaded(Path(__file__).parents[1] / "store" / "saved" / "format_5.h5ad")
    assert adata.uns["fdr_clusters"]["format_version"] == 3
    table = scfdrpca.get.clusters(adata)
    assert table["cells"].to_dict() == adata.obs["fdr_clusters"].value_counts().to_dict()
    assert table["stability"].between(0, 1).all()
    scfdrpca.pl.clusters(adata).figure.canvas.draw()
