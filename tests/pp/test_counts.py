"""Counts as people bring them."""

import anndata as ad
import numpy as np
import pandas as pd
import pytest
import scanpy as sc
from scipy import sparse

import scfdrpca
from benchmarks.embedding import recovery
from benchmarks.verdict import smoothed
from scfdrpca import FDRWarning
from scfdrpca.pp import informative_genes, normalize_depth, recipe_fdr
from tests.pp.support import dense, logged, marked, mixed, unchanged, unequal
from tests.support import assert_close, assert_same_pca, loaded, no_doubts, reversed_rows, saved


@pytest.fixture(scope="module")
def done():
    return recipe_fdr(unequal(), copy=True)


def holding(change):
    adata = unequal()
    adata.X = change(dense(adata.X).astype(float))
    return adata


def to_total(x, total=1e6):
    return x / x.sum(axis=1, keepdims=True) * total


def random(shape):
    return np.random.default_rng(0).random(shape)


FRACTIONAL = {
    "shared between genes": lambda x: x * np.where(random(x.shape) < 0.2, 0.5, 1),
    "less the ambient counts": lambda x: np.maximum(x - 0.2 * random(x.shape), 0),
    "TPM": lambda x: to_total(x / (0.5 + random(x.shape[1]))),
}


@pytest.mark.parametrize("kind", FRACTIONAL)
def test_fractional_counts_are_counts(kind):
    counts = holding(FRACTIONAL[kind])
    adata = recipe_fdr(counts, copy=True)
    assert recovery(adata.obsm["X_pca"], adata.obs["type"].to_numpy()) > 97
    assert_close(scfdrpca.tl.project(counts[:100], adata, copy=True).obsm["X_pca"], adata.obsm["X_pca"][:100])
    steps = normalize_depth(counts, copy=True)
    assert_same_pca(
        scfdrpca.tl.fdr_pca(steps, scale="noise", mask_var=adata.var["highly_variable"], copy=True), adata
    )
    assert_same_pca(recipe_fdr(adata, copy=True), adata)


@pytest.mark.parametrize("total", [1e4, 1e6])
def test_counts_that_were_scaled_to_one_total_get_their_depths_back(total, done):
    scaled = holding(lambda x: to_total(x, total))
    assert_same_pca(recipe_fdr(scaled, copy=True), done)
    assert_close(scfdrpca.tl.project(scaled, done, copy=True).obsm["X_pca"], done.obsm["X_pca"])


def test_one_half_count_does_not_move_a_query(done):
    query = unequal()
    query.X.data[-1] = 0.5
    scfdrpca.tl.project(query, done)
    assert_close(query.obsm["X_pca"][:-1], done.obsm["X_pca"][:-1])


def test_a_logged_query_is_put_right_from_its_counts(done):
    query = logged(unequal())
    query.layers["counts"] = unequal().X
    scfdrpca.tl.project(query, done)
    assert_close(query.obsm["X_pca"], done.obsm["X_pca"])


def overflowed(x, dtype):
    x[:, 0] = np.linspace(0, 2 * np.iinfo(dtype).max, len(x))
    return x.astype(np.int64).astype(dtype)


def with_nan(x):
    x[:300, -1] = np.nan
    return x


NO_COUNTS = {
    "logged fractions": (
        lambda x: np.log1p(FRACTIONAL["less the ambient counts"](x)),
        "look log-transformed",
    ),
    "log2 of TPM": (lambda x: np.log2(1 + FRACTIONAL["TPM"](x)), "look log-transformed"),
    "our own values": (lambda x: normalize_depth(ad.AnnData(x), copy=True).X, "look log-transformed"),
    "scaled": (lambda x: x - x.mean(axis=0), "negative, as after scaling"),
    "outer join": (with_nan, r"NaN.*join='inner'"),
    "int16": (lambda x: overflowed(x, np.int16), "overflowed its type, int16"),
    "uint8": (lambda x: overflowed(x, np.uint8), "overflowed its type, uint8"),
}


@pytest.mark.parametrize("function", [recipe_fdr, normalize_depth])
@pytest.mark.parametrize("kind", NO_COUNTS)
def test_each_kind_of_bad_values_gets_its_own_cause(kind, function):
    change, message = NO_COUNTS[kind]
    adata = holding(change)
    with unchanged(adata), pytest.raises(ValueError, match=message):
        function(adata)


def test_an_overridden_doubt_is_stored_and_warned_of():
    adata = holding(NO_COUNTS["log2 of TPM"][0])
    with pytest.warns(FDRWarning, match="look log-transformed"):
        recipe_fdr(adata, check_values=False)
    assert "logged_counts" in adata.uns["fdr_pca"]["verdict"]["doubts"]


def test_smoothed_counts_are_refused():
    adata = holding(lambda x: smoothed(x))
    with unchanged(adata), pytest.raises(ValueError, match="share their noise"):
        recipe_fdr(adata)


def test_sums_of_overlapping_cells_are_whole_counts_and_get_a_stored_doubt():
    adata = holding(lambda x: np.round(10 * smoothed(x)))
    with pytest.warns(FDRWarning, match="metacells that overlap"):
        recipe_fdr(adata)
    assert "may not hold" in scfdrpca.get.report(adata)


def test_on_many_cells_the_sample_shows_that_before_the_whole_fit(monkeypatch):
    adata = unequal(sizes=(250,) * 4)
    adata.X = smoothed(dense(adata.X))
    monkeypatch.setattr("scfdrpca.pp._recipe.fit_result", lambda *_, **__: pytest.fail("The fit began."))
    with pytest.raises(ValueError, match="share their noise"):
        recipe_fdr(adata, max_cells=400)


@pytest.mark.parametrize("axis", ["barcodes", "IDs", "symbols"])
def test_a_table_with_genes_as_rows(axis):
    adata = marked()
    if axis == "barcodes":
        adata.obs_names = [
            "".join(np.random.default_rng(i).choice(list("ACGT"), 16)) + "-1" for i in range(600)
        ]
    else:
        adata.var_names = (
            [f"ENSG{j:011}" for j in range(700)] if axis == "IDs" else ["Actb", "Vim", *adata.var_names[2:]]
        )
    with pytest.raises(ValueError, match=r"genes seem to be the rows.*adata\.T"):
        recipe_fdr(adata.T)
    recipe_fdr(adata)


def test_an_unfiltered_matrix_is_refused_with_a_cut_that_works(done):
    cells, rng = unequal(), np.random.default_rng(0)
    soup = dense(cells.X).sum(axis=0, dtype=float)
    droplets = rng.multinomial(rng.poisson(rng.lognormal(1.5, 0.7, 5000)), soup / soup.sum())
    adata = ad.AnnData(sparse.vstack([cells.X, sparse.csr_matrix(droplets, dtype=np.float32)], "csr"))
    with pytest.raises(ValueError, match=r"unfiltered.*min_counts=(\d+)") as caught:
        recipe_fdr(adata)
    sc.pp.filter_cells(adata, min_counts=int(str(caught.value).split("min_counts=")[1].split(")")[0]))
    assert 600 <= adata.n_obs < 605


@pytest.mark.parametrize("name", ["young", "xenium", "chen", "haber", "howick", "buenrostro"])
@pytest.mark.parametrize("share", [1, 0.25])
def test_shallow_real_data_are_not_taken_for_droplets(name, share, real_data):
    counts = real_data.thinned(real_data.counts(name), share, np.random.default_rng(0))
    normalize_depth(counts)
    assert counts.X.max() < 12


@pytest.mark.parametrize("modality", ["rna", "protein"])
def test_a_modality_takes_only_its_own_features(modality):
    both, parts = mixed()
    alone = recipe_fdr(parts[modality], modality=modality, copy=True)
    adata = recipe_fdr(both, modality=modality, copy=True)
    assert_same_pca(adata, alone)
    assert set(adata.var_names[adata.var["highly_variable"]]) <= set(alone.var_names)
    assert_close(scfdrpca.tl.project(both, adata, copy=True).obsm["X_pca"], alone.obsm["X_pca"])
    tables = [scfdrpca.tl.calibrate(each, "type", n_draws=1) for each in (adata, alone)]
    pd.testing.assert_frame_equal(*tables, rtol=1e-3)


def test_two_modalities_of_one_layer_keep_their_results():
    both, _ = mixed()
    both.layers["counts"] = both.X
    for modality in ("rna", "protein"):
        recipe_fdr(both, layer="counts", modality=modality, key_added=modality)
    scores = both.obsm["rna"]
    scfdrpca.tl.reselect(both, key="rna")
    assert_close(both.obsm["rna"], scores)


def test_antibodies_are_not_chosen_as_genes_nor_genes_taken_for_peaks():
    both, _ = mixed()
    with pytest.raises(ValueError, match=r"no feature of the modality 'atac'.*'rna' or 'protein'"):
        recipe_fdr(both, modality="atac")
    normalize_depth(both)
    informative_genes(both)
    assert set(both.var["feature_types"][both.var["highly_variable"]]) == {"Gene Expression"}


@pytest.mark.parametrize("depth", [None, np.inf])
def test_unsorted_indices(depth):
    adata = marked()
    expected = recipe_fdr(adata, modality="protein", depth=depth, copy=True)
    adata.X = reversed_rows(dense(adata.X))
    recipe_fdr(adata, modality="protein", depth=depth)
    assert_same_pca(adata, expected)


def test_scanpy_draws_the_choice_of_genes(done):
    ax = sc.pl.highly_variable_genes(done, show=False)
    assert ax.has_data()
    x = dense(normalize_depth(unequal(), copy=True).X).astype(float)
    totals = done.obs["fdr_total_counts"]
    weights = np.clip(totals, totals.median() / 4, totals.median())
    means = np.average(x, axis=0, weights=weights)
    variances = np.average((x - means) ** 2, axis=0, weights=weights) * 600 / 599
    is_tested = done.var["signal_n_cells"] >= 5
    assert_close(done.var["dispersions"][is_tested], (variances / means)[is_tested])


def test_a_query_of_no_cells(done):
    with pytest.raises(ValueError, match="no cells"):
        scfdrpca.tl.project(unequal()[:0].copy(), done)


def test_a_result_outlasts_a_concat_of_its_parts(done):
    adata = ad.concat([done[:300], done[300:]], merge="same", uns_merge="same")
    scfdrpca.tl.reselect(adata)
    assert_same_pca(adata, done)


def test_a_reference_whose_pca_was_replaced_is_refused(done):
    reference = done.copy()
    sc.pp.pca(reference, n_comps=5)
    with pytest.raises(ValueError, match="Another PCA"):
        scfdrpca.tl.project(unequal(), reference)


def test_a_rare_type_is_no_other_set_of_genes():
    """The chosen genes are all markers, so the order of their means is that of the types' sizes."""
    counts = marked((400, 200, 100, 40))
    reference, query = recipe_fdr(counts, copy=True), counts[counts.obs["type"] == 3].copy()
    scfdrpca.tl.project(query, reference)
    assert_close(query.obsm["X_pca"], reference.obsm["X_pca"][counts.obs["type"] == 3])


def test_numbered_genes_that_each_file_sorted_by_expression(real_data):
    x = dense(logged(real_data.counts("baron")).X)
    reference, query = x[::2], x[1::2]
    order = np.argsort(-reference.mean(axis=0))
    reference = scfdrpca.tl.fdr_pca(ad.AnnData(reference[:, order]), scale="noise", copy=True)
    scfdrpca.tl.project(ad.AnnData(query[:, order]), reference)
    with pytest.raises(ValueError, match="not to be the same genes"):
        scfdrpca.tl.project(ad.AnnData(query[:, np.argsort(-query.mean(axis=0))]), reference)


def clustered_result(done):
    adata = done.copy()
    sc.pp.neighbors(adata, method="gauss", transformer="sklearn")
    adata.obs["fine"] = pd.Categorical((2 * adata.obs["type"] + np.arange(600) % 2).astype(str))
    scfdrpca.tl.distinct_clusters(adata, "fine")
    return adata


def test_names_are_text_after_a_lazy_read(done, tmp_path):
    path = saved(clustered_result(done), tmp_path / "a.zarr")
    lazy, adata = ad.experimental.read_lazy(path), loaded(path)
    for table in (scfdrpca.get.cluster_pairs, scfdrpca.get.cluster_markers):
        pd.testing.assert_frame_equal(table(lazy, "fine"), table(adata, "fine"))
    assert scfdrpca.get.genes(lazy)["gene"].tolist() == scfdrpca.get.genes(adata)["gene"].tolist()
    assert scfdrpca.get.report(lazy) == scfdrpca.get.report(adata)


def test_the_report_describes_only_what_is_current(done):
    adata = clustered_result(done)
    assert "Of 8 clusters" in scfdrpca.get.report(adata[:, adata.var["highly_variable"]])
    with pytest.raises(ValueError, match="as after a subset"):
        scfdrpca.get.report(adata[:300])
    with no_doubts():
        scfdrpca.tl.reselect(adata, min_comps=9)
    assert "clusters" not in scfdrpca.get.report(adata)
    with pytest.raises(ValueError, match="components have changed"):
        scfdrpca.get.report(adata, groupby="fine")
    sc.pp.pca(adata, n_comps=5)
    with pytest.raises(ValueError, match="Another PCA"):
        scfdrpca.get.report(adata)
