import anndata as ad
import numpy as np
import pandas as pd
import pytest
import scanpy as sc
from scipy import sparse

import scfdrpca
from benchmarks.clusters import embedded, leiden, main_types, merged
from scfdrpca.get import cluster_markers
from tests.clusters.support import found, halves, log_normalised, run, top_scores, verdicts
from tests.support import no_doubts


def cells(rates, labels):
    x = log_normalised(np.random.default_rng(1).poisson(rates))
    adata = ad.AnnData(sparse.csr_matrix(x), obs={"leiden": labels}, obsm={"X_pca": top_scores(x, 5)})
    adata.var_names = [f"g{i}" for i in range(x.shape[1])]
    return adata


def touching(*, both_ends=True):
    """One continuum, along which g0 to g9 fall and g10 to g19 rise. g20 is high everywhere, and rises too."""
    stage = np.linspace(0, 1, 600)
    rates = np.full((600, 300), 0.5)
    rates[:, :10] = (3 * (1 - stage) ** 3 if both_ends else 0.5 + 0 * stage)[:, None]
    rates[:, 10:20] = 3 * stage[:, None] ** 3
    rates[:, 20] = 30 + 40 * stage
    return rates, halves(stage, ("early", "late"))


def test_types_that_touch_stay_apart_by_their_markers():
    adata = cells(*touching())
    pair = run(adata, "unmarked").iloc[0]
    assert (pair["verdict"], pair["merged"]) == ("markers", False)
    assert verdicts(run(adata, "all")) == {"early|late": "gradient"}
    assert found(adata) == ["early+"]


def test_the_strength_is_that_of_the_weaker_sides_three_best_markers():
    adata = cells(*touching())
    early, late = np.split(adata.X.toarray().astype(float), 2)
    effects = (early.mean(axis=0) - late.mean(axis=0)) / np.sqrt((early.var(axis=0) + late.var(axis=0)) / 2)
    strengths = [np.sqrt(np.mean(np.sort(each)[-3:] ** 2)) for each in (effects[:10], -effects[10:20])]
    assert run(adata, "unmarked")["marker_strength"].item() == pytest.approx(min(strengths), rel=1e-4)


def test_markers_on_one_side_are_none_but_a_recurring_gradient_stays():
    adata = cells(*touching(both_ends=False))
    pair = run(adata, "unmarked").iloc[0]
    assert (pair["marker_strength"], pair["verdict"], pair["merged"]) == (0, "gradient", False)
    # Scores that do not show the gradient cannot repeat the cut.
    adata.obsm["X_pca"] = np.random.default_rng(0).normal(size=(600, 5))
    pair = run(adata, "unmarked").iloc[0]
    assert (pair["verdict"], pair["merged"]) == ("gradient", True)


def test_scaled_values_give_the_same_markers():
    adata = cells(*touching())
    expected = run(adata, "unmarked")["marker_strength"].item()
    adata.X = sc.pp.scale(adata.X.toarray())
    assert run(adata, "unmarked")["marker_strength"].item() == pytest.approx(expected, rel=0.05)


def test_a_cut_through_noise_has_no_markers_though_it_was_made_on_the_same_cells():
    adata = cells(np.full((600, 300), 0.5), "all")
    adata.obs["leiden"] = halves(adata.obsm["X_pca"][:, 0], "ab")
    pair = run(adata, "unmarked").iloc[0]
    assert (pair["marker_strength"], pair["merged"]) == (0, True)


@pytest.mark.parametrize(("share", "is_merged"), [(0.1, True), (0.5, False)])
def test_markers_must_hold_within_batches(share, is_merged):
    """This share of each cluster is from the other's patient. The genes follow the patients if merged."""
    rates, labels = touching()
    is_swapped = np.arange(600) % 10 < 10 * share
    patients = (np.array(labels) == "late") ^ is_swapped
    scores = cells(rates, labels).obsm["X_pca"]
    if is_merged:
        rates[is_swapped] = rates[::-1][is_swapped]
    adata = cells(rates, labels)
    adata.obsm["X_pca"], adata.obs["patient"] = scores, patients
    assert not run(adata, "unmarked")["merged"].item()
    assert run(adata, "unmarked", batch_key="patient")["merged"].item() == is_merged


@pytest.mark.parametrize("scores_show_it", [True, False])
def test_what_one_patient_alone_has_stays_apart_and_follows_the_sample(scores_show_it):
    adata = cells(*touching(both_ends=scores_show_it))
    adata.obs["patient"] = adata.obs["leiden"]
    if not scores_show_it:
        adata.obsm["X_pca"] = np.random.default_rng(0).normal(size=(600, 5))
    with pytest.warns(scfdrpca.FDRWarning, match="only some samples have"):
        pair = run(adata, "unmarked", batch_key="patient").iloc[0]
    assert (pair["merged"], pair["follows_batch"]) == (False, True)
    assert pair["verdict"] != "noise"


@pytest.mark.parametrize("merge", ["unmarked", "all", "noise"])
def test_a_dozen_cells_that_trail_far_out_stay_apart_at_every_level(merge):
    rates = np.full((612, 300), 0.5)
    rates[:, :10] = 0.02
    rates[:600, 10:40] = 4
    rates[600:, :10] = 12
    adata = cells(rates, ["common"] * 600 + ["rare"] * 12)
    # They lie so unevenly that the test finds no gap.
    adata.obsm["X_pca"][:, 0] = np.r_[np.random.default_rng(0).normal(size=600), np.geomspace(3, 60, 12)]
    pair = run(adata, merge).iloc[0]
    assert pair["q"] > 0.05
    assert found(adata) == ["common", "rare"]


def test_the_pair_that_recurs_least_merges_first():
    places = np.sort(np.random.default_rng(0).normal(size=900))
    adata = cells(np.full((900, 50), 0.5), np.repeat(list("abcd"), [500, 100, 100, 200]))
    adata.obsm["X_pca"] = places[:, None]
    assert next(iter(verdicts(run(adata, "unmarked")))) == "b|c"


def test_the_table_and_the_dot_plot_show_each_clusters_own_genes(tmp_path):
    adata = cells(*touching())
    run(adata, "unmarked")
    adata.obs["leiden_distinct"] = adata.obs["leiden_distinct"].cat.rename_categories({"late": "$L^$"})
    adata.var["symbol"] = adata.var_names.str.upper()
    table = cluster_markers(adata, "leiden", n_genes=10, gene_symbols="symbol")
    genes = table.groupby("cluster", observed=True)["gene"].agg(set)
    assert genes.to_dict() == {
        "early": {f"G{i}" for i in range(10)},
        "$L^$": {f"G{i}" for i in range(10, 20)},
    }
    early = adata[:300, table["gene"][0].lower()].X.toarray()
    assert table.loc[0, ["mean", "detected"]].tolist() == pytest.approx([early.mean(), (early > 0).mean()])

    adata.X = None
    ax = scfdrpca.pl.cluster_markers(adata, "leiden", n_genes=2, save=tmp_path / "dots.png")["mainplot_ax"]
    assert [each.get_text() for each in ax.get_yticklabels()] == ["early", "$L^$"]
    shown = [each.get_text().upper() for each in ax.get_xticklabels()]
    assert shown == table.groupby("cluster", observed=True).head(2)["gene"].tolist()
    assert (tmp_path / "dots.png").exists()


def test_one_cluster_has_no_markers():
    adata = cells(np.full((100, 50), 0.5), "all")
    run(adata)
    assert cluster_markers(adata, "leiden").empty
    with pytest.raises(ValueError, match="one cluster is left"):
        scfdrpca.pl.cluster_markers(adata, "leiden")


@pytest.mark.filterwarnings("ignore::FutureWarning")
def test_pbmc3k_keeps_its_types_and_housekeeping_genes_lead_nowhere(real_data):
    adata = embedded(real_data.counts("pbmc3k"))
    types = adata.obs["cell_type"]
    before = set(main_types(leiden(adata, 3), types))
    with no_doubts():
        after = merged(adata)
    assert set(main_types(after, types)) == before
    assert after.nunique() <= 14
    leaders = pd.Index(cluster_markers(adata, "leiden", n_genes=3)["gene"])
    assert {"CD79A", "S100A8", "GNLY"} <= set(leaders)
    assert not leaders.str.match(r"MALAT1|RP[LS]\d").any()
