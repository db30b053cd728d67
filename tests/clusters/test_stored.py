import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest

import scfdrpca
from scfdrpca.get import cluster_pairs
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
    with pytest.raises(ValueError, match="distinct_clusters first, or pass as groupby one of 'leiden'"):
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
    assert ax.get_title().startswith("gradient")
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
