import anndata as ad
import dask.array as da
import numpy as np
import pandas as pd
import pytest
import scanpy as sc
from sklearn.neighbors import kneighbors_graph

import scfdrpca
from tests.clusters.support import found, points, run, tissue, verdicts
from tests.support import no_doubts, reversed_rows, saved, untouched

MERGED = ["a1+a2", "b1+b2", "c"]


@pytest.fixture
def adata():
    return tissue()


@pytest.mark.parametrize("kind", ["dense", "csc", "unsorted", "dask", "backed", "lazy"])
def test_every_kind_of_matrix_gives_the_same(adata, kind, tmp_path):
    expected = run(adata.copy())
    if kind == "backed":
        adata = ad.read_h5ad(saved(adata, tmp_path / "a.h5ad"), backed="r")
    elif kind == "lazy":
        adata = ad.experimental.read_lazy(saved(adata, tmp_path / "a.zarr"))
    elif kind == "unsorted":
        adata.X = reversed_rows(adata.X.toarray())
    else:
        dense = adata.X.toarray()
        adata.X = {"dense": dense, "csc": adata.X.tocsc(), "dask": da.from_array(dense, (170, 200))}[kind]
    pd.testing.assert_frame_equal(run(adata), expected, rtol=1e-3)


def test_counts_are_normalised_for_the_fresh_fit():
    adata = tissue(vary_depth=True)
    # The shares differ a little, as the totals that are regressed out are now those of the counts.
    logged, counts = (run(adata, layer=layer).drop(columns="gradient_share") for layer in (None, "counts"))
    pd.testing.assert_frame_equal(counts, logged)


@pytest.mark.parametrize("x", ["none", "zeros", "backed without"])
def test_without_genes_the_clusters_are_still_merged(adata, x, tmp_path):
    adata.X = np.zeros(adata.shape) if x == "zeros" else None
    if x == "backed without":
        adata = ad.read_h5ad(saved(adata, tmp_path / "a.h5ad"), backed="r")
    pairs = run(adata)
    assert found(adata) == MERGED
    assert list(pairs["verdict"][:2]) == ["no gap"] * 2
    assert not pairs["genes_first"].any()


def test_the_embedding_is_the_graphs_unless_named(adata):
    adata.obsm["X_harmony"] = pd.DataFrame(adata.obsm["X_pca"], adata.obs_names)
    adata.obsm["X_pca"] = np.random.default_rng(0).normal(size=(600, 5))
    adata.obsp["h_graph"] = kneighbors_graph(adata.obsm["X_harmony"], 15)
    adata.uns["h"] = {"connectivities_key": "h_graph", "params": {"use_rep": "X_harmony"}}
    run(adata, neighbors_key="h")
    assert found(adata) == MERGED
    run(adata, neighbors_key="h", use_rep="X_pca")
    assert len(found(adata)) == 1


GRAPHS = {
    "n_pcs=0": {"n_pcs": 0},
    "X with n_pcs": {"use_rep": "X", "n_pcs": 2},
    "few genes": {},
    "layer": None,
}


@pytest.mark.filterwarnings("ignore::FutureWarning")
@pytest.mark.parametrize("graph", GRAPHS)
def test_a_graph_on_a_matrix_is_tested_on_that_matrix(adata, graph):
    adata = adata[:, :50].copy() if graph == "few genes" else adata[:, ::-1].copy()
    adata.obsm["X_pca"] = np.random.default_rng(0).normal(size=(600, 5))
    if graph == "layer":
        # This is how scanpy 1.13 notes it.
        adata.uns["neighbors"] = {"params": {"layer": "logged"}}
        adata.layers["logged"], adata.X = adata.X, adata.X * 0
    else:
        sc.pp.neighbors(adata, method="gauss", transformer="sklearn", **GRAPHS[graph])
    run(adata)
    assert found(adata) == MERGED
    assert adata.uns["leiden_distinct"]["params"]["use_rep"] == ("layers.logged" if graph == "layer" else "X")


def test_key_brings_the_fits_scores_layer_genes_and_covariates(adata):
    adata.layers["logged"], adata.X = adata.X, None
    adata.obs["stage"] = adata.uns["stage"]
    del adata.obsm["X_pca"]
    options = {"layer": "logged", "mask_var": np.arange(200) > 0, "covariates": "stage", "min_comps": 3}
    with no_doubts():
        scfdrpca.tl.fdr_pca(adata, 0.3, key_added="k", **options)
    pairs = run(adata, key="k")
    assert verdicts(pairs)["b1|b2"] == "noise"
    genes = pairs.query("second == 'c'")["genes_second"].iloc[0].split(", ")
    assert sorted(genes[:4]) == ["g1", "g2", "g3", "g4"]


def test_a_copy_leaves_the_original_alone(adata):
    with untouched(adata):
        result = scfdrpca.tl.distinct_clusters(adata, "leiden", merge="all", copy=True)
    assert list(adata.obs) == ["leiden"]
    assert found(result) == MERGED


def test_missing_labels_stay_missing_and_unused_categories_go(adata):
    labels = adata.obs["leiden"].cat.set_categories(["c", "unused", "b2", "b1", "a1", "a2"])
    adata.obs["leiden"] = labels.mask(np.arange(600) % 20 == 0)
    adata.obsm["X_pca"][0] = np.nan
    run(adata)
    assert found(adata) == ["c", "b2+b1", "a1+a2"]
    assert (adata.obs["leiden_distinct"].isna() == adata.obs["leiden"].isna()).all()


def test_whole_numbers_with_gaps_keep_their_names(adata):
    adata.obs["leiden"] = np.r_[np.nan, adata.obs["leiden"].cat.codes[1:]]
    run(adata)
    assert found(adata) == ["0+1", "2+3", "4"]


def test_a_merged_name_never_takes_that_of_another_cluster(adata):
    adata.obs["leiden"] = adata.obs["leiden"].cat.rename_categories({"c": "a1+a2"})
    run(adata)
    assert found(adata) == ["a1+a2'", "b1+b2", "a1+a2"]


def test_one_cluster_has_no_pairs(adata):
    adata.obs["leiden"] = "all"
    assert run(adata).empty
    assert found(adata) == ["all"]


@pytest.mark.parametrize("size", [1, 2, 3, 6])
def test_a_tiny_cluster_is_merged_with_a_warning_or_kept(adata, size):
    adata.obs["leiden"] = np.r_[adata.obs["leiden"][:-size], ["tiny"] * size]
    with pytest.warns(scfdrpca.FDRWarning, match="under 10 cells.*'tiny'"):
        assert verdicts(run(adata))["c|tiny"] == "too few cells"
    run(adata, merge="noise")
    assert "tiny" in found(adata)


def test_copies_of_a_few_points_are_distinct():
    adata = points(np.repeat(np.eye(2), 30, axis=0), np.repeat(["a", "b", "c"], [30, 15, 15]))
    run(adata)
    assert found(adata) == ["a", "b+c"]


def test_a_warning_that_is_an_error_changes_nothing(adata):
    adata.obs["batch"] = adata.obs["leiden"] == "c"
    with untouched(adata), pytest.raises(scfdrpca.FDRWarning, match="mostly follow"):
        run(adata, batch_key="batch")
    assert list(adata.obs) == ["leiden", "batch"]


def put(slot, key, value):
    return lambda adata: getattr(adata, slot).__setitem__(key, value)


@pytest.mark.parametrize(
    ("change", "options", "message"),
    [
        (lambda adata: adata.obsm.clear(), {}, "no embedding"),
        (lambda adata: adata.X.data.fill(np.nan), {}, "NaN or infinity in 200 of its genes"),
        (lambda adata: setattr(adata, "X", None), {"merge": "noise"}, "needs the genes"),
        (put("obsm", "X_pca", np.empty((600, 0))), {}, "has no components"),
        (put("obsm", "X_pca", np.full((600, 2), np.inf)), {}, "for 600 cells"),
        (put("obs", "leiden", np.nan), {}, "No cell has a label"),
        (put("obs", "leiden", np.arange(600) / 7), {}, "600 different values"),
        (put("obs", "leiden_distinct", "mine"), {}, "would be overwritten"),
        (put("obs", "depth", np.arange(600)), {"batch_key": "depth"}, "batches or donors"),
        (len, {"batch_key": "donor"}, "batch_key='donor' is not in"),
        (len, {"neighbors_key": "n"}, "neighbors_key='n' is not in"),
        (len, {"key": "k"}, "holds no result"),
        (put("obsm", "X_umap", np.ones((600, 2))), {"use_rep": "X_umap"}, "layout for plots"),
        (put("uns", "neighbors", {"params": {"use_rep": {"rna": "X_pca"}}}), {}, "several embeddings"),
        (len, {"key_added": "leiden"}, "other than groupby"),
        (len, {"q": 5}, "q must lie"),
        (len, {"merge": "gradient"}, "merge must be"),
    ],
)
def test_bad_input_gets_its_cure_and_changes_nothing(adata, change, options, message):
    change(adata)
    obs = adata.obs.copy()
    with untouched(adata), pytest.raises(ValueError, match=message):
        run(adata, **options)
    pd.testing.assert_frame_equal(adata.obs, obs)
