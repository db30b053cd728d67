import anndata as ad
import numpy as np
import pandas as pd
import pytest
from sklearn.cluster import KMeans

import scfdrpca
from scfdrpca._clusters.gaps import gap_p_value, place_cells
from tests.clusters.support import (
    found,
    halves,
    log_normalised,
    points,
    run,
    tissue,
    top_scores,
    verdicts,
)
from tests.support import no_doubts


def test_cuts_are_merged_and_told_apart():
    adata = tissue()
    before = adata.obs["leiden"].copy()
    pairs = run(adata)
    assert found(adata) == ["a1+a2", "b1+b2", "c"]
    assert (adata.obs["leiden_distinct"].str[0] == before.str[0]).all()
    pd.testing.assert_series_equal(adata.obs["leiden"], before)
    assert verdicts(pairs[pairs["merged"]]) == {"a1|a2": "noise", "b1|b2": "gradient"}
    assert list(pairs["verdict"][2:]) == ["distinct"] * 2
    assert ((pairs["q"] <= 0.05) == ~pairs["merged"]).all()
    row = pairs.query("second == 'c'").iloc[0]
    assert (row.n_first, row.n_second) == (240, 120)
    assert sorted(row.genes_second.split(", ")) == ["g0", "g1", "g2", "g3", "g4"]


def test_only_the_noise_can_be_merged():
    adata = tissue()
    pairs = run(adata, merge="noise")
    assert found(adata) == ["a1+a2", "b1", "b2", "c"]
    assert list(pairs["verdict"]) == ["noise", "gradient", "distinct", "distinct"]
    assert list(pairs["merged"]) == [True, False, False, False]


def test_depth_is_no_gradient():
    rng = np.random.default_rng(0)
    depth = rng.uniform(-1.5, 1, 400)
    x = log_normalised(rng.poisson(np.exp(rng.normal(-1, 1, 600) + depth[:, None])))
    scores = top_scores(x, 3)
    assert abs(np.corrcoef(scores[:, 0], depth)[0, 1]) > 0.8
    adata = ad.AnnData(x, obs={"leiden": halves(depth, "ab")}, obsm={"X_pca": scores})
    assert verdicts(run(adata)) == {"a|b": "noise"}


def test_a_gradient_is_found_where_depth_varies():
    told = verdicts(run(tissue(vary_depth=True)))
    assert (told["a1|a2"], told["b1|b2"]) == ("noise", "gradient")


def test_a_gradient_across_the_cut_is_not_along_it():
    adata = tissue()
    adata.obs.loc[adata.obs_names[240:480], "leiden"] = ["b1", "b2"] * 120
    assert verdicts(run(adata))["b1|b2"] == "noise"


def test_few_cells_are_not_called_noise():
    adata = tissue()[np.r_[:60, 480:600]].copy()
    assert verdicts(run(adata))["a1|a2"] == "too few cells"


@pytest.mark.parametrize(("n_cells", "verdict"), [(80, "noise"), (48, "too few cells")])
def test_fewer_cells_suffice_if_they_are_deep(n_cells, verdict):
    x = log_normalised(np.random.default_rng(0).poisson(5, (n_cells, 5000)))
    scores = top_scores(x, 3)
    adata = ad.AnnData(x, obs={"leiden": halves(scores[:, 0], "ab")}, obsm={"X_pca": scores})
    assert verdicts(run(adata)) == {"a|b": verdict}


def test_the_q_value_counts_every_test_against_the_splits():
    rng = np.random.default_rng(0)
    places = rng.normal(size=900) + np.repeat([0, 5, 10], 300)
    labels = [*halves(places[:300], "ab"), *"c" * 300, *"d" * 300]
    adata = points(places[:, None], labels)
    pairs = run(adata)
    # a|b, a+b|c and c|d are tested, and two splits stand.
    assert found(adata) == ["a+b", "c", "d"]
    assert adata.uns["leiden_distinct"]["n_tests"] == 3
    np.testing.assert_allclose(pairs["q"][1:], pairs["p"][1:] * 3 / 2)
    run(adata, q=pairs["q"][1:].max() * 0.9)
    assert len(found(adata)) < 3


@pytest.mark.parametrize("shape", [(150, 100), (1000, 10), (3000, 1)])
def test_one_cloud_ends_as_one_cluster(shape):
    scores = np.random.default_rng(0).normal(size=shape)
    adata = points(scores, KMeans(4, random_state=0).fit_predict(scores))
    run(adata)
    assert found(adata) == ["0+1+2+3"]


def test_the_waist_between_two_pieces_of_a_plane_is_no_gap():
    scores = np.random.default_rng(0).uniform(-1, 1, (600, 2))
    x, y = scores.T
    # The two halves of a bow tie, and the wedges that part them.
    labels = np.where(np.abs(y) < 0.1 + 4 * np.maximum(np.abs(x) - 0.15, 0), x > 0, 2)
    adata = points(scores, labels)
    run(adata)
    assert found(adata) == ["0+1+2"]
    # The wedges fill most of the waist. Without their cells, it is a gap at any level.
    first, second, wedges = (scores[labels == each] for each in range(3))
    assert gap_p_value(place_cells(first, second, wedges)) > 1e-6
    adata.obs["leiden"] = np.where(labels < 2, labels, np.nan)
    assert verdicts(run(adata, q=1e-6)) == {"0|1": "distinct"}


def test_a_few_cells_between_two_types_do_not_chain_them():
    rng = np.random.default_rng(0)
    scores = rng.normal(size=(612, 3))
    scores[:, 0] += np.r_[np.zeros(300), np.full(300, 7), np.linspace(2, 5, 12)]
    adata = points(scores, np.repeat(["a", "b", "bridge"], [300, 300, 12]))
    run(adata)
    assert found(adata) in (["a+bridge", "b"], ["a", "b+bridge"])


def test_a_small_diffuse_type_far_from_a_large_one_stays():
    rng = np.random.default_rng(0)
    places = np.r_[rng.normal(size=1000), np.linspace(14, 34, 14), 8]
    adata = points(places[:, None], np.repeat(["large", "small"], [1000, 15]))
    run(adata)
    assert found(adata) == ["large", "small"]


def test_names_and_orders_do_not_matter():
    adata = tissue()
    expected = run(adata)
    other = tissue()[np.random.default_rng(0).permutation(600)].copy()
    other.obs["leiden"] = other.obs["leiden"].map({"a1": 9, "a2": 3, "b1": 10, "b2": 0, "c": 5}).astype(int)
    actual = run(other)
    assert found(other) == ["0+10", "3+9", "5"]
    numbers = ["n_first", "n_second", "verdict", "p", "q", "gradient_share"]
    pd.testing.assert_frame_equal(actual[numbers], expected[numbers], rtol=1e-3, atol=0)
    pd.testing.assert_frame_equal(run(adata), expected, check_exact=True)


def test_splits_that_follow_batches_are_named():
    adata = tissue()
    adata.obs["batch"] = np.where(adata.obs["leiden"] == "c", "late", ["x", "y"] * 300)
    with pytest.warns(scfdrpca.FDRWarning, match=r"\| c'.*other batches"):
        pairs = run(adata, batch_key="batch")
    assert (pairs["follows_batch"] == (pairs["second"] == "c")).all()
    assert pairs["batch_share"].max() == pytest.approx(1)


def test_a_batch_is_no_gradient():
    """A tenth of each side is from the other's batch, and has that batch's genes."""
    adata = tissue()
    adata.obs["batch"] = (adata.obs["leiden"] == "b1").astype(int)
    swapped = adata.obs_names[240:480:10]
    adata.obs.loc[swapped, "leiden"] = (
        adata.obs.loc[swapped, "leiden"].map({"b1": "b2", "b2": "b1"}).to_numpy()
    )
    with no_doubts():
        row = run(adata, batch_key="batch").query("verdict == 'noise' and follows_batch").iloc[0]
    assert {row["first"], row["second"]} == {"b1", "b2"}
