"""Depth must not pass for biology, and shallow cells must not hide it."""

import anndata as ad
import numpy as np
import pandas as pd
import pytest

import scfdrpca
from benchmarks.data import thinned
from benchmarks.depth import explained_by_leiden, false_share, half_thinned, shallow_types
from scfdrpca import FDRWarning
from scfdrpca.pp import normalize_depth, recipe_fdr
from scfdrpca.simulate import redraw_counts
from tests.pp.support import dense, marked, unequal
from tests.support import assert_close, no_doubts


def n_kept(counts, **options):
    with no_doubts():
        return recipe_fdr(counts, copy=True, **options).obsm["X_pca"].shape[1]


@pytest.mark.parametrize("modality", ["rna", "atac", "protein"])
def test_counts_with_no_biology_give_no_component(modality):
    counts = ad.AnnData(redraw_counts(unequal().X))
    assert n_kept(counts, modality=modality, depth=np.inf) > 0
    assert n_kept(counts, modality=modality) == 0


@pytest.mark.parametrize(("name", "modality"), [("tian", "rna"), ("packer", "rna"), ("buenrostro", "atac")])
def test_nor_do_those_at_real_depths(name, modality, real_data):
    assert n_kept(ad.AnnData(redraw_counts(real_data.counts(name).X)), modality=modality) == 0


@pytest.mark.parametrize("n_shallow", [20, 200])
def test_very_shallow_cells_make_no_component(n_shallow):
    shares = np.where(np.arange(3000) < n_shallow, 0.05, 1)
    assert n_kept(thinned(marked((3000,), fold=1), shares, np.random.default_rng(0))) == 0


@pytest.mark.parametrize("thinned_types", [("delta", "gamma"), ("gamma",)])
@pytest.mark.parametrize("share", [1 / 10, 1 / 30])
def test_a_shallow_type_is_not_lost(thinned_types, share, real_data):
    with no_doubts():
        rows = shallow_types([0], "baron", thinned_types, share)
    assert all(row["recipe"] > row["scanpy"] - 15 for row in rows)


def test_nearly_empty_cells_are_left_out_and_scored():
    counts = thinned(marked(), np.where(np.arange(600) < 20, 0.008, 1), np.random.default_rng(0))
    with pytest.warns(FDRWarning, match="of 600 cells (have far fewer counts|are all zero)"):
        adata = recipe_fdr(counts, copy=True)
    alone = recipe_fdr(counts[20:], target_sum=adata.uns["recipe_fdr"]["target_sum"], copy=True)
    with no_doubts():
        scfdrpca.tl.project(counts, alone)
    assert_close(adata.obsm["X_pca"], counts.obsm["X_pca"], 1e-3)


def weights_of(totals):
    return np.clip(totals, np.median(totals) / 4, np.median(totals))


def values_of(adata):
    return normalize_depth(ad.AnnData(adata.to_df("counts")), copy=True).to_df()


def weighted_pca(adata, design):
    """Scores, variances and fitted baseline from a plain SVD, with the documented weights."""
    mask, totals = adata.var["highly_variable"].to_numpy(), dense(adata.layers["counts"]).sum(axis=1)
    weights = weights_of(totals)
    roots = np.sqrt(weights / weights.mean())[:, None]
    x = values_of(adata).to_numpy()[:, mask] / adata.var["fdr_pca_scale"].to_numpy()[mask]
    residuals = x - design @ np.linalg.lstsq(roots * design, roots * x, rcond=None)[0]
    _, sigma, vt = np.linalg.svd(roots * residuals, full_matrices=False)
    vt = vt[: adata.obsm["X_pca"].shape[1]]
    signs = np.sign(vt[np.arange(len(vt)), np.abs(vt).argmax(axis=1)])
    return residuals @ vt.T * signs, sigma[: len(vt)] ** 2 / (len(x) - 1)


@pytest.mark.parametrize("covariates", [None, ["plate", "age"]])
@pytest.mark.parametrize(
    ("n_genes", "solver", "is_dense"),
    [(300, "auto", False), (300, "auto", True), (900, "auto", False), (900, "block_lanczos", False)],
)
def test_the_fit_is_a_weighted_pca(n_genes, solver, is_dense, covariates, size):
    adata = unequal(n_genes=n_genes)
    adata.X = dense(adata.X) if is_dense else adata.X
    adata.obs["plate"], adata.obs["age"] = pd.Categorical(np.arange(600) % 3), np.cos(np.arange(600))
    recipe_fdr(adata, modality="protein", covariates=covariates, svd_solver=solver)
    design = np.column_stack([np.eye(3)[np.arange(600) % 3], adata.obs["age"]])
    scores, variances = weighted_pca(adata, design if covariates else np.ones((600, 1)))
    assert scores.shape[1] >= 3
    assert_close(adata.obsm["X_pca"][:, :3], scores[:, :3], 1e-3)
    assert_close(adata.uns["pca"]["variance"], variances, 1e-3)


def test_shallow_cells_do_not_hide_weak_types():
    rng = np.random.default_rng(0)
    counts = thinned(marked((300,) * 4, fold=3.4), np.where(np.arange(1200) % 3, 1, 0.08), rng)
    with no_doubts():
        adata = recipe_fdr(counts, alpha=0.3, modality="protein", copy=True)
        unweighted = ad.AnnData(values_of(adata))
        scfdrpca.tl.fdr_pca(unweighted, 0.3, scale="noise")
    assert unweighted.obsm["X_pca"].shape[1] < 3 <= adata.obsm["X_pca"].shape[1]


def test_the_stated_share_of_noise_is_that_of_the_unweighted_scores():
    rng = np.random.default_rng(0)
    counts = thinned(marked((300,) * 4, fold=4), np.where(np.arange(1200) % 3, 1, 0.1), rng)
    with no_doubts():
        adata = recipe_fdr(counts, side="cells", min_comps=3, copy=True)
    true = false_share(adata.obsm["X_pca"][:, :3], counts.obs["type"].to_numpy())
    assert true < adata.uns["fdr_pca"]["fdr"][2] < 1.5 * true


def test_a_second_run_at_a_third_of_the_depth_makes_no_clusters(real_data):
    rng = np.random.default_rng(0)
    counts = half_thinned(real_data.sampled(real_data.counts("kang_stimulated"), 1000, rng), rng)
    # UMAP's weights would compile for a minute.
    assert explained_by_leiden(recipe_fdr(counts, depth=np.inf, copy=True), "gauss") > 15
    assert explained_by_leiden(recipe_fdr(counts, copy=True), "gauss") < 5


def test_genes_outside_the_mask_are_denoised_around_the_weighted_mean():
    adata = recipe_fdr(unequal(), copy=True)
    gene = adata.var_names[~adata.var["highly_variable"]][0]
    totals = adata.obs["fdr_total_counts"]
    weights = weights_of(totals)
    found = np.average(scfdrpca.get.denoised(adata, gene)[gene], weights=weights)
    assert found == pytest.approx(np.average(values_of(adata)[gene], weights=weights), rel=1e-4)


def test_redrawn_counts_keep_the_totals_and_the_types_profiles():
    counts = unequal()
    types, x = counts.obs["type"].to_numpy(), dense(counts.X)
    drawn = dense(redraw_counts(counts.X, types.astype(str)))
    np.testing.assert_array_equal(drawn.sum(axis=1), x.sum(axis=1))
    expected, found = (pd.DataFrame(each).groupby(types).sum().to_numpy() for each in (x, drawn))
    assert not found[expected == 0].any()
    assert np.mean((found - expected) ** 2 / np.maximum(expected, 1)) == pytest.approx(1, abs=0.1)
    with pytest.raises(ValueError, match="one value per cell"):
        redraw_counts(x, types[1:])
    with pytest.raises(ValueError, match="Only counts"):
        redraw_counts(np.log1p(x))


@pytest.mark.parametrize("side", ["genes", "cells"])
def test_calibrate_draws_counts_and_chooses_genes_anew(side, monkeypatch):
    adata = recipe_fdr(unequal(fold=5), side=side, copy=True)
    masks, choose = [], scfdrpca._method.gene_choice.choose
    monkeypatch.setattr(
        "scfdrpca._method.gene_choice.choose", lambda *a: masks.append(choose(*a)) or masks[-1]
    )
    table = scfdrpca.tl.calibrate(adata, "type", alphas=[0.2], n_draws=2)
    assert len(masks) == 2
    assert (masks[0] != masks[1]).any()
    assert table["n_comps"].item() >= 3
    assert 0 < table["realised_fdr"].item() < 0.2
    # The estimate for the scores is an upper bound.
    assert (
        0.5 * table["estimated_fdr"].item()
        < table["realised_fdr"].item()
        < table["estimated_fdr"].item() + 0.02
    )
    scfdrpca.tl.calibrate(adata, "type", n_draws=1, from_counts=False)
    assert len(masks) == 2
    adata = scfdrpca.tl.fdr_pca(normalize_depth(unequal(), copy=True), copy=True)
    with pytest.raises(ValueError, match="counts still in place"):
        scfdrpca.tl.calibrate(adata, "type", from_counts=True)
