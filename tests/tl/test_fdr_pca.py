import inspect
import logging
import re

import anndata as ad
import numpy as np
import pytest
import scanpy as sc
from scipy import sparse

import scfdrpca
from scfdrpca import FDRWarning
from tests.support import assert_close, clustered, expression, fitted, no_doubts, slots, spiked, untouched

KINDS = [np.asarray, sparse.csr_matrix, sparse.csc_matrix]


@pytest.mark.parametrize("zero_center", [True, False])
@pytest.mark.parametrize("solver", ["covariance_eigh", "block_lanczos", "arpack"])
@pytest.mark.parametrize("shape", [(600, 200), (200, 600)])
@pytest.mark.parametrize("kind", KINDS)
def test_equals_scanpy(kind, shape, solver, zero_center):
    x = expression(*shape)
    ours = fitted(kind(x), svd_solver=solver, zero_center=zero_center)
    assert ours.uns["fdr_pca"]["solver"] == solver
    assert ours.uns["fdr_pca"]["n_comps"] == 5 - zero_center
    theirs = ad.AnnData(kind(x))
    sc.pp.pca(theirs, n_comps=5 - zero_center, zero_center=zero_center, svd_solver="arpack")
    assert ours.obsm["X_pca"].dtype == np.float32
    assert_close(ours.obsm["X_pca"], theirs.obsm["X_pca"])
    assert_close(ours.varm["PCs"], theirs.varm["PCs"])
    for name in ("variance", "variance_ratio"):
        assert_close(ours.uns["pca"][name], theirs.uns["pca"][name])


@pytest.mark.parametrize("options", [{}, {"mask_var": None}, {"mask_var": "other"}, {"layer": "double"}])
def test_picks_the_matrix_as_scanpy_does(options):
    ours = clustered()
    ours.var["highly_variable"], ours.var["other"] = np.arange(200) < 150, np.arange(200) >= 40
    ours.layers["double"] = 2 * ours.X
    # From scanpy 1.13 on, only mask=None means all genes.
    is_renamed = options == {"mask_var": None} and "mask" in inspect.signature(sc.pp.pca).parameters
    theirs = sc.pp.pca(ours, n_comps=4, copy=True, **({"mask": None} if is_renamed else options))
    fitted(ours, **options)
    assert_close(ours.obsm["X_pca"], theirs.obsm["X_pca"])
    assert_close(ours.varm["PCs"], theirs.varm["PCs"])
    expected = {name: value for name, value in theirs.uns["pca"]["params"].items() if value is not None}
    # scanpy 1.13 no longer writes this, but the ingest of earlier releases reads it.
    expected.setdefault("use_highly_variable", "mask_var" not in options)
    np.testing.assert_equal(ours.uns["pca"]["params"], expected)


def test_key_added_copy_and_dtype():
    adata = clustered()
    with untouched(adata):
        copy = scfdrpca.tl.fdr_pca(adata, 0.1, key_added="k", dtype="float64", copy=True)
    assert (set(copy.obsm), set(copy.varm), set(copy.uns)) == ({"k"}, {"k"}, {"k", "fdr_k"})
    assert copy.obsm["k"].dtype == np.float64
    assert scfdrpca.tl.fdr_pca(adata, 0.1) is None


@pytest.mark.parametrize("side", ["genes", "cells", "both"])
def test_selection_is_the_last_k_within_alpha(side):
    found = fitted(spiked(900, 150, (9, 7, 5, 3, 2, 1.5))[0], side=side).uns["fdr_pca"]
    curve = np.max([found[f"fdr_{each}"] for each in ("genes", "cells") if side in {each, "both"}], axis=0)
    assert curve[found["n_comps"] - 1] <= 0.1 < curve[found["n_comps"] :].min()
    assert not found["alpha_exceeded"]


def test_noise_gives_zero_columns_in_place_of_an_earlier_pca():
    adata = clustered(spiked(300, 100, ())[0])
    sc.pp.pca(adata)
    with pytest.warns(FDRWarning, match="zero columns.*No alpha.*min_comps"):
        fitted(adata)
    assert (adata.obsm["X_pca"].shape, adata.varm["PCs"].shape) == ((300, 0), (100, 0))
    assert len(adata.uns["pca"]["variance"]) == 0


def test_a_small_answer_names_the_smallest_alpha_for_three():
    x = spiked(400, 200, (12, 9, 2))[0]
    with pytest.warns(FDRWarning, match="Only 2 components.*min_comps") as caught:
        fitted(x, alpha=0.02)
    assert caught[0].filename.endswith("support.py")
    alpha = float(re.search(r"gives 3 is ([\d.]+)", str(caught[0].message))[1])
    assert fitted(x, alpha).uns["fdr_pca"]["n_comps"] == 3
    with no_doubts():
        assert fitted(x, alpha - 0.001).uns["fdr_pca"]["n_comps"] == 2


@pytest.mark.parametrize(("solver", "count"), [("auto", 12), ("arpack", 70), ("arpack", 200)])
def test_min_comps_says_that_alpha_was_exceeded(solver, count):
    with pytest.warns(FDRWarning, match=f"min_comps={count} keeps more"):
        adata = fitted(min_comps=count, svd_solver=solver)
    assert adata.uns["fdr_pca"]["alpha_exceeded"]
    assert_close(adata.obsm["X_pca"].var(axis=0, ddof=1), adata.uns["pca"]["variance"])
    assert not fitted(min_comps=2).uns["fdr_pca"]["alpha_exceeded"]


def test_rank_options():
    assert fitted(rank=9).uns["fdr_pca"]["rank"] == 9
    with no_doubts():
        assert fitted(max_rank=2).uns["fdr_pca"]["rank"] <= 2
        assert fitted(rank=0).uns["fdr_pca"]["n_comps"] == 0


def test_logs_one_line_at_the_info_level(monkeypatch):
    lines = []
    monkeypatch.setattr(logging.StreamHandler, "emit", lambda self, record: lines.append(record.getMessage()))
    fitted()
    assert lines == []
    verbosity, sc.settings.verbosity = sc.settings.verbosity, "info"
    try:
        fitted()
    finally:
        sc.settings.verbosity = verbosity
    assert lines == ["fdr_pca kept 4 components at alpha=0.1 (side=genes, rank=4)"]


def test_a_second_run_leaves_nothing_stale():
    adata = fitted(mask_var=np.arange(200) < 120, rank=6)
    scfdrpca.tl.calibrate(adata, "type", n_draws=1)
    fitted(adata, key_added="other")
    first = adata.obsm["other"].copy()
    again, fresh = slots(fitted(adata)), slots(fitted())
    assert {path for path in again if "other/" not in path} - {"/obsm/other", "/varm/other"} == set(fresh)
    for path in fresh:
        np.testing.assert_array_equal(again[path], fresh[path])
    np.testing.assert_array_equal(adata.obsm["other"], first)


def test_a_run_on_obsm_removes_earlier_loadings():
    adata = fitted()
    adata.obsm["copy"] = adata.X[:, :150]
    fitted(adata, obsm="copy")
    assert "PCs" not in adata.varm
    assert adata.uns["pca"]["components"].shape == (150, 4)
