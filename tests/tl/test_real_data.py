import numpy as np
import pytest
import scanpy as sc

import scfdrpca
from scfdrpca._method.selection import count_within
from tests.support import assert_close, fitted, no_doubts, result

ALPHAS = (0.05, 0.1, 0.2)
#: The published algorithm, computed independently: the rank, k on each side, and the gene-side curve.
REFERENCE = {
    "paper": (9, [4, 5, 8], [3, 5, 7], [0.0187, 0.0264, 0.0320, 0.0368, 0.0697, 0.1066]),
    "unscaled": (48, [12, 20, 39], [10, 17, 35], [0.0016, 0.0034, 0.0048, 0.0090, 0.0124, 0.0152]),
}


def kept(found, side):
    return [count_within(found[f"fdr_{side}"], alpha) for alpha in ALPHAS]


@pytest.mark.parametrize("recipe", REFERENCE)
def test_reference_values(recipe, pbmc3k):
    rank, genes, cells, curve = REFERENCE[recipe]
    found = result(pbmc3k(recipe), noise="equal")
    assert (found["rank"], kept(found, "genes"), kept(found, "cells")) == (rank, genes, cells)
    np.testing.assert_allclose(found["fdr"][:6], curve, atol=1e-3)


def test_the_papers_result_holds_under_the_defaults(pbmc3k):
    adata = fitted(pbmc3k("paper"), 0.05)
    found = adata.uns["fdr_pca"]
    assert (adata.shape, found["n_comps"], found["rank"]) == ((2700, 1872), 4, 9)
    assert kept(found, "genes") == REFERENCE["paper"][1]
    np.testing.assert_allclose(kept(found, "cells"), REFERENCE["paper"][2], atol=1)
    assert [each["n_outliers"] for each in found["other_gap_factors"].values()] == [11, 9]


@pytest.mark.parametrize("recipe", REFERENCE)
def test_equals_scanpy_and_the_verdict_is_quiet(recipe, pbmc3k):
    ours = fitted(pbmc3k(recipe), 0.05)
    theirs = sc.pp.pca(pbmc3k(recipe), n_comps=ours.uns["fdr_pca"]["n_comps"], copy=True)
    assert_close(ours.obsm["X_pca"], theirs.obsm["X_pca"])
    assert_close(ours.varm["PCs"], theirs.varm["PCs"])
    assert_close(ours.uns["pca"]["variance"], theirs.uns["pca"]["variance"])
    for alpha in ALPHAS:
        assert scfdrpca.tl.reselect(ours, alpha, copy=True).uns["fdr_pca"]["verdict"]["ok"]


def test_shuffled_genes_select_nothing(pbmc3k):
    adata = pbmc3k("unscaled")
    x = scfdrpca.simulate.shuffle_genes(adata[:, adata.var["highly_variable"]].X)
    for solver in ("covariance_eigh", "arpack"):
        found = result(x, 0.2, svd_solver=solver)
        assert (found["n_comps"], found["rank"]) == (0, 0)
    assert result(x, 0.05, noise="equal")["n_comps"] >= 20


def test_on_to_leiden(pbmc3k):
    """The tutorials go on to UMAP, which takes minutes to compile."""
    adata = fitted(pbmc3k("paper"), 0.05)
    sc.pp.neighbors(adata, method="gauss", transformer="sklearn")
    sc.tl.leiden(adata, flavor="igraph", n_iterations=2)
    assert adata.obs["leiden"].nunique() >= 4


def test_600_cells_stacked_twice(pbmc3k):
    x = pbmc3k("paper").X[:600]
    assert result(np.vstack([x, x]))["n_comps"] == result(x)["n_comps"] < 10


@pytest.mark.parametrize("recipe", ["log-normalised", "scaled", "pearson"])
@pytest.mark.parametrize("name", ["pbmc3k", "baron", "paul", "tian"])
def test_the_truncated_solvers_are_within_one(name, recipe, real_data):
    x = real_data.prepare(real_data.counts(name), recipe).X
    exact = kept(result(x, svd_solver="covariance_eigh"), "genes")[:2]
    for solver in ("block_lanczos", "arpack"):
        np.testing.assert_allclose(kept(result(x, svd_solver=solver), "genes")[:2], exact, atol=1)


@pytest.mark.parametrize(
    ("name", "share", "recipe"),
    [("baron", 1, "pearson"), ("pbmc3k", 0.25, "pearson"), ("pbmc3k", 1, "unclipped")],
)
def test_alpha_holds_where_noise_sits_in_blocks(name, share, recipe, real_data):
    adata = real_data.prepare(
        real_data.thinned(real_data.counts(name), share, np.random.default_rng(0)), recipe
    )
    with no_doubts():
        table = scfdrpca.tl.calibrate(fitted(adata), "cell_type", depth="depth", alphas=ALPHAS)
    assert (table["realised_fdr"] <= 1.2 * table["alpha"]).all()
    assert table["n_comps"].sum() >= 0.7 * table["best_n_comps"].sum()


@pytest.mark.parametrize("recipe", ["unclipped", "pearson"])
def test_alpha_holds_with_weights_on_a_panel_of_markers(recipe, real_data):
    with no_doubts():
        adata = fitted(real_data.prepare(real_data.counts("baron"), recipe, 100), scale="noise")
        table = scfdrpca.tl.calibrate(adata, "cell_type", depth="depth", alphas=ALPHAS)
    assert (table["realised_fdr"] <= 1.2 * table["alpha"]).all()


@pytest.mark.parametrize("recipe", ["log-normalised", "scaled", "unclipped", "pearson"])
def test_spike_ins_select_nothing(recipe, real_data):
    found = result(real_data.prepare(real_data.counts("klein"), recipe).X, 0.2)
    assert found["n_comps"] == 0
